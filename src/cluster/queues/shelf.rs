//! A queue's subjects in JetStream: its messages, and the parts of what is too large for one record.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use async_nats::{HeaderMap, header, jetstream::response::Response};
use aws_lc_rs::digest::{SHA256, digest};
use bytes::Bytes;
use futures_util::future::{join_all, try_join_all};
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::{Value, json};
use wirehub_protocols::Refusal;

use super::{Queues, collecting::Parcel};
use crate::{
    broker::queues::{Kind, records},
    cluster::{
        log::{Log, Record, Terms, WRITE_PATIENCE},
        unavailable,
    },
    store::record::{Fields, Reader, RecordError},
};

/// The topic of a queue's messages.
pub const MESSAGES: &str = "in";
/// How many records all of a node's queues have on their way at once. A large one counts as several.
pub const RECORDS_IN_FLIGHT: usize = 2048;
const BYTES_A_RECORD: usize = 16 << 10;
const BURST_RECORDS: usize = 256;
const RETRY_EVERY: Duration = Duration::from_millis(100);

#[derive(Clone, Copy)]
pub struct Shelf<'a> {
    queues: &'a Queues,
    pub log: &'a Log,
    pub id: u64,
}

/// Names the parts of one large value.
#[derive(Clone, Copy)]
pub struct Parts(u64);

/// What [`Shelf::pack`] makes.
pub enum Packed<'a> {
    Whole(&'a [u8]),
    /// How many there are, and their name.
    InParts(u64, Parts),
}

impl Queues {
    pub(super) fn shelf(&self, kind: Kind, id: u64) -> Shelf<'_> {
        let log = if kind == Kind::Session { &self.sessions } else { &self.jobs };
        Shelf { queues: self, log, id }
    }

    /// Asks JetStream's API once.
    pub(super) async fn ask_jetstream<A: DeserializeOwned>(
        &self,
        verb: &str,
        question: &Value,
    ) -> Result<Response<A>, Refusal> {
        self.nats.check()?;
        // Some verbs refuse any body, even `null`.
        let body = if question.is_null() { String::new() } else { question.to_string() };
        let answer = self.nats.client.request(format!("$JS.API.{verb}"), body.into()).await;
        serde_json::from_slice(&answer.map_err(unavailable)?.payload).map_err(unavailable)
    }

    /// Tries again through an election, but not while NATS is plainly away.
    pub(super) async fn persist<T, F: Future<Output = Result<T, Refusal>>>(
        &self,
        mut attempt: impl FnMut() -> F,
    ) -> Result<T, Refusal> {
        let (started, mut failures_while_away) = (Instant::now(), 0);
        loop {
            let outcome = attempt().await;
            failures_while_away += u32::from(!self.nats.is_connected());
            if outcome.is_ok() || failures_while_away > 10 || started.elapsed() > WRITE_PATIENCE {
                return outcome;
            }
            tokio::time::sleep(RETRY_EVERY).await;
        }
    }
}

