//! Questions from one node to another, as JSON over core NATS.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use async_nats::{Request, RequestErrorKind};
use futures_util::{FutureExt, StreamExt, future::BoxFuture};
use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use tokio::{runtime::Handle, sync::Semaphore};
use wirehub_protocols::Refusal;

use super::{Nats, NodeId, unavailable};

const MAX_UNANSWERED: usize = 65_536;
/// A node that has not been heard for this long is not waited for.
const SILENCE: Duration = Duration::from_millis(2500);
/// The patience for a question that a healthy node answers at once.
pub const PROMPTLY: Duration = Duration::from_secs(3);

pub struct Calls {
    id: NodeId,
    nats: Arc<Nats>,
    handlers: RwLock<HashMap<&'static str, Handler>>,
    heard: Mutex<HashMap<NodeId, Instant>>,
}

type Handler = Arc<dyn Fn(&[u8]) -> BoxFuture<'static, Vec<u8>> + Send + Sync>;

#[derive(Serialize, Deserialize)]
#[serde(remote = "Refusal")]
enum RefusalAsJson {
    NoCredentials,
    BadCredentials(String),
    Forbidden(String),
    Invalid(String),
    OverLimit(String),
    Unavailable(String),
}

#[derive(Serialize, Deserialize)]
enum Reply<A> {
    Answer(A),
    Refusal(#[serde(with = "RefusalAsJson")] Refusal),
}

impl Calls {
    pub(super) fn start(nats: &Arc<Nats>, id: NodeId) -> Arc<Self> {
        let (handlers, heard) = Default::default();
        let calls = Arc::new(Self { id, nats: nats.clone(), handlers, heard });
        nats.spawn(calls.clone().serve(Handle::current()));
        calls
    }

    /// Answers the other nodes' questions on `topic`, which is one plain word. `handler` is called in
    /// the order in which each node asks, and must not block; its future runs on a worker thread.
    pub fn answer<Q, A, F>(
        &self,
        topic: &'static str,
        handler: impl Fn(NodeId, Q) -> F + Send + Sync + 'static,
    ) where
        Q: DeserializeOwned,
        A: Serialize + 'static,
        F: Future<Output = Result<A, Refusal>> + Send + 'static,
    {
        let handler = move |body: &[u8]| match serde_json::from_slice(body) {
            Ok((from, question)) => handler(from, question).map(reply).boxed(),
            Err(error) => {
                refuse(unavailable(format_args!("a node's question is unknown: {error}")))
            }
        };
        self.handlers.write().insert(topic, Arc::new(handler));
    }

    /// Asks once. After a failure, the question may or may not have reached `node`.
    pub async fn ask<A: DeserializeOwned>(
        &self,
        node: NodeId,
        topic: &str,
        question: &(impl Serialize + Sync),
        patience: Duration,
    ) -> Result<A, Refusal> {
        let body = serde_json::to_vec(&(self.id, question)).map_err(unavailable)?;
        let reply = if node == self.id {
            let answer = tokio::time::timeout(patience, self.dispatch(topic, &body)).await;
            answer.map_err(|_| unavailable("this node did not answer in time"))?.into()
        } else {
            self.request(node, topic, body, patience).await?
        };
        match serde_json::from_slice(&reply).map_err(unavailable)? {
            Reply::Answer(answer) => Ok(answer),
            Reply::Refusal(refusal) => Err(refusal),
        }
    }

    /// Asks each of [`Self::others`] at once.
    pub async fn ask_others<A: DeserializeOwned>(
        &self,
        topic: &str,
        question: &(impl Serialize + Sync),
    ) -> Vec<(NodeId, Result<A, Refusal>)> {
        let ask = async |node| (node, self.ask(node, topic, question, PROMPTLY).await);
        futures_util::future::join_all(self.others().into_iter().map(ask)).await
    }

    /// The other nodes that have been heard just now.
    pub fn others(&self) -> Vec<NodeId> {
        let mut heard = self.heard.lock();
        heard.retain(|_, at| at.elapsed() < SILENCE);
        heard.keys().copied().collect()
    }

    pub(super) fn note_heard(&self, node: NodeId) {
        if node != self.id {
            self.heard.lock().insert(node, Instant::now());
        }
    }

    async fn request(
        &self,
        node: NodeId,
        topic: &str,
        body: Vec<u8>,
        patience: Duration,
    ) -> Result<bytes::Bytes, Refusal> {
        self.nats.check()?;
        self.nats.check_size(body.len())?;
        let subject = self.nats.subject(format_args!("call.{node}.{topic}"));
        let request = Request::new().payload(body.into()).timeout(None);
        match tokio::time::timeout(patience, self.nats.client.send_request(subject, request)).await
        {
            Ok(Ok(reply)) => Ok(reply.payload),
            Ok(Err(error)) if error.kind() == RequestErrorKind::NoResponders => {
                Err(unavailable(format_args!("node {node} has gone")))
            }
            Ok(Err(error)) => Err(unavailable(error)),
            Err(_elapsed) => Err(unavailable(format_args!("node {node} did not answer in time"))),
        }
    }

    fn dispatch(&self, topic: &str, body: &[u8]) -> BoxFuture<'static, Vec<u8>> {
        let handler = self.handlers.read().get(topic).cloned();
        match handler {
            Some(handler) => handler(body),
            None => refuse(unavailable(format_args!("node {} does not serve {topic}", self.id))),
        }
    }

    async fn serve(self: Arc<Self>, workers: Handle) {
        let subject = self.nats.subject(format_args!("call.{}.*", self.id));
        let Ok(mut questions) = self.nats.client.subscribe(subject).await else { return };
        let room = Arc::new(Semaphore::new(MAX_UNANSWERED));
        while let Some(question) = questions.next().await {
            let Some(inbox) = question.reply else { continue };
            let topic = question.subject.rsplit('.').next().unwrap_or_default();
            let place = room.clone().try_acquire_owned();
            let mut answer = match &place {
                Ok(_) => {
                    let _tasks_go_to = workers.enter();
                    self.dispatch(topic, &question.payload)
                }
                Err(_) => refuse(unavailable("a node has too many questions to answer")),
            };
            let nats = self.nats.clone();
            workers.spawn(async move {
                let mut body = (&mut answer).await;
                if let Err(refusal) = nats.check_size(body.len()) {
                    body = reply::<()>(Err(refusal));
                }
                // The asker's patience runs out if this is lost.
                _ = nats.client.publish(inbox, body.into()).await;
                drop(place);
            });
        }
    }
}

fn reply<A: Serialize>(outcome: Result<A, Refusal>) -> Vec<u8> {
    serde_json::to_vec(&outcome.map_or_else(Reply::Refusal, Reply::Answer)).unwrap_or_default()
}

fn refuse(refusal: Refusal) -> BoxFuture<'static, Vec<u8>> {
    std::future::ready(reply::<()>(Err(refusal))).boxed()
}
