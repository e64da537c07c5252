//! Reads records: many from any replica, or one from the leader.

use async_nats::{StatusCode, header, jetstream::stream::RawMessage};
use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::Bytes;
use futures_util::StreamExt;
use serde_json::json;
use wirehub_protocols::Refusal;

use super::Log;
use crate::cluster::{nats::REQUEST_PATIENCE, unavailable};

const READ_BYTES: usize = 1024 * 1024;

#[derive(Debug, Clone)]
pub struct Record {
    pub key: String,
    pub sequence: u64,
    pub payload: Bytes,
}

impl Log {
    /// Reads a message from [`Self::live_subject`], or from a direct get.
    pub fn record_in(&self, message: &async_nats::Message) -> Option<Record> {
        let header = |name| Some(message.headers.as_ref()?.get_last(name)?.as_str());
        Some(Record {
            key: header(header::NATS_SUBJECT)?.strip_prefix(&self.prefix)?.into(),
            sequence: header(header::NATS_SEQUENCE)?.parse().ok()?,
            payload: message.payload.clone(),
        })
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

    fn decode(&self, message: &RawMessage) -> Result<Record, Refusal> {
        Ok(Record {
            key: message.subject.strip_prefix(&self.prefix).unwrap_or_default().into(),
            sequence: message.sequence,
            payload: BASE64_STANDARD.decode(&message.payload).map_err(unavailable)?.into(),
        })
    }
}
