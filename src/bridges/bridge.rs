//! The hub as one bridge sees it.

use std::{
    convert::Infallible,
    fmt::Display,
    future::pending,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::{sync::watch, time::sleep_until};
use wirehub_protocols::{Channel, Message, Refusal, rpc::Outcome};

use super::{
    Outgoing,
    loops::{self, Echoes},
    outward::Buffer,
    suspects::{Culprit, Suspects},
};
use crate::{
    admission::Stage,
    broker::rpc::{Method, Request},
    config::bridges::{BridgeConfig, Rule},
    core::Core,
    telemetry::{Span, SpanKind},
    upstream::{
        status::{State, Status},
        supervisor::Failure,
    },
};

/// For connecting, logging in and subscribing together.
const SETUP_TIMEOUT: Duration = Duration::from_secs(30);

/// Cheap to clone.
#[derive(Clone)]
pub struct Bridge(Arc<Shared>);

struct Shared {
    name: String,
    /// `NAME.in.`
    in_prefix: String,
    core: Arc<Core>,
    inward: Vec<Rule>,
    buffer: Arc<Buffer>,
    /// `None` if the other side sends nothing back.
    echoes: Option<Mutex<Echoes>>,
    suspects: watch::Sender<Suspects>,
    status: Status,
    has_given_up: AtomicBool,
    /// On their way into the plan.
    offered: Mutex<Vec<(String, Arc<dyn Method>)>>,
}

/// A method that a wildcard grant does not reach.
struct Guarded<M>(M);

impl Bridge {
    pub(super) fn open(
        core: &Arc<Core>,
        config: &BridgeConfig,
        buffer: Arc<Buffer>,
        status: Status,
        echoes: bool,
    ) -> Self {
        Self(Arc::new(Shared {
            name: config.name.clone(),
            in_prefix: format!("{}.in.", config.name),
            core: core.clone(),
            inward: config.inward.clone(),
            buffer,
            echoes: echoes.then(Mutex::default),
            suspects: watch::Sender::default(),
            status,
            has_given_up: AtomicBool::new(false),
            offered: Mutex::default(),
        }))
    }

    pub fn name(&self) -> &str {
        &self.0.name
    }

    pub fn core(&self) -> &Arc<Core> {
        &self.0.core
    }

    /// Answers calls of `NAME.method`, for callers whose grant spells out the bridge's name.
    pub fn offer(&self, method: &str, answer: impl Method + 'static) {
        let name = format!("{}.{method}", self.name());
        self.0.offered.lock().push((name, Arc::new(Guarded(answer))));
    }

    pub(super) fn take_offered(&self) -> Vec<(String, Arc<dyn Method>)> {
        std::mem::take(&mut self.0.offered.lock())
    }

    /// Whether to leave what arrives unacknowledged, for the broker to give out again: the hub is
    /// stopping, and has no subscribers for it.
    pub fn is_closing(&self) -> bool {
        self.core().cluster.is_none() && self.core().admission.has_reached(Stage::Closing)
    }

    /// A message on `NAME.in.name`, for [`Self::accept`]. `None`, and told as lost, if the hub
    /// cannot carry it.
    pub fn inward(&self, name: &str, payload: impl Into<Bytes>) -> Option<Message> {
        let (payload, limit) = (payload.into(), self.core().limits().message_bytes.get());
        let cause = match Channel::literal(&format!("{}{name}", self.0.in_prefix)) {
            Ok(channel) if payload.len() <= limit => return Some(Message::new(channel, payload)),
            Ok(_) => format!("it is larger than the limit of {limit} bytes"),
            Err(cause) => cause.to_string(),
        };
        self.lose(format_args!("a message from the other side was refused: {cause}"));
        None
    }

    /// Publishes what [`Self::inward`] made. Only after `Ok` may it be acknowledged. It is not
    /// cancel-safe: await it in a branch's body.
    pub async fn accept(&self, heard: impl IntoIterator<Item = Message>) -> Result<(), Failure> {
        let refused = |cause| {
            self.excuse();
            Failure::new(format!("the hub cannot take a message: {cause}"))
        };
        let (mut batch, mut spans, mut count) = (Vec::new(), Vec::new(), 0);
        for mut message in heard {
            let span = Span::of_message("bridge receive", SpanKind::Consumer, &message);
            span.iter().filter_map(Span::context).for_each(|trace| trace.stamp(&mut message));
            spans.extend(span);
            count += 1;
            self.map_inward(message, &mut batch);
        }
        let broker = &self.core().broker;
        let mut admitted = Vec::with_capacity(batch.len());
        for message in batch {
            match broker.admit(&message) {
                Ok(()) => admitted.push(message),
                Err(Refusal::Invalid(cause)) => self.lose(cause),
                Err(cause) => return Err(refused(cause)),
            }
        }
        if admitted.is_empty() {
            return Ok(());
        }
        broker.publish(&mut admitted).accepted().await.map_err(refused)?;
        self.0.buffer.carried.add("in", count);
        Ok(())
    }

    /// The next message for the other side. Cancel-safe. Unless it is given to [`Self::confirm`],
    /// it comes again on the next connection; only so many are unconfirmed at once.
    pub async fn next_outgoing(&self) -> Outgoing {
        let Shared { suspects, buffer, .. } = &*self.0;
        let not_before = suspects.borrow().not_before();
        if let Some(time) = not_before {
            sleep_until(time).await;
        }
        _ = suspects.subscribe().wait_for(Suspects::has_room).await;
        let outgoing = buffer.next().await;
        suspects.send_modify(|it| it.sent(outgoing.id, outgoing.message.channel.clone()));
        if let Some(echoes) = &self.0.echoes {
            echoes.lock().expect(&outgoing.name, &outgoing.message.payload, Instant::now());
        }
        outgoing
    }

    /// The other side has the message with this [`Outgoing::id`].
    pub fn confirm(&self, id: u64) {
        self.0.buffer.carried.add("out", 1);
        self.settle(id);
    }

    /// The other side will never take the message with this [`Outgoing::id`].
    pub fn abandon(&self, id: u64, cause: impl Display) {
        self.lose(cause);
        self.settle(id);
    }

    /// The connection is about to end, and no message that is under way is to blame.
    pub fn excuse(&self) {
        self.0.suspects.send_modify(Suspects::excuse);
    }

    /// Counts a message, of either direction, as lost in the status.
    pub fn lose(&self, cause: impl Display) {
        self.0.buffer.losses.add(cause);
    }

    /// Tells of a change that leaves the connection open.
    pub fn status(&self) -> Status {
        self.0.status.clone()
    }

    /// Reports a failure that no retry can mend, and never returns.
    pub async fn give_up(&self, reason: &str) -> Infallible {
        self.0.has_given_up.store(true, Relaxed);
        self.0.status.clone().warn(State::Down, &format!("{reason}; not trying again"));
        pending().await
    }

    pub(super) async fn attempt<C>(
        &self,
        connect: impl Future<Output = Result<C, Failure>>,
    ) -> Result<C, Failure> {
        self.0.buffer.rewind();
        let late = |_| Failure::new(format!("cannot connect: no answer within {SETUP_TIMEOUT:?}"));
        let outcome = tokio::time::timeout(SETUP_TIMEOUT, connect).await;
        if self.0.has_given_up.load(Relaxed) {
            return pending().await;
        }
        self.0.suspects.send_modify(|it| it.connected(Instant::now().into()));
        outcome.map_err(late)?
    }

    /// Gives up a message that keeps ending connections. Silence is no message's doing.
    pub(super) fn judge(&self, Failure { state, reason, .. }: &Failure) {
        if *state == State::Stale {
            return self.excuse();
        }
        let (history, mut culprit) = (&self.core().broker.history, None);
        self.0.suspects.send_modify(|it| culprit = it.judge(|channel| history.is_durable(channel)));
        if let Some(Culprit { id, channel, tries }) = culprit {
            let cause = format!("one on {channel:?} ended {tries} connections in a row: {reason}");
            self.abandon(id, cause);
        }
    }

    fn settle(&self, id: u64) {
        self.0.suspects.send_modify(|suspects| suspects.settled(id));
        self.0.buffer.confirm(id);
    }

    /// Adds `message` to `batch`, and the copy that the first matching rule makes of it.
    fn map_inward(&self, message: Message, batch: &mut Vec<Message>) {
        let Shared { in_prefix, inward, echoes, buffer, core, .. } = &*self.0;
        let name = message.channel.as_str().strip_prefix(in_prefix).unwrap_or_default();
        let is_echo = echoes
            .as_ref()
            .is_some_and(|echoes| echoes.lock().take(name, &message.payload, Instant::now()));
        let target = inward.iter().find_map(|rule| rule.apply(name));
        let target = target.and_then(|target| {
            Channel::literal(&target).inspect_err(|cause| self.lose(cause)).ok()
        });
        // A channel that is mapped both ways has had the message already.
        let copy = target.filter(|target| !(is_echo && buffer.carries(target))).map(|target| {
            let mut copy = message.clone();
            copy.channel = target;
            copy
        });
        for mut message in [message].into_iter().chain(copy) {
            if core.bridges.carry(&message.channel) {
                loops::mark(&mut message, if is_echo { loops::EVERY_BRIDGE } else { self.name() });
            }
            batch.push(message);
        }
    }
}

/// Gives an inward message one of the other side's headers, of which `event` is the event name.
pub fn add_header(message: &mut Message, name: &str, value: &str) {
    if name == "event" {
        message.event.get_or_insert_with(|| value.into());
    } else {
        message.headers.push((name.into(), value.into()));
    }
}

impl<M: Method> Method for Guarded<M> {
    fn guard_depth(&self) -> usize {
        self.0.guard_depth().max(1)
    }

    fn answer(&self, request: Request) -> BoxFuture<'static, Outcome> {
        self.0.answer(request)
    }
}
