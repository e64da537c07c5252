//! The last connections to have ended, and why.

use std::{collections::VecDeque, time::Instant};

use parking_lot::Mutex;
use serde_json::{Value, json};
use wirehub_protocols::CloseReason;

use super::connections::Who;
use crate::{client::Client, clock};

/// Of each kind.
const KEPT: usize = 100;
/// A reason may quote what the client sent.
const MAX_REASON_BYTES: usize = 500;

/// In two lists, so that a crowd that leaves does not push out the few that the hub has closed.
#[derive(Default)]
pub struct Closes {
    by_client: Mutex<VecDeque<Close>>,
    by_hub: Mutex<VecDeque<Close>>,
}

struct Close {
    who: Who,
    closed_at: u64,
    reason: Box<str>,
}

impl Closes {
    pub fn add(&self, client: &Client, opened: Instant, reason: &CloseReason) {
        let text = reason.to_string();
        let close = Close {
            who: Who::of(client, opened),
            closed_at: clock::unix_millis(),
            reason: text[..text.floor_char_boundary(MAX_REASON_BYTES)].into(),
        };
        let mut closes = if reason.is_departure() { &self.by_client } else { &self.by_hub }.lock();
        closes.truncate(KEPT - 1);
        closes.push_front(close);
    }

    pub fn list(&self) -> Vec<Value> {
        let mut records = Vec::new();
        for (by, closes) in [("client", &self.by_client), ("hub", &self.by_hub)] {
            records.extend(closes.lock().iter().map(|close| {
                let mut record = json!(close.who);
                record["closedAt"] = json!(close.closed_at);
                record["closedBy"] = json!(by);
                record["reason"] = json!(close.reason);
                record
            }));
        }
        records
    }
}
