//! One JetStream stream. It is read without consumers, so a reader has no state in NATS to lose.

mod appending;
mod format;
mod reading;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

pub use appending::Terms;
use async_nats::jetstream::{
    ErrorCode,
    response::Response,
    stream::{self, DiscardPolicy, RawMessage, Republish, StorageType},
};
pub use format::check_format;
pub use reading::Record;
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::json;
use wirehub_protocols::Refusal;

use super::{Nats, nats::REQUEST_PATIENCE, unavailable};

/// JetStream takes up to 9 s to elect a leader, and a write waits that out.
pub const WRITE_PATIENCE: Duration = Duration::from_secs(12);
/// But not for a NATS that has been away for this long.
const RECONNECT_PATIENCE: Duration = Duration::from_secs(1);

pub struct Log {
    nats: Arc<Nats>,
    shape: Shape,
    adjust: Box<dyn Fn(&mut stream::Config) + Send + Sync>,
    stream: String,
    /// What its subjects start with, the dot included. A key is the rest.
    prefix: String,
    /// When it was last made sure of.
    made: tokio::sync::Mutex<Option<Instant>>,
}

#[derive(Default)]
pub struct Shape {
    /// One plain word, which names the stream and starts its subjects.
    pub kind: &'static str,
    pub is_in_memory: bool,
    /// A key keeps only its last record.
    pub keeps_last_only: bool,
    pub max_age: Option<Duration>,
    /// Each record also goes out, in order, on [`Log::live_subject`].
    pub is_live: bool,
}

/// Repeats a read through an election, as [`Log::append`] does a write.
pub async fn patiently<T, F>(nats: &Nats, mut read: impl FnMut() -> F) -> Result<T, Refusal>
where
    F: Future<Output = Result<T, Refusal>>,
{
    let started = Instant::now();
    let mut connected_at = started;
    loop {
        let outcome = read().await;
        if nats.is_connected() {
            connected_at = Instant::now();
        }
        if outcome.is_ok()
            || started.elapsed() > WRITE_PATIENCE
            || connected_at.elapsed() > RECONNECT_PATIENCE
        {
            return outcome;
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}

impl Log {
    pub fn new(nats: &Arc<Nats>, shape: Shape) -> Self {
        let stream = nats.stream_name(shape.kind);
        let prefix = nats.subject(format_args!("{}.", shape.kind));
        Self {
            nats: nats.clone(),
            shape,
            adjust: Box::new(|_| {}),
            stream,
            prefix,
            made: Default::default(),
        }
    }

    /// For a stream that needs what a [`Shape`] cannot say.
    pub fn adjusted(self, adjust: impl Fn(&mut stream::Config) + Send + Sync + 'static) -> Self {
        Self { adjust: Box::new(adjust), ..self }
    }

    pub fn stream(&self) -> &str {
        &self.stream
    }

    /// The subject that stores `key`, which is subject tokens, and in a filter may have wildcards.
    pub fn subject(&self, key: &str) -> String {
        format!("{}{key}", self.prefix)
    }

    pub fn live_subject(&self, key: &str) -> String {
        self.nats.subject(format_args!("live.{}.{key}", self.shape.kind))
    }

    /// Deletes the records that match `filter`: those before the sequence `below`, or all.
    pub async fn purge(&self, filter: &str, below: Option<u64>) -> Result<(), Refusal> {
        // To NATS these two mean no bound at all.
        if matches!(below, Some(0 | 1)) {
            return Ok(());
        }
        let question = json!({ "filter": self.subject(filter), "seq": below.unwrap_or(0) });
        self.api::<serde::de::IgnoredAny>("STREAM.PURGE", question).await.map(drop)
    }

    /// The stream's size and its last sequence, as the leader has them.
    pub async fn state(&self) -> Result<stream::State, Refusal> {
        Ok(self.info().await?.state)
    }

    pub async fn info(&self) -> Result<stream::Info, Refusal> {
        self.api("STREAM.INFO", json!({})).await?.ok_or_else(|| self.silent())
    }

    /// Makes the stream, unless it is there. One that an operator has changed is left as it is.
    pub async fn make(&self) -> Result<(), Refusal> {
        let mut made = self.made.lock().await;
        if made.is_some_and(|at| at.elapsed() < Duration::from_secs(1)) {
            return Ok(());
        }
        self.nats.check()?;
        let client = &self.nats.client;
        if client.try_server_info().is_some() && !client.is_server_compatible(2, 11, 0) {
            return Err(unavailable("NATS must be version 2.11 or later"));
        }
        let mut config = self.config();
        (self.adjust)(&mut config);
        let outcome = self.nats.jetstream.get_or_create_stream(config).await;
        *made = Some(Instant::now());
        outcome.map(drop).map_err(|error| {
            unavailable(format_args!("JetStream cannot make the stream {}: {error}", self.stream))
        })
    }

    fn config(&self) -> stream::Config {
        let Shape { is_in_memory, keeps_last_only, max_age, is_live, .. } = self.shape;
        let duplicate_window = (WRITE_PATIENCE * 2).min(max_age.unwrap_or(Duration::MAX));
        stream::Config {
            name: self.stream.clone(),
            subjects: vec![self.subject(">")],
            storage: if is_in_memory { StorageType::Memory } else { StorageType::File },
            num_replicas: self.nats.replicas(),
            max_messages_per_subject: if keeps_last_only { 1 } else { -1 },
            max_age: max_age.unwrap_or_default(),
            discard: DiscardPolicy::Old,
            duplicate_window,
            metadata: format::metadata(),
            allow_direct: true,
            allow_message_ttl: true,
            republish: is_live.then(|| Republish {
                source: self.subject(">"),
                destination: self.live_subject(">"),
                headers_only: false,
            }),
            ..Default::default()
        }
    }

    async fn get(&self, question: serde_json::Value) -> Result<Option<RawMessage>, Refusal> {
        #[derive(Deserialize)]
        struct Found {
            message: RawMessage,
        }
        Ok(self.api::<Found>("STREAM.MSG.GET", question).await?.map(|found| found.message))
    }

    /// `None` if the stream has no such message. A missing stream is made first.
    async fn api<A: DeserializeOwned>(
        &self,
        verb: &str,
        question: serde_json::Value,
    ) -> Result<Option<A>, Refusal> {
        let mut has_made = false;
        loop {
            self.nats.check()?;
            let asking = self.nats.jetstream.request(format!("{verb}.{}", self.stream), &question);
            let reply = tokio::time::timeout(REQUEST_PATIENCE, asking).await;
            let reply = reply.map_err(|_| self.silent())?.map_err(|error| {
                unavailable(format_args!("JetStream does not answer; is it enabled? ({error})"))
            })?;
            match reply {
                Response::Ok(answer) => return Ok(Some(answer)),
                Response::Err { error } => match error.error_code() {
                    ErrorCode::NO_MESSAGE_FOUND => return Ok(None),
                    ErrorCode::STREAM_NOT_FOUND if !has_made => self.make().await?,
                    _ => return Err(unavailable(format_args!("JetStream refuses: {error}"))),
                },
            }
            has_made = true;
        }
    }

    fn silent(&self) -> Refusal {
        unavailable(format_args!("JetStream does not answer for the stream {}", self.stream))
    }
}
