//! What waits to go to the other side, or for its confirmation.

mod buffers;
mod cursors;
mod durable;
mod ear;
mod line;
mod outgoing;
mod sharing;

use std::{
    future::poll_fn,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    task::Poll,
    time::Duration,
};

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tokio::{
    sync::{Notify, watch},
    time::{Instant, sleep},
};
use wirehub_protocols::{Channel, Message, Pattern, Refusal};

pub use self::{buffers::Buffers, cursors::import, outgoing::Outgoing, sharing::Progress};
use self::{
    cursors::Cursors,
    ear::Ear,
    line::{Keeper, Line},
    sharing::Consignments,
};
use super::{loops, losses::Losses};
use crate::{
    broker::Broker,
    clock,
    config::bridges::{BridgeConfig, Rule},
    core::Core,
    telemetry::{Metric, Tally},
};

const DRAIN_TIMEOUT: Duration = Duration::from_secs(1);
/// Less than a stopping hub waits, so that a loss can still be logged.
const LAST_CALL_TIMEOUT: Duration = Duration::from_secs(4);
const DRAIN_RECHECK: Duration = Duration::from_millis(10);

/// It outlasts a change of its bridge's settings, and listens meanwhile.
pub struct Buffer {
    pub(super) bridge: String,
    broker: Arc<Broker>,
    /// `BRIDGE.out.#`.
    own: Rule,
    settings: ArcSwap<Settings>,
    ear: Ear,
    cursors: Cursors,
    pub losses: Losses,
    pub(super) carried: Tally,
    /// Whether the hub is a node of a cluster.
    is_shared: bool,
    /// Whether the bridge runs on this node.
    is_open: AtomicBool,
    /// Locked before `line`.
    consignments: Mutex<Consignments>,
    line: Mutex<Line>,
    changed: Notify,
    wants_page: Notify,
}

#[derive(Default)]
struct Settings {
    rules: Vec<Rule>,
    limit: usize,
}

impl Buffer {
    pub(super) fn new(core: &Core, config: &BridgeConfig) -> anyhow::Result<Arc<Self>> {
        let own = Rule::new(format!("{}.out.#", config.name), "#".into());
        let metric = |name, help| Metric::new(name, help).label("bridge", &config.name);
        let buffer = Arc::new(Self {
            bridge: config.name.clone(),
            broker: core.broker.clone(),
            own: own.map_err(anyhow::Error::msg)?,
            settings: ArcSwap::default(),
            ear: Ear::new(core.broker.clone()),
            cursors: Cursors::load(&config.name, core)?,
            losses: Losses::default(),
            carried: metric("bridge_messages_total", "Messages that bridges have carried.")
                .tally("direction", &["in", "out"]),
            is_shared: core.cluster.is_some(),
            is_open: AtomicBool::new(core.cluster.is_none()),
            consignments: Mutex::default(),
            line: Mutex::default(),
            changed: Notify::new(),
            wants_page: Notify::new(),
        });
        metric("bridge_lost_total", "Messages that bridges could not carry.")
            .read(&buffer, |buffer| buffer.losses.count());
        metric("bridge_buffered_bytes", "What waits to be sent or confirmed.").read(
            &buffer,
            |buffer| {
                let line = buffer.line.lock();
                line.waiting_bytes + line.window_bytes
            },
        );
        Ok(buffer)
    }

    pub fn configure(&self, config: &BridgeConfig) {
        let respelled = |rule: &Rule| {
            let resolved = rule.channel().and_then(|channel| self.broker.resolve(channel).ok());
            resolved.map_or_else(|| rule.clone(), |channel| rule.respelled(channel))
        };
        let rules = [self.own.clone()].into_iter().chain(config.outward.iter().map(respelled));
        let settings = Settings { rules: rules.collect(), limit: config.buffer_bytes() };
        self.settings.store(Arc::new(settings));
    }

    /// Subscribes to all that the bridge sends on.
    pub fn listen(&self) {
        for (pattern, refusal) in self.ear.listen(&self.settings.load().rules, self.is_open()) {
            self.losses.add(format_args!("cannot open {:?}: {refusal}", pattern.to_string()));
        }
    }

    pub fn set_open(&self, is_open: bool) {
        if self.is_open.swap(is_open, SeqCst) != is_open {
            self.listen();
        }
    }

    /// Takes no more, and waits a little for what it has to be confirmed.
    pub async fn close(&self) {
        self.ear.listen(&[], false);
        self.drain(DRAIN_TIMEOUT).await;
    }

