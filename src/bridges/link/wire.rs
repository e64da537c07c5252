//! What a dialect may ask of its connection. Nothing here waits.

use std::{
    collections::{HashMap, VecDeque},
    time::Duration,
};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use tokio::{
    sync::oneshot,
    time::{Instant, sleep},
};
use tokio_tungstenite::tungstenite::Message as Frame;
use wirehub_protocols::{Message, rpc::Outcome};

use super::{Bridge, Outgoing, Target};
use crate::upstream::{
    status::State,
    supervisor::{Backoff, Failure},
};

pub struct Wire {
    pub bridge: Bridge,
    pub(super) frames: VecDeque<Frame>,
    /// Outgoing messages that are confirmed once the frames are written.
    pub(super) unwritten: Vec<u64>,
    pub(super) heard: Vec<Message>,
    pub(super) wake_at: Option<Instant>,
    pub(super) job: Option<BoxFuture<'static, Result<(), Failure>>>,
    /// By the id of the request.
    awaited: HashMap<u64, Awaited>,
    last_id: u64,
    is_ready: bool,
}

enum Awaited {
    Call(oneshot::Sender<Outcome>),
    Outgoing(u64),
}

impl Wire {
    pub(super) fn new(bridge: Bridge) -> Self {
        Self {
            bridge,
            frames: VecDeque::new(),
            unwritten: Vec::new(),
            heard: Vec::new(),
            wake_at: None,
            job: None,
            awaited: HashMap::new(),
            last_id: 0,
            is_ready: false,
        }
    }

    /// The dialect has logged in and subscribed.
    pub fn ready(&mut self) {
        self.is_ready = true;
    }

    pub fn is_ready(&self) -> bool {
        self.is_ready
    }

    pub fn say(&mut self, text: impl ToString) {
        self.frames.push_back(Frame::text(text.to_string()));
    }

    /// Sends a message that the other side will not acknowledge.
    pub fn forward(&mut self, outgoing: &Outgoing, frame: Frame) {
        self.frames.push_back(frame);
        self.unwritten.push(outgoing.id);
    }

    /// An id for a request, from 1.
    pub fn next_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }

    /// Lets the answer to the request `id` confirm `outgoing`.
    pub fn confirm_by(&mut self, id: u64, outgoing: &Outgoing) {
        self.awaited.insert(id, Awaited::Outgoing(outgoing.id));
    }

    /// Gives the answer to the request `id` to whatever awaits it.
    pub fn answer(&mut self, id: u64, outcome: Outcome) {
        match (self.awaited.remove(&id), outcome) {
            (Some(Awaited::Call(reply)), outcome) => _ = reply.send(outcome),
            (Some(Awaited::Outgoing(id)), Ok(_)) => self.bridge.confirm(id),
            (Some(Awaited::Outgoing(id)), Err(error)) => {
                self.bridge.abandon(id, format_args!("the server refused it: {error}"));
            }
            (None, _) => {}
        }
    }

    /// Whether the answer to the request `id` confirms a message, rather than ending a call.
    pub fn is_for_outgoing(&self, id: u64) -> bool {
        matches!(self.awaited.get(&id), Some(Awaited::Outgoing(_)))
    }

    /// Publishes on `BRIDGE.in.name`. The message may still be described.
    pub fn hear(&mut self, name: &str, payload: impl Into<Bytes>) -> Option<&mut Message> {
        self.heard.push(self.bridge.inward(name, payload)?);
        self.heard.last_mut()
    }

    pub fn hear_json(&mut self, name: &str, json: impl Into<Bytes>) -> Option<&mut Message> {
        let message = self.hear(name, json)?;
        message.content_type = Some("application/json".into());
        Some(message)
    }

    pub fn wake_in(&mut self, delay: Duration) {
        self.wake_at = Instant::now().checked_add(delay);
    }

    /// Runs `job` beside the socket. No message goes out until it is done, which keeps their order.
    pub fn run(&mut self, job: impl Future<Output = Result<(), Failure>> + Send + 'static) {
        self.job = Some(Box::pin(job));
    }

    /// Like [`Self::run`], for a message that goes by HTTP. A failure there is none of the socket's,
    /// and leaving it would lose what comes in, so `attempt` is repeated until it settles the message.
    pub fn post<F: Future<Output = Result<(), Failure>> + Send>(
        &mut self,
        target: &Target,
        mut attempt: impl FnMut() -> F + Send + 'static,
    ) {
        let (target, mut status) = (target.clone(), self.bridge.status());
        self.run(async move {
            let mut backoff = Backoff::default();
            while let Err(Failure { reason, retry, .. }) = attempt().await {
                let (reason, delay) = (target.wipe(&reason), backoff.delay(retry));
                let seconds = delay.as_secs_f64();
                status.warn(State::Stale, &format!("{reason}; sending again in {seconds:.1} s"));
                sleep(delay).await;
            }
            if status.state() == Some(State::Stale) {
                status.report(State::Live, "connected");
            }
            Ok(())
        });
    }

    pub(super) fn await_call(&mut self, id: u64, reply: oneshot::Sender<Outcome>) {
        self.awaited.insert(id, Awaited::Call(reply));
    }

    pub(super) fn forget_ended_calls(&mut self) {
        self.awaited.retain(|_, it| !matches!(it, Awaited::Call(reply) if reply.is_closed()));
    }

    pub(super) fn awaits_confirmation(&self) -> bool {
        self.awaited.values().any(|awaited| matches!(awaited, Awaited::Outgoing(_)))
    }
}
