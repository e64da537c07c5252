//! One JetStream stream. It is read without consumers, so a reader has no state in NATS to lose.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use async_nats::{
    HeaderMap, Request, StatusCode, header,
    jetstream::{
        ErrorCode,
        publish::PublishAck,
        response::Response,
        stream::{self, DiscardPolicy, RawMessage, Republish, StorageType},
    },
};
use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::Bytes;
use futures_util::StreamExt;
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::json;
use wirehub_protocols::Refusal;

use super::{Nats, nats::REQUEST_PATIENCE, unavailable};

/// JetStream takes up to 9 s to elect a leader, and a write waits that out.
pub const WRITE_PATIENCE: Duration = Duration::from_secs(12);
/// But not for a NATS that has been away for this long.
const RECONNECT_PATIENCE: Duration = Duration::from_secs(1);
const READ_BYTES: usize = 1024 * 1024;
/// Another write to the subject, or this one's first attempt, is still being agreed on.
const WRITE_IN_PROGRESS: [ErrorCode; 2] = [ErrorCode(10164), ErrorCode(10158)];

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

#[derive(Debug, Clone)]
pub struct Record {
    pub key: String,
    pub sequence: u64,
    pub payload: Bytes,
}

#[derive(Default, Clone, Copy)]
pub struct Terms {
    /// The sequence of the key's last record, or 0 for none. Otherwise nothing is stored.
    pub after: Option<u64>,
    /// The record is deleted after this.
    pub lifetime: Option<Duration>,
}

enum Attempt {
    Stored(u64),
    Conflict,
    Again(Refusal),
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

    /// Reads a message from [`Self::live_subject`], or from a direct get.
    pub fn record_in(&self, message: &async_nats::Message) -> Option<Record> {
        let header = |name| Some(message.headers.as_ref()?.get_last(name)?.as_str());
        Some(Record {
            key: header(header::NATS_SUBJECT)?.strip_prefix(&self.prefix)?.into(),
            sequence: header(header::NATS_SEQUENCE)?.parse().ok()?,
            payload: message.payload.clone(),
        })
    }

    /// Stores a record once, and returns its sequence, or `None` if `terms.after` did not hold.
    /// After an error it may yet be stored. Appends that overlap may be stored in either order.
    pub async fn append(
        &self,
        key: &str,
        payload: Bytes,
        terms: Terms,
    ) -> Result<Option<u64>, Refusal> {
        self.append_as(rand::random(), key, payload, terms).await
    }

    /// Like [`Self::append`]. Of records with the same `id`, only the first is stored.
    pub async fn append_as(
        &self,
        id: u128,
        key: &str,
        payload: Bytes,
        terms: Terms,
    ) -> Result<Option<u64>, Refusal> {
        self.nats.check_size(payload.len())?;
        let id = format!("{id:032x}");
        let mut headers = HeaderMap::new();
        headers.insert(header::NATS_MESSAGE_ID, id.as_str());
        if let Some(after) = terms.after {
            headers.insert(header::NATS_EXPECTED_LAST_SUBJECT_SEQUENCE, after.to_string());
        }
        if let Some(lifetime) = terms.lifetime {
            headers.insert(header::NATS_MESSAGE_TTL, lifetime.as_secs().max(1).to_string());
        }

        let started = Instant::now();
        let (mut connected_at, mut attempts) = (started, 0);
        loop {
            let attempt = match self.nats.check() {
                Ok(()) => {
                    attempts += 1;
                    let attempt = self.attempt(key, &headers, &payload).await?;
                    connected_at = Instant::now();
                    attempt
                }
                Err(away) if connected_at.elapsed() > RECONNECT_PATIENCE => return Err(away),
                Err(away) => Attempt::Again(away),
            };
            let cause = match attempt {
                Attempt::Stored(sequence) => return Ok(Some(sequence)),
                Attempt::Conflict if attempts == 1 => return Ok(None),
                // The record that is in the way may be an earlier attempt's.
                Attempt::Conflict => match self.find(key, terms.after.unwrap_or(0), &id).await {
                    Ok(sequence) => return Ok(sequence),
                    Err(cause) => cause,
                },
                Attempt::Again(cause) => cause,
            };
            if started.elapsed() > WRITE_PATIENCE {
                return Err(cause);
            }
            let pause = if self.nats.is_connected() { 2 << attempts.min(7) } else { 50 };
            tokio::time::sleep(Duration::from_millis(pause)).await;
        }
    }

