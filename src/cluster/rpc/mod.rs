//! Calls that another node answers. Each is started at most once.

pub(super) mod letter;
pub(super) mod offers;
pub(super) mod post;

use std::{
    collections::{HashMap, HashSet},
    future::ready,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use futures_util::{
    FutureExt, StreamExt,
    future::{BoxFuture, join_all},
};
use parking_lot::Mutex;
use tokio::sync::oneshot;
use wirehub_protocols::{
    Refusal,
    rpc::{CallError, Outcome},
};

use self::{
    letter::{Call, Callee, Letter},
    offers::Offers,
    post::{Arrival, Receiver, Sender},
};
use super::{Calls, Nats, NodeId, calls::PROMPTLY, claims::Claims, unavailable};
use crate::{
    broker::{Broker, rpc::Request},
    config::Config,
};

const ALIVE: &str = "alive";
/// How often the nodes that owe an answer are asked whether they live.
const PROBE_EVERY: Duration = Duration::from_millis(500);
/// The label of a parcel whose return means nothing. No call has it as its number.
const NO_CALL: u64 = 0;

pub struct Rpc {
    id: NodeId,
    calls: Arc<Calls>,
    broker: Arc<Broker>,
    parcels: Sender,
    timeout: Duration,
    max_in_flight: usize,
    last_number: AtomicU64,
    unanswered: Mutex<HashMap<u64, (NodeId, oneshot::Sender<Attempt>)>>,
}

/// `Err` says why the call was certainly not started.
type Attempt = Result<Outcome, Refusal>;

/// Forgets a call when its caller stops waiting.
struct Waiting(Arc<Rpc>, u64);

impl Rpc {
    pub(super) fn start(
        nats: &Arc<Nats>,
        calls: &Arc<Calls>,
        claims: &Arc<Claims>,
        broker: &Arc<Broker>,
        id: NodeId,
        config: &Config,
    ) -> Arc<Self> {
        let rpc = Arc::new(Self {
            id,
            calls: calls.clone(),
            broker: broker.clone(),
            parcels: Sender::start(nats, id),
            timeout: config.rpc.timeout(),
            max_in_flight: config.rpc.calls_in_flight.get() as usize,
            last_number: AtomicU64::new(NO_CALL),
            unanswered: Mutex::default(),
        });
        calls.answer(ALIVE, |_, ()| ready(Ok(())));
        broker.rpc.providers.join(Offers::start(&rpc, nats, claims));
        tokio::spawn(rpc.clone().listen(nats.clone()));
        tokio::spawn(rpc.clone().probe());
        rpc
    }

    /// Has one of the hub's own methods on `node` answer. Calls are sent in the order of this.
    pub fn forward(
        self: &Arc<Self>,
        node: NodeId,
        request: Request,
    ) -> BoxFuture<'static, Outcome> {
        self.attempt(node, Callee::Hub, &request).map(|attempt| attempt?).boxed()
    }

    fn attempt(
        self: &Arc<Self>,
        node: NodeId,
        callee: Callee,
        request: &Request,
    ) -> BoxFuture<'static, Attempt> {
        let (number, (sender, attempt)) =
            (self.last_number.fetch_add(1, Relaxed) + 1, oneshot::channel());
        self.unanswered.lock().insert(number, (node, sender));
        let waiting = Waiting(self.clone(), number);
        let sent = self.parcels.send(
            node,
            number,
            Letter::Call(number, callee, Call::of(request)).write(),
        );
        Box::pin(async move {
            let _waiting = waiting;
            sent?;
            attempt.await.unwrap_or_else(|_| {
                Ok(Err(CallError::OutcomeUnknown(format!("node {node} has stopped answering"))))
            })
        })
    }

    async fn listen(self: Arc<Self>, nats: Arc<Nats>) {
        let subject = Receiver::subject(&nats, self.id);
        let Ok(mut messages) = nats.client.subscribe(subject).await else { return };
        let mut receiver = Receiver::default();
        while let Some(message) = messages.next().await {
            match receiver.hear(&message) {
                Some(Arrival::Parcel(from, bytes)) => match serde_json::from_slice(&bytes) {
                    Ok(letter) => self.read(from, letter),
                    Err(error) => tracing::error!(%error, %from, "skipped an unreadable call"),
                },
                Some(Arrival::Returned(number)) => {
                    self.finish(number, Err(unavailable("the node that answers this has gone")));
                }
                None => {}
            }
        }
    }

    fn read(self: &Arc<Self>, from: NodeId, letter: Letter<'_>) {
        match letter {
            Letter::Call(number, callee, call) => {
                if let Err(refusal) = self.answer(from, number, callee, call) {
                    self.reply(from, number, Err(refusal.into()));
                }
            }
            Letter::Result(number, result) => self.finish(number, Ok(Ok(result))),
            Letter::Error(number, error) => self.finish(number, Ok(Err(error))),
            Letter::Absent(number) => self.finish(number, Err(not_served())),
        }
    }

    fn answer(
        self: &Arc<Self>,
        from: NodeId,
        number: u64,
        callee: Callee,
        call: Call<'_>,
    ) -> Result<(), Refusal> {
        let (request, registry, rpc) = (call.into_request()?, &self.broker.rpc, self.clone());
        let method = match callee {
            Callee::Hub => registry.find_own(&request.method),
            Callee::Provider => registry.providers.next_here(&request.method),
        };
        let Some(method) = method else {
            return self.parcels.send(from, NO_CALL, Letter::Absent(number).write());
        };
        let reply = move |outcome| rpc.reply(from, number, outcome);
        registry.start(method, request, self.timeout, self.max_in_flight, reply)
    }

    fn reply(&self, to: NodeId, number: u64, outcome: Outcome) {
        let send = |letter: Letter<'_>| self.parcels.send(to, NO_CALL, letter.write());
        let letter = match outcome {
            Ok(result) => Letter::Result(number, result),
            Err(error) => Letter::Error(number, error),
        };
        if let Err(cause) = send(letter) {
            let error = CallError::OutcomeUnknown(format!("the answer cannot be sent: {cause}"));
            // Without NATS, the caller's node finds that this one does not answer.
            _ = send(Letter::Error(number, error));
        }
    }

    fn finish(&self, number: u64, attempt: Attempt) {
        if let Some((_, caller)) = self.unanswered.lock().remove(&number) {
            _ = caller.send(attempt);
        }
    }

    /// Fails the calls that a node had before it was found to be gone.
    async fn probe(self: Arc<Self>) {
        let rpc = &self;
        loop {
            tokio::time::sleep(PROBE_EVERY).await;
            let last = rpc.last_number.load(Relaxed);
            let nodes: HashSet<_> = rpc.unanswered.lock().values().map(|(node, _)| *node).collect();
            let probe = |node| async move {
                if rpc.calls.ask::<()>(node, ALIVE, &(), PROMPTLY).await.is_err() {
                    rpc.unanswered
                        .lock()
                        .retain(|number, (owing, _)| *owing != node || *number > last);
                }
            };
            join_all(nodes.into_iter().map(probe)).await;
        }
    }
}

impl Drop for Waiting {
    fn drop(&mut self) {
        self.0.unanswered.lock().remove(&self.1);
    }
}

fn not_served() -> Refusal {
    Refusal::Unavailable("the method is no longer served where it was".into())
}
