//! A queue's dealer: the pull consumer in JetStream that deals its messages out.

use std::time::Duration;

use async_nats::jetstream::response::Response;
use serde::{Deserialize, de::IgnoredAny};
use serde_json::json;
use wirehub_protocols::Refusal;

use super::{Queue, Queues, shelf::MESSAGES};
use crate::cluster::unavailable;

/// For a message that nobody has vouched for.
const TAKEN_BACK_AFTER: Duration = Duration::from_secs(8);

/// How far a dealer has come, in messages.
#[derive(Deserialize)]
pub(super) struct Dealing {
    #[serde(rename = "num_pending")]
    pub undealt: u64,
    #[serde(rename = "num_ack_pending")]
    pub unsettled: u64,
}

impl Queues {
    pub(super) async fn delete_dealer(&self, id: u64) -> Result<(), Refusal> {
        let verb = format!("CONSUMER.DELETE.{}.{id:x}", self.jobs.stream());
        match self.ask_jetstream::<IgnoredAny>(&verb, &serde_json::Value::Null).await? {
            Response::Err { error } if error.code() != 404 => Err(unavailable(error)),
            _ => Ok(()),
        }
    }

    /// Makes JetStream's consumer for a queue, unless it is there.
    async fn make_dealer(&self, queue: &Queue, id: u64) -> Result<(), Refusal> {
        let (stream, shelf) = (self.jobs.stream(), self.shelf(queue.name.kind, id));
        let question = json!({
            "stream_name": stream,
            "config": {
                "durable_name": format!("{id:x}"),
                "filter_subject": self.jobs.subject(&shelf.key(MESSAGES)),
                "deliver_policy": "all",
                "ack_policy": "explicit",
                "ack_wait": TAKEN_BACK_AFTER.as_nanos() as u64,
                "max_ack_pending": -1,
                "max_waiting": 1 << 20,
            },
        });
        self.jobs.make().await?;
        match self
            .ask_jetstream::<IgnoredAny>(&format!("CONSUMER.CREATE.{stream}.{id:x}"), &question)
            .await?
        {
            Response::Ok(_) => Ok(()),
            Response::Err { error } => Err(unavailable(error)),
        }
    }

    /// `None` if JetStream has no consumer for the queue.
    pub(super) async fn dealing(&self, id: u64) -> Result<Option<Dealing>, Refusal> {
        let verb = format!("CONSUMER.INFO.{}.{id:x}", self.jobs.stream());
        match self.ask_jetstream(&verb, &serde_json::Value::Null).await? {
            Response::Ok(dealing) => Ok(Some(dealing)),
            Response::Err { error } if error.code() == 404 => Ok(None),
            Response::Err { error } => Err(unavailable(error)),
        }
    }

    pub(super) async fn ensure_dealer(&self, queue: &Queue, id: u64) -> Result<(), Refusal> {
        match self.dealing(id).await {
            Ok(Some(_)) => Ok(()),
            _ => self.make_dealer(queue, id).await,
        }
    }
}
