//! Questions from one node to another, as JSON over core NATS.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use async_nats::{HeaderMap, Request, RequestErrorKind};
use bytes::Bytes;
use futures_util::{FutureExt, StreamExt, future::BoxFuture};
use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use tokio::{runtime::Handle, sync::Semaphore};
use wirehub_protocols::Refusal;

use super::{Nats, NodeId, parcels::Parcels, unavailable};

const MAX_UNANSWERED: usize = 65_536;
/// A node that has not been heard for this long is not waited for.
const SILENCE: Duration = Duration::from_millis(2500);
/// The patience for a question that a healthy node answers at once.
pub const PROMPTLY: Duration = Duration::from_secs(3);

/// The header that names the parcel of which a message is a piece.
const PARCEL: &str = "Parcel";
/// The topic of all but a parcel's last piece.
const PIECE: &str = "piece";

pub struct Calls {
    id: NodeId,
    nats: Arc<Nats>,
    handlers: RwLock<HashMap<&'static str, Handler>>,
    heard: Mutex<HashMap<NodeId, Instant>>,
    parcels: Parcels,
}

type Handler = Arc<dyn Fn(&[u8]) -> BoxFuture<'static, Vec<u8>> + Send + Sync>;

#[derive(Serialize, Deserialize)]
#[serde(remote = "Refusal")]
pub(super) enum RefusalAsJson {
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
        let (handlers, heard, parcels) = Default::default();
        let calls = Arc::new(Self { id, nats: nats.clone(), handlers, heard, parcels });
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
            let asking = async {
                let (headers, rest) = self.send_ahead(node, body.into()).await?;
                self.whole(&self.request(node, topic, headers, rest).await?)
            };
            (tokio::time::timeout(patience, asking).await)
                .map_err(|_| unavailable(format_args!("node {node} did not answer in time")))??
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
        headers: HeaderMap,
        body: Bytes,
    ) -> Result<async_nats::Message, Refusal> {
        self.nats.check()?;
        let subject = self.nats.subject(format_args!("call.{node}.{}.{topic}", self.id.0));
        let request = Request::new().headers(headers).payload(body).timeout(None);
        self.nats.client.send_request(subject, request).await.map_err(|error| match error.kind() {
            RequestErrorKind::NoResponders => unavailable(format_args!("node {node} has gone")),
            _ => unavailable(error),
        })
    }

    /// Gives `node` as much of `body` as leaves one message's worth, and returns that message.
    async fn send_ahead(
        &self,
        node: NodeId,
        mut body: Bytes,
    ) -> Result<(HeaderMap, Bytes), Refusal> {
        let (mut headers, limit) = (HeaderMap::new(), self.nats.max_payload());
        if body.len() > limit {
            headers.insert(PARCEL, rand::random::<u128>().to_string());
        }
        while body.len() > limit {
            let sending = self.request(node, PIECE, headers.clone(), body.split_to(limit));
            let reply = tokio::time::timeout(PROMPTLY, sending).await.map_err(unavailable)??;
            if !reply.payload.is_empty() {
                return Err(unavailable(format_args!("node {node} has too much on its way to it")));
            }
        }
        Ok((headers, body))
    }

    /// The body of `message`, with any pieces that went ahead.
    fn whole(&self, message: &async_nats::Message) -> Result<Bytes, Refusal> {
        let Some(id) = parcel_of(message) else { return Ok(message.payload.clone()) };
        let body = self.parcels.complete(id, &message.payload);
        body.map(Bytes::from).ok_or_else(|| unavailable("a large message came too slowly"))
    }

    fn dispatch(&self, topic: &str, body: &[u8]) -> BoxFuture<'static, Vec<u8>> {
        let handler = self.handlers.read().get(topic).cloned();
        match handler {
            Some(handler) => handler(body),
            None => refuse(unavailable(format_args!("node {} does not serve {topic}", self.id))),
        }
    }

    async fn serve(self: Arc<Self>, workers: Handle) {
        let subject = self.nats.subject(format_args!("call.{}.*.*", self.id));
        let Ok(mut questions) = self.nats.client.subscribe(subject).await else { return };
        let room = Arc::new(Semaphore::new(MAX_UNANSWERED));
        while let Some(question) = questions.next().await {
            let mut tokens = question.subject.rsplit('.');
            let (topic, asker) = (tokens.next(), tokens.next().and_then(|id| id.parse().ok()));
            let (Some(inbox), Some(topic), Some(asker)) = (question.reply.clone(), topic, asker)
            else {
                continue;
            };
            let place = room.clone().try_acquire_owned();
            let answer = match parcel_of(&question) {
                Some(id) if topic == PIECE => {
                    let has_room = self.parcels.add(id, &question.payload);
                    std::future::ready(if has_room { Vec::new() } else { b"full".into() }).boxed()
                }
                _ if place.is_err() => {
                    refuse(unavailable("a node has too many questions to answer"))
                }
                _ => {
                    let _tasks_go_to = workers.enter();
                    self.whole(&question).map_or_else(refuse, |body| self.dispatch(topic, &body))
                }
            };
            let calls = self.clone();
            workers.spawn(async move {
                let sent = calls.send_ahead(NodeId(asker), answer.await.into()).await;
                let (headers, body) = sent
                    .unwrap_or_else(|refusal| (HeaderMap::new(), reply::<()>(Err(refusal)).into()));
                // The asker's patience runs out if this is lost.
                _ = calls.nats.client.publish_with_headers(inbox, headers, body).await;
                drop(place);
            });
        }
    }
}

fn parcel_of(message: &async_nats::Message) -> Option<&str> {
    Some(message.headers.as_ref()?.get(PARCEL)?.as_str())
}

fn reply<A: Serialize>(outcome: Result<A, Refusal>) -> Vec<u8> {
    serde_json::to_vec(&outcome.map_or_else(Reply::Refusal, Reply::Answer)).unwrap_or_default()
}

fn refuse(refusal: Refusal) -> BoxFuture<'static, Vec<u8>> {
    std::future::ready(reply::<()>(Err(refusal))).boxed()
}
