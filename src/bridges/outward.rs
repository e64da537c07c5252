//! What waits to go to the other side, or for its confirmation.

use std::{collections::VecDeque, future::poll_fn, sync::Arc, task::Poll, time::Duration};

use arc_swap::ArcSwap;
use indexmap::IndexSet;
use parking_lot::Mutex;
use tokio::{
    sync::{Notify, watch},
    time::{Instant, sleep},
};
use wirehub_protocols::{Channel, Message, Pattern, Refusal, trace::TraceContext};

use super::{Rule, cursors::Cursors, ear::Ear, loops, losses::Losses};
use crate::{
    broker::Broker,
    clock,
    config::bridges::BridgeConfig,
    core::Core,
    telemetry::{Metric, Span, SpanKind, Tally},
};

/// The most that may be sent and not yet confirmed.
const WINDOW_MESSAGES: usize = 100;
const WINDOW_BYTES: usize = 4 << 20;

const DRAIN_TIMEOUT: Duration = Duration::from_secs(1);
const DRAIN_RECHECK: Duration = Duration::from_millis(10);

/// A message for the other side.
#[derive(Clone)]
pub struct Outgoing {
    pub id: u64,
    /// What follows `BRIDGE.out.`, or what a rule has made of the channel.
    pub name: String,
    pub message: Arc<Message>,
    via: String,
    /// Ends with the confirmation.
    span: Option<Arc<Span>>,
}

/// It outlasts a change of its bridge's settings, and listens meanwhile.
pub struct Buffer {
    pub(super) bridge: String,
    broker: Arc<Broker>,
    /// `BRIDGE.out.#`.
    own: Rule,
    settings: ArcSwap<Settings>,
    ear: Ear,
    cursors: Cursors,
    pub(super) losses: Losses,
    pub(super) carried: Tally,
    state: Mutex<State>,
    changed: Notify,
    wants_page: Notify,
}

#[derive(Default)]
struct Settings {
    rules: Vec<Rule>,
    limit: usize,
}

#[derive(Default)]
struct State {
    waiting: VecDeque<Arc<Message>>,
    waiting_bytes: usize,
    /// The durable channels that may have more, in turn.
    behind: IndexSet<Channel>,
    /// Read from one of those.
    page: VecDeque<Arc<Message>>,
    /// In the order of their ids, with whether each is confirmed.
    window: VecDeque<(Outgoing, bool)>,
    window_bytes: usize,
    next_id: u64,
    /// The first id that this connection has not been given.
    unsent: u64,
}

impl Outgoing {
    /// The publisher's headers, the event name, and the bridges that the message has crossed.
    pub fn headers(&self) -> impl Iterator<Item = (&str, &str)> {
        let own = self.message.headers.iter().map(|(name, value)| (&**name, &**value));
        let trace = self.span.as_ref().and_then(|span| span.context());
        let is_replaced = move |name| {
            trace.is_some() && [TraceContext::PARENT, TraceContext::STATE].contains(&name)
        };
        own.filter(move |(name, _)| *name != loops::VIA && !is_replaced(*name))
            .chain(
                trace
                    .into_iter()
                    .flat_map(TraceContext::headers)
                    .map(|(name, value)| (name as &str, value)),
            )
            .chain(self.message.event.as_deref().map(|event| ("event", event)))
            .chain([(loops::VIA, &*self.via)])
    }