impl Shelf<'_> {
    pub fn key(self, topic: &str) -> String {
        format!("{:x}.{topic}", self.id)
    }

    /// Stores messages in order, and returns the last sequence.
    pub async fn append(self, mut copies: &[&Parcel]) -> Result<u64, Refusal> {
        let weight = |copy: &Parcel| 1 + copy.entry.bytes as usize / BYTES_A_RECORD;
        let mut last = 0;
        while !copies.is_empty() {
            let mut total = 0;
            let fits = |copy: &&&Parcel| {
                total += weight(copy);
                total <= BURST_RECORDS
            };
            let (burst, rest) = copies.split_at(copies.iter().take_while(fits).count().max(1));
            let places = total.min(BURST_RECORDS) as u32;
            let _room = self.queues.in_flight.acquire_many(places).await.map_err(unavailable)?;
            let mut records = Vec::with_capacity(burst.len());
            for Parcel { entry, id } in burst {
                let (record, _) = self.pack(&records::entry_value(entry)).await?;
                records.push((id ^ u128::from(self.id), record));
            }
            last = last.max(self.append_burst(records).await?);
            copies = rest;
        }
        Ok(last)
    }

    /// The records from the sequence `from` on: some, unless the leader has none either.
    pub async fn read(self, topic: &str, from: u64, count: usize) -> Result<Vec<Record>, Refusal> {
        let key = self.key(topic);
        let mut records = self.log.read(&key, from, count).await.unwrap_or_default();
        if records.is_empty() {
            records.extend(self.log.next(&key, from).await?);
        }
        Ok(records)
    }

    pub async fn read_patiently(self, topic: &str, from: u64) -> Result<Vec<Record>, Refusal> {
        self.queues.persist(|| self.read(topic, from, BURST_RECORDS)).await
    }

    /// How many messages it has, those with consumers included.
    pub async fn count(self) -> Result<u64, Refusal> {
        #[derive(Deserialize)]
        struct Info {
            state: State,
        }
        #[derive(Deserialize)]
        struct State {
            #[serde(default)]
            subjects: HashMap<String, u64>,
        }
        let verb = format!("STREAM.INFO.{}", self.log.stream());
        let question = json!({ "subjects_filter": self.log.subject(&self.key(MESSAGES)) });
        let count = || async {
            match self.queues.ask_jetstream::<Info>(&verb, &question).await? {
                Response::Ok(info) => Ok(info.state.subjects.values().sum()),
                Response::Err { error } if error.code() == 404 => Ok(0),
                Response::Err { error } => Err(unavailable(error)),
            }
        };
        self.queues.persist(count).await
    }

    /// A record that holds `value`, or names its parts.
    pub async fn pack(self, value: &[u8]) -> Result<(Bytes, Option<Parts>), Refusal> {
        if value.len() + 16 <= self.queues.nats.max_payload() {
            return Ok((Fields::value().number(0).bytes(value).done().into(), None));
        }
        let (parts, chunks) = (Parts(rand::random()), value.chunks(self.queues.nats.max_payload()));
        let record = Fields::value().number(chunks.len() as u64).number(parts.0);
        for (place, chunk) in chunks.enumerate() {
            let key = self.part_key(parts, place);
            self.log.append(&key, Bytes::copy_from_slice(chunk), Terms::default()).await?;
        }
        Ok((record.done().into(), Some(parts)))
    }

    pub async fn unpack(self, record: &Bytes) -> Result<(Bytes, Option<Parts>), Refusal> {
        let (count, parts) = match Packed::read(record).map_err(unreadable)? {
            Packed::Whole(value) => return Ok((record.slice_ref(value), None)),
            Packed::InParts(count, parts) => (count, parts),
        };
        let mut value = Vec::new();
        for place in 0..count {
            let key = self.part_key(parts, place);
            let part = self.queues.persist(|| self.log.last(&key)).await?;
            value.extend_from_slice(&part.ok_or(RecordError::Damaged).map_err(unreadable)?.payload);
        }
        Ok((value.into(), Some(parts)))
    }

    /// Any that a failure leaves go with their queue.
    pub async fn discard(self, all: Vec<Parts>) {
        let keys: Vec<_> = all.into_iter().map(|parts| self.part_key(parts, "*")).collect();
        _ = try_join_all(keys.iter().map(|key| self.log.purge(key, None))).await;
    }

    pub async fn clear(self) -> Result<(), Refusal> {
        self.log.purge(&self.key(">"), None).await
    }

    /// All go out at once and in order. After a failure the first goes alone, until JetStream is back.
    async fn append_burst(self, mut records: Vec<(u128, Bytes)>) -> Result<u64, Refusal> {
        let (key, mut last) = (self.key(MESSAGES), 0);
        loop {
            if records.len() > 1 {
                let mut outcomes = self.offer(&key, &records).await.into_iter();
                records.retain(|_| {
                    let sequence = outcomes.next().flatten();
                    last = last.max(sequence.unwrap_or(0));
                    sequence.is_none()
                });
            }
            if records.is_empty() {
                return Ok(last);
            }
            let (id, record) = records.remove(0);
            let stored = self.log.append_as(id, &key, record, Terms::default());
            last = last.max(stored.await?.unwrap_or(0));
        }
    }

    /// One attempt each. Returns the sequences of those that are stored.
    async fn offer(self, key: &str, records: &[(u128, Bytes)]) -> Vec<Option<u64>> {
        let (nats, mut answers) = (&self.queues.nats, Vec::new());
        let losses = nats.losses();
        for (id, record) in records {
            // The rest would go out on the next connection, and overtake what this one has lost.
            if !nats.is_connected() || nats.losses() != losses {
                break;
            }
            let mut headers = HeaderMap::new();
            headers.insert(header::NATS_MESSAGE_ID, format!("{id:032x}"));
            let sent =
                nats.jetstream.publish_with_headers(self.log.subject(key), headers, record.clone());
            let Ok(answer) = sent.await else { break };
            answers.push(async { answer.await.ok().map(|answer| answer.sequence) });
        }
        join_all(answers).await
    }

    fn part_key(self, parts: Parts, place: impl std::fmt::Display) -> String {
        self.key(&format!("part.{:x}.{place}", parts.0))
    }
}

impl<'a> Packed<'a> {
    pub fn read(record: &'a [u8]) -> Result<Self, RecordError> {
        let mut fields = Reader::value(record)?;
        Ok(match fields.number()? {
            0 => Self::Whole(fields.bytes()?),
            count => Self::InParts(count, Parts(fields.number()?)),
        })
    }
}

/// An id that is the same wherever it is made from the same `fields`.
pub fn digest_of(fields: Fields) -> u128 {
    let hash = digest(&SHA256, fields.as_bytes());
    u128::from_be_bytes(*hash.as_ref().first_chunk().expect("SHA-256 gives 32 bytes"))
}

pub fn unreadable(error: RecordError) -> Refusal {
    tracing::error!(%error, "cannot read a queue in JetStream");
    Refusal::Unavailable(format!("cannot read a queue: {error}"))
}