    /// Holds up a shutdown a little, for what would not outlast it.
    pub async fn drain_at(self: Arc<Self>, last_call: watch::Sender<bool>) {
        let mut last_call = last_call.subscribe();
        _ = last_call.wait_for(|is_time| *is_time).await;
        self.drain(LAST_CALL_TIMEOUT).await;
    }

    /// Fills the buffer while its bridge runs.
    pub(super) async fn run(self: Arc<Self>) {
        let fill = poll_fn(|context| {
            self.ear.poll(context, |message| self.hear(message));
            Poll::<()>::Pending
        });
        tokio::join!(fill, self.read_durable());
    }

    pub(super) fn carries(&self, channel: &Channel) -> bool {
        self.settings.load().rules.iter().any(|rule| rule.pattern.matches(channel))
    }

    pub(super) async fn next(&self) -> Outgoing {
        loop {
            if let Some(outgoing) = self.is_open().then(|| self.take()).flatten() {
                return outgoing;
            }
            self.changed.notified().await;
        }
    }

    pub fn confirm(&self, id: u64) {
        self.line.lock().confirm(id, |message| self.cursors.store(message));
        self.changed.notify_one();
    }

    /// What is unconfirmed will be sent again.
    pub fn rewind(&self) {
        self.line.lock().rewind();
    }

    async fn drain(&self, patience: Duration) {
        let deadline = Instant::now() + patience;
        loop {
            sleep(DRAIN_RECHECK).await;
            let (bridge, count) = (&self.bridge, self.line.lock().at_stake());
            if count == 0 {
                return;
            } else if Instant::now() >= deadline {
                return tracing::warn!(bridge, count, "messages were never confirmed");
            }
        }
    }

    pub(super) fn admit(&self, channel: &Channel) -> Result<(), Refusal> {
        let is_full = self.own.pattern.matches(channel)
            && self.line.lock().waiting_bytes >= self.settings.load().limit
            && !self.broker.history.is_durable(channel);
        if is_full { Err(Refusal::Unavailable(self.overflow())) } else { Ok(()) }
    }

    fn overflow(&self) -> String {
        let (bridge, limit) = (&self.bridge, self.settings.load().limit);
        format!("the buffer of the bridge `{bridge}` is full at {limit} bytes")
    }

    fn is_open(&self) -> bool {
        self.is_open.load(SeqCst)
    }

    fn hear(&self, message: &Arc<Message>) {
        let Message { channel, .. } = &**message;
        if message.extras().position.is_some() && self.broker.history.is_durable(channel) {
            self.line.lock().behind.insert(channel.clone());
            self.wants_page.notify_one();
        } else if !self.is_shared
            || self.is_left_to_owner(channel) && message.extras().gap.is_none()
        {
            self.keep(message.clone());
        }
    }

    fn keep(&self, message: Arc<Message>) {
        if loops::has_crossed(&message, &self.bridge) {
            return;
        }
        let mut line = self.line.lock();
        // Twice the limit leaves room for what was admitted just before it was reached.
        if line.waiting_bytes / 2 >= self.settings.load().limit {
            return self.losses.add(self.overflow());
        }
        line.push(message, Keeper::Buffer);
        self.changed.notify_one();
    }

    fn hears(&self, channel: &Channel) -> bool {
        let hears = |pattern: &Pattern| {
            pattern.matches(channel) && pattern.spelled_length() >= self.broker.guard_depth(channel)
        };
        self.settings.load().rules.iter().any(|rule| hears(&rule.pattern))
    }

    fn take(&self) -> Option<Outgoing> {
        let mut line = self.line.lock();
        if let Some(again) = line.next_repeat() {
            return Some(again);
        }
        loop {
            let (message, keeper) = line.pop()?;
            if line.page.is_empty() && !line.behind.is_empty() {
                self.wants_page.notify_one();
            }
            let (id, name) = (line.next_id, self.name_for(&message));
            let is_sent = name.is_some();
            let outgoing = Outgoing::new(id, name.unwrap_or_default(), message, &self.bridge);
            line.note_sent(outgoing.clone(), keeper);
            if is_sent {
                return Some(outgoing);
            }
            line.confirm(id, |message| self.cursors.store(message));
        }
    }

    /// `None` for a message that is not to be sent after all.
    fn name_for(&self, message: &Message) -> Option<String> {
        if loops::has_crossed(message, &self.bridge) || message.is_expired(clock::unix_millis()) {
            return None;
        }
        let (rules, channel) = (&self.settings.load().rules, &message.channel);
        rules.iter().find_map(|rule| rule.apply(channel.as_str())).or_else(|| {
            self.losses.add(format_args!("no rule sends {channel:?} on any more"));
            None
        })
    }
}