    /// For a protocol that has no other headers.
    pub fn trace(&self) -> Option<TraceContext> {
        TraceContext::from_headers(self.headers())
    }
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
            cursors: Cursors::load(&config.name, &core.broker)?,
            losses: Losses::default(),
            carried: metric("bridge_messages_total", "Messages that bridges have carried.")
                .tally("direction", &["in", "out"]),
            state: Mutex::default(),
            changed: Notify::new(),
            wants_page: Notify::new(),
        });
        metric("bridge_lost_total", "Messages that bridges could not carry.")
            .read(&buffer, |buffer| buffer.losses.count());
        metric("bridge_buffered_bytes", "What waits to be sent or confirmed.").read(
            &buffer,
            |buffer| {
                let state = buffer.state.lock();
                state.waiting_bytes + state.window_bytes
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
        for (pattern, refusal) in self.ear.listen(&self.settings.load().rules) {
            self.losses.add(format_args!("cannot open {:?}: {refusal}", pattern.to_string()));
        }
    }

    /// Takes no more, and waits a little for what it has to be confirmed.
    pub async fn close(&self) {
        self.ear.listen(&[]);
        self.drain().await;
    }

    /// Fills the buffer while its bridge runs, and holds up a shutdown for what is in it.
    pub(super) async fn run(self: Arc<Self>, last_call: watch::Sender<bool>) {
        let fill = poll_fn(|context| {
            self.ear.poll(context, |message| self.fill(message));
            Poll::<()>::Pending
        });
        let drain_at_last = async {
            let mut last_call = last_call.subscribe();
            _ = last_call.wait_for(|is_time| *is_time).await;
            self.drain().await;
        };
        tokio::join!(fill, self.read_durable(), drain_at_last);
    }

    pub(super) fn carries(&self, channel: &Channel) -> bool {
        self.settings.load().rules.iter().any(|rule| rule.pattern.matches(channel))
    }

    pub(super) async fn next(&self) -> Outgoing {
        loop {
            if let Some(outgoing) = self.take() {
                return outgoing;
            }
            self.changed.notified().await;
        }
    }

    pub(super) fn confirm(&self, id: u64) {
        let state = &mut *self.state.lock();
        if let Ok(index) = state.window.binary_search_by_key(&id, |(outgoing, _)| outgoing.id) {
            state.window[index].1 = true;
        }
        while let Some((Outgoing { message, .. }, _)) = state.window.pop_front_if(|sent| sent.1) {
            state.window_bytes -= message.size();
            if self.is_durable(&message) {
                self.cursors.store(&message);
            }
        }
        self.changed.notify_one();
    }

    /// What is unconfirmed will be sent again.
    pub(super) fn rewind(&self) {
        self.state.lock().unsent = 0;
    }

    async fn drain(&self) {
        let deadline = Instant::now() + DRAIN_TIMEOUT;
        loop {
            sleep(DRAIN_RECHECK).await;
            let state = self.state.lock();
            let unconfirmed = state
                .window
                .iter()
                .filter(|(sent, is_done)| !is_done && !self.is_durable(&sent.message));
            match state.waiting.len() + unconfirmed.count() {
                0 => return,
                count if Instant::now() >= deadline => {
                    return tracing::warn!(
                        bridge = self.bridge,
                        count,
                        "messages were never confirmed"
                    );
                }
                _ => {}
            }
        }
    }

    pub(super) fn admit(&self, channel: &Channel) -> Result<(), Refusal> {
        let is_full = self.own.pattern.matches(channel)
            && self.state.lock().waiting_bytes >= self.settings.load().limit
            && !self.broker.history.is_durable(channel);
        if is_full { Err(Refusal::Unavailable(self.overflow())) } else { Ok(()) }
    }

    fn overflow(&self) -> String {
        let (bridge, limit) = (&self.bridge, self.settings.load().limit);
        format!("the buffer of the bridge `{bridge}` is full at {limit} bytes")
    }

    fn fill(&self, message: &Arc<Message>) {
        let state = &mut *self.state.lock();
        if self.is_durable(message) {
            state.behind.insert(message.channel.clone());
            self.wants_page.notify_one();
        } else if loops::has_crossed(message, &self.bridge) {
            // Twice the limit leaves room for what was admitted just before it was reached.
        } else if state.waiting_bytes / 2 >= self.settings.load().limit {
            self.losses.add(self.overflow());
        } else {
            state.waiting_bytes += message.size();
            state.waiting.push_back(message.clone());
            self.changed.notify_one();
        }
    }

    /// Keeps a page of the durable channels ready, starting from what is confirmed.
    async fn read_durable(&self) {
        self.state.lock().forget(|message| self.is_durable(message));
        let mut pages = self.cursors.pages();
        let channels = self.broker.history.durable_channels().into_iter();
        let channels: Vec<_> = channels.filter(|channel| self.hears(channel)).collect();
        self.state.lock().behind.extend(channels);
        loop {
            let Some(channel) = self.state.lock().next_behind() else {
                self.wants_page.notified().await;
                continue;
            };
            let (mut page, has_more) = pages.next(&channel, &self.losses);
            for gap in
                page.extract_if(.., |it| it.extras().gap.is_some()).flat_map(|it| it.extras().gap)
            {
                self.losses.add(format_args!("{channel:?} has a gap: {}", gap.as_str()));
            }
            let mut state = self.state.lock();
            state.page = page.into();
            state.behind.extend(has_more.then_some(channel));
            self.changed.notify_one();
        }
    }

    fn hears(&self, channel: &Channel) -> bool {
        let guard_depth = self.broker.guard_depth(channel);
        let hears =
            |pattern: &Pattern| pattern.matches(channel) && pattern.spelled_length() >= guard_depth;
        self.settings.load().rules.iter().any(|rule| hears(&rule.pattern))
    }

    fn take(&self) -> Option<Outgoing> {
        let state = &mut *self.state.lock();
        let first = state.window.partition_point(|(outgoing, _)| outgoing.id < state.unsent);
        if let Some((again, _)) = state.window.range(first..).find(|(_, is_done)| !is_done) {
            state.unsent = again.id + 1;
            return Some(again.clone());
        }
        while state.window.len() < WINDOW_MESSAGES && state.window_bytes < WINDOW_BYTES {
            let message = state.pop()?;
            if state.page.is_empty() && !state.behind.is_empty() {
                self.wants_page.notify_one();
            }
            if loops::has_crossed(&message, &self.bridge)
                || message.is_expired(clock::unix_millis())
            {
                continue;
            }
            let (rules, channel) = (&self.settings.load().rules, &message.channel);
            let Some(name) = rules.iter().find_map(|rule| rule.apply(channel.as_str())) else {
                self.losses.add(format_args!("no rule sends {channel:?} on any more"));
                continue;
            };
            let via = loops::trail(&message, &self.bridge);
            state.window_bytes += message.size();
            let span = Span::of_message("bridge send", SpanKind::Producer, &message).map(Arc::new);
            let outgoing = Outgoing { id: state.next_id, name, message, via, span };
            state.window.push_back((outgoing.clone(), false));
            state.next_id += 1;
            state.unsent = state.next_id;
            return Some(outgoing);
        }
        None
    }

    fn is_durable(&self, message: &Message) -> bool {
        message.extras().position.is_some() && self.broker.history.is_durable(&message.channel)
    }
}

impl State {
    fn next_behind(&mut self) -> Option<Channel> {
        self.page.is_empty().then(|| self.behind.shift_remove_index(0))?
    }

    /// Drops what will be read again, and what is confirmed.
    fn forget(&mut self, is_durable: impl Fn(&Message) -> bool) {
        self.window.retain(|(sent, is_done)| !is_done && !is_durable(&sent.message));
        self.window_bytes = self.window.iter().map(|(sent, _)| sent.message.size()).sum();
        self.page.clear();
        self.behind.clear();
    }

    /// Durable channels and the others take turns.
    fn pop(&mut self) -> Option<Arc<Message>> {
        if self.waiting.is_empty() || !self.page.is_empty() && self.next_id.is_multiple_of(2) {
            return self.page.pop_front();
        }
        self.waiting.pop_front().inspect(|message| self.waiting_bytes -= message.size())
    }
}
