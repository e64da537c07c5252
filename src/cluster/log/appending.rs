//! Stores a record once, through elections and lost answers.

use std::time::{Duration, Instant};

use async_nats::{
    HeaderMap, Request, header,
    jetstream::{ErrorCode, publish::PublishAck, response::Response, stream::RawMessage},
};
use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::Bytes;
use serde_json::json;
use wirehub_protocols::Refusal;

use super::{Log, RECONNECT_PATIENCE, WRITE_PATIENCE};
use crate::cluster::{nats::REQUEST_PATIENCE, unavailable};

/// Another write to the subject, or this one's first attempt, is still being agreed on.
const WRITE_IN_PROGRESS: [ErrorCode; 2] = [ErrorCode(10164), ErrorCode(10158)];
/// How long a record may be in a write's way before it can be read.
const VISIBLE_WITHIN: Duration = Duration::from_secs(2);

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

impl Log {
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
        let (mut connected_at, mut attempts, mut unseen_since) = (started, 0, None);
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
                    Ok(Some((sequence, is_ours))) => return Ok(is_ours.then_some(sequence)),
                    // Taking it for another's would have the caller store this one twice.
                    Ok(None)
                        if unseen_since.get_or_insert_with(Instant::now).elapsed()
                            < VISIBLE_WITHIN =>
                    {
                        unavailable("an earlier write cannot be read yet")
                    }
                    Ok(None) => return Ok(None),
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

    /// The sequence of `key`'s record that follows `after`, and whether it has the message id `id`.
    async fn find(&self, key: &str, after: u64, id: &str) -> Result<Option<(u64, bool)>, Refusal> {
        let found =
            self.get(json!({ "seq": after + 1, "next_by_subj": self.subject(key) })).await?;
        let has_id = |message: &RawMessage| {
            let headers = BASE64_STANDARD.decode(message.headers.as_deref().unwrap_or_default());
            String::from_utf8_lossy(&headers.unwrap_or_default()).contains(id)
        };
        Ok(found.map(|message| (message.sequence, has_id(&message))))
    }
}