    /// Up to `count` records, and about 1 MiB, that match `filter`, from the sequence `from` on. Any
    /// replica answers, so the newest may be missing: [`Self::next`] is the last word.
    pub async fn read(
        &self,
        filter: &str,
        from: u64,
        count: usize,
    ) -> Result<Vec<Record>, Refusal> {
        self.nats.check()?;
        let client = &self.nats.client;
        let question = json!({
            "seq": from.max(1),
            "next_by_subj": self.subject(filter),
            "batch": count,
            "max_bytes": READ_BYTES,
        });
        let (inbox, mut records) = (client.new_inbox(), Vec::<Record>::new());
        let reading = async {
            let mut answers = client.subscribe(inbox.clone()).await.map_err(unavailable)?;
            let subject = format!("$JS.API.DIRECT.GET.{}", self.stream);
            (client.publish_with_reply(subject, inbox, question.to_string().into()).await)
                .map_err(unavailable)?;
            while let Some(answer) = answers.next().await {
                match answer.status {
                    None | Some(StatusCode::OK) => {}
                    Some(status) if matches!(status.as_u16(), 204 | 404) => break,
                    Some(_) => return Err(self.silent()),
                }
                // Each names the one before it, which shows whether NATS has dropped one between.
                let previous = answer.headers.as_ref().and_then(|it| it.get("Nats-Last-Sequence"));
                let previous = previous.and_then(|it| it.as_str().parse().ok()).unwrap_or(0);
                if previous != records.last().map_or(0, |record| record.sequence) {
                    return Err(self.silent());
                }
                records.push(self.record_in(&answer).ok_or_else(|| self.silent())?);
            }
            Ok(())
        };
        let outcome = tokio::time::timeout(REQUEST_PATIENCE, reading).await;
        match outcome.unwrap_or_else(|_| Err(self.silent())) {
            Err(refusal) if records.is_empty() => Err(refusal),
            _ => Ok(records),
        }
    }

    /// The first record that matches `filter` from the sequence `from` on, as the leader has it.
    pub async fn next(&self, filter: &str, from: u64) -> Result<Option<Record>, Refusal> {
        let question = json!({ "seq": from.max(1), "next_by_subj": self.subject(filter) });
        self.get(question).await?.map(|message| self.decode(&message)).transpose()
    }

    /// The last record that matches `filter`, as the leader has it.
    pub async fn last(&self, filter: &str) -> Result<Option<Record>, Refusal> {
        let question = json!({ "last_by_subj": self.subject(filter) });
        self.get(question).await?.map(|message| self.decode(&message)).transpose()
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

    /// The keys that match `filter` and have records.
    pub async fn keys(&self, filter: &str) -> Result<Vec<String>, Refusal> {
        let mut keys = Vec::new();
        loop {
            let question = json!({ "subjects_filter": self.subject(filter), "offset": keys.len() });
            let page =
                self.api::<serde_json::Value>("STREAM.INFO", question).await?.unwrap_or_default();
            let subjects = page["state"]["subjects"].as_object().into_iter().flatten();
            let before = keys.len();
            keys.extend(subjects.map(|(it, _)| it.strip_prefix(&self.prefix).unwrap_or(it).into()));
            if keys.len() == before || Some(keys.len() as u64) >= page["total"].as_u64() {
                return Ok(keys);
            }
        }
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

    async fn attempt(
        &self,
        key: &str,
        headers: &HeaderMap,
        payload: &Bytes,
    ) -> Result<Attempt, Refusal> {
        let request = Request::new().headers(headers.clone()).payload(payload.clone());
        let sending = self.nats.client.send_request(self.subject(key), request);
        let Ok(Ok(reply)) = tokio::time::timeout(REQUEST_PATIENCE, sending).await else {
            return Ok(Attempt::Again(self.make().await.err().unwrap_or_else(|| self.silent())));
        };
        match serde_json::from_slice::<Response<PublishAck>>(&reply.payload).map_err(unavailable)? {
            Response::Ok(ack) => Ok(Attempt::Stored(ack.sequence)),
            Response::Err { error } => match error.error_code() {
                ErrorCode::STREAM_WRONG_LAST_SEQUENCE => Ok(Attempt::Conflict),
                code if WRITE_IN_PROGRESS.contains(&code) || error.code() == 429 => {
                    Ok(Attempt::Again(unavailable(error)))
                }
                ErrorCode::CLUSTER_NOT_AVAILABLE | ErrorCode::CLUSTER_NOT_LEADER => {
                    Ok(Attempt::Again(unavailable(error)))
                }
                _ => Err(unavailable(format_args!("JetStream refuses: {error}"))),
            },
        }
    }

    /// The sequence of `key`'s record that follows `after`, if it has the message id `id`.
    async fn find(&self, key: &str, after: u64, id: &str) -> Result<Option<u64>, Refusal> {
        let found =
            self.get(json!({ "seq": after + 1, "next_by_subj": self.subject(key) })).await?;
        let has_id = |message: &RawMessage| {
            let headers = BASE64_STANDARD.decode(message.headers.as_deref().unwrap_or_default());
            String::from_utf8_lossy(&headers.unwrap_or_default()).contains(id)
        };
        Ok(found.filter(has_id).map(|message| message.sequence))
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

    fn decode(&self, message: &RawMessage) -> Result<Record, Refusal> {
        Ok(Record {
            key: message.subject.strip_prefix(&self.prefix).unwrap_or_default().into(),
            sequence: message.sequence,
            payload: BASE64_STANDARD.decode(&message.payload).map_err(unavailable)?.into(),
        })
    }

    fn silent(&self) -> Refusal {
        unavailable(format_args!("JetStream does not answer for the stream {}", self.stream))
    }
}
