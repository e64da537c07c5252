//! What waits to go to the other side, or for its confirmation.

use std::{
    collections::VecDeque,
    future::poll_fn,
    sync::{Arc, OnceLock},
    task::{Context, Poll},
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{
    sync::{Notify, watch},
    time::{Instant, sleep},
};
use wirehub_protocols::{
    Channel, ConnectionId, Encoded, Encoder, Form, Framing, Message, Pattern, Refusal,
    trace::TraceContext,
};

use super::{Rule, cursors::Cursors, loops, losses::Losses};
use crate::{
    broker::{Broker, Interest, Item, Outbox, Shared, Voice},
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

/// Every bridge's buffer.
#[derive(Default)]
pub struct Buffers(pub(super) OnceLock<Vec<Arc<Buffer>>>);

pub(super) struct Buffer {
    bridge: String,
    broker: Arc<Broker>,
    /// The first is that of `BRIDGE.out.#`.
    rules: Vec<Rule>,
    limit: usize,
    pub losses: Losses,
    pub carried: Tally,
    state: Mutex<State>,
    changed: Notify,
}

struct State {
    waiting: VecDeque<Arc<Message>>,
    waiting_bytes: usize,
    cursors: Cursors,
    /// Read from a durable channel.
    page: VecDeque<Arc<Message>>,
    /// In the order of their ids, with whether each is confirmed.
    window: VecDeque<(Outgoing, bool)>,
    window_bytes: usize,
    next_id: u64,
    /// The first id that this connection has not been given.
    unsent: u64,
}

/// Asks the fan-out for the messages themselves.
#[derive(Debug, PartialEq, Eq, Hash)]
struct Whole;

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

impl Buffers {
    /// Refuses what is published on `BRIDGE.out.…` while that bridge's buffer is full.
    pub fn admit(&self, message: &Message) -> Result<(), Refusal> {
        self.each().try_for_each(|buffer| buffer.admit(&message.channel))
    }

    /// Whether any bridge sends `channel` on.
    pub(super) fn carry(&self, channel: &Channel) -> bool {
        self.each().any(|buffer| buffer.carries(channel))
    }

    fn each(&self) -> impl Iterator<Item = &Arc<Buffer>> {
        self.0.get().into_iter().flatten()
    }
}

impl Buffer {
    /// Subscribes to all that the bridge sends on.
    pub fn start(core: &Core, config: &BridgeConfig, losses: Losses) -> anyhow::Result<Arc<Self>> {
        let broker = &core.broker;
        let own = Rule::new(format!("{}.out.#", config.name), "#".into());
        let mut rules = vec![own.map_err(anyhow::Error::msg)?];
        for rule in &config.outward {
            rules.push(match &rule.pattern {
                Pattern::Exact(channel) => rule.respelled(broker.resolve(channel)?),
                Pattern::Wild(_) => rule.clone(),
            });
        }
        let state = State {
            waiting: VecDeque::new(),
            waiting_bytes: 0,
            cursors: Cursors::load(&config.name, broker)?,
            page: VecDeque::new(),
            window: VecDeque::new(),
            window_bytes: 0,
            next_id: 0,
            unsent: 0,
        };
        let metric = |name, help| Metric::new(name, help).label("bridge", &config.name);
        let buffer = Arc::new(Self {
            bridge: config.name.clone(),
            broker: broker.clone(),
            rules,
            limit: config.buffer_bytes(),
            losses,
            carried: metric("bridge_messages_total", "Messages that bridges have carried.")
                .tally("direction", &["in", "out"]),
            state: Mutex::new(state),
            changed: Notify::new(),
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

        // Far from the ids of connections, which count up. The outbox needs no limit of its own,
        // because it is emptied without waiting for anything.
        let outbox = Outbox::new(ConnectionId(rand::random::<u64>() | 1 << 63), usize::MAX);
        let voice = Voice { form: Form::new(Whole), framing: Framing::Bare, alias: None };
        let interests = buffer.rules.iter().map(|Rule { pattern, .. }| Interest {
            pattern: pattern.clone(),
            voice: voice.clone(),
            clearance: pattern.spelled_length().try_into().unwrap_or(u8::MAX),
        });
        broker.subscribe(&outbox, &[], &interests.collect::<Vec<_>>(), None);
        let wants = buffer.rules.iter().map(|rule| broker.want(&rule.pattern));
        let wants = wants.collect::<Result<Vec<_>, _>>()?;
        for channel in broker.history.durable_channels() {
            let guard_depth = broker.guard_depth(&channel);
            let hears = |Rule { pattern, .. }: &Rule| {
                pattern.matches(&channel) && pattern.spelled_length() >= guard_depth
            };
            if buffer.rules.iter().any(hears) {
                buffer.state.lock().cursors.note_more(channel);
            }
        }
        let filled = buffer.clone();
        tokio::spawn(async move {
            poll_fn(|context| filled.fill(&outbox, context)).await;
            drop(wants);
        });
        tokio::spawn(buffer.clone().drain_at(core.last_call.subscribe()));
        Ok(buffer)
    }

    pub fn carries(&self, channel: &Channel) -> bool {
        self.rules.iter().any(|rule| rule.pattern.matches(channel))
    }

    pub async fn next(&self) -> Outgoing {
        loop {
            if let Some(outgoing) = self.take() {
                return outgoing;
            }
            self.changed.notified().await;
        }
    }

    pub fn confirm(&self, id: u64) {
        let state = &mut *self.state.lock();
        if let Ok(index) = state.window.binary_search_by_key(&id, |(outgoing, _)| outgoing.id) {
            state.window[index].1 = true;
        }
        while let Some((Outgoing { message, .. }, _)) = state.window.pop_front_if(|sent| sent.1) {
            state.window_bytes -= message.size();
            if self.is_durable(&message) {
                state.cursors.store(&message);
            }
        }
        self.changed.notify_one();
    }

    /// What is unconfirmed will be sent again.
    pub fn rewind(&self) {
        self.state.lock().unsent = 0;
    }

    /// Holds up the shutdown a little, for what would not outlast it.
    async fn drain_at(self: Arc<Self>, mut last_call: watch::Receiver<bool>) {
        _ = last_call.wait_for(|is_time| *is_time).await;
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

    fn admit(&self, channel: &Channel) -> Result<(), Refusal> {
        let is_full = self.rules[0].pattern.matches(channel)
            && self.state.lock().waiting_bytes >= self.limit
            && !self.broker.history.is_durable(channel);
        if is_full { Err(Refusal::Unavailable(self.overflow())) } else { Ok(()) }
    }

    fn overflow(&self) -> String {
        format!("the buffer of the bridge `{}` is full at {} bytes", self.bridge, self.limit)
    }

    fn fill(&self, outbox: &Outbox, context: &Context<'_>) -> Poll<()> {
        if let Some(Item::Shared(Shared::Personal { deliveries, .. })) = outbox.pull(|_| true) {
            let state = &mut *self.state.lock();
            for (message, _) in deliveries.iter() {
                if self.is_durable(message) {
                    state.cursors.note_more(message.channel.clone());
                } else if loops::has_crossed(message, &self.bridge) {
                    continue;
                // Twice the limit leaves room for what was admitted just before it was reached.
                } else if state.waiting_bytes / 2 >= self.limit {
                    self.losses.add(self.overflow());
                } else {
                    state.waiting_bytes += message.size();
                    state.waiting.push_back(message.clone());
                }
            }
            self.changed.notify_one();
        }
        match outbox.park(context.waker(), None) {
            Ok(()) => Poll::Pending,
            Err(_) => Poll::Ready(()),
        }
    }

    fn take(&self) -> Option<Outgoing> {
        let state = &mut *self.state.lock();
        let first = state.window.partition_point(|(outgoing, _)| outgoing.id < state.unsent);
        if let Some((again, _)) = state.window.range(first..).find(|(_, is_done)| !is_done) {
            state.unsent = again.id + 1;
            return Some(again.clone());
        }
        while state.window.len() < WINDOW_MESSAGES && state.window_bytes < WINDOW_BYTES {
            let message = state.pop(&self.losses)?;
            if loops::has_crossed(&message, &self.bridge)
                || message.is_expired(clock::unix_millis())
            {
                continue;
            }
            let name = self.rules.iter().find_map(|rule| rule.apply(message.channel.as_str()));
            let (name, via) = (name.unwrap_or_default(), loops::trail(&message, &self.bridge));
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
    /// Durable channels and the others take turns.
    fn pop(&mut self, losses: &Losses) -> Option<Arc<Message>> {
        while self.page.is_empty()
            && let Some(page) = self.cursors.next_page(losses)
        {
            self.page = page.into();
        }
        if self.waiting.is_empty() || !self.page.is_empty() && self.next_id.is_multiple_of(2) {
            return self.page.pop_front();
        }
        self.waiting.pop_front().inspect(|message| self.waiting_bytes -= message.size())
    }
}

impl Encoder for Whole {
    fn encode(&self, _message: &Message, _out: &mut Vec<u8>) -> Encoded {
        Encoded::Personal
    }
}
