//! The channels and wildcards of which the broker holds something: subscribers, a retained value or
//! history. A channel that has none of these has no existence between its messages.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::ranking::Ranking;
use crate::{broker::Holding, core::Core};

#[derive(Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Record {
    name: String,
    is_wildcard: bool,
    subscribers: usize,
    retained: usize,
    history: usize,
}

/// `search` is any part of a name, in either letter case.
pub fn list(core: &Core, search: &str, after: Option<&str>, limit: usize) -> Vec<Value> {
    let has_search = |name: &str| {
        let is_search = |part: &[u8]| part.eq_ignore_ascii_case(search.as_bytes());
        search.is_empty() || name.as_bytes().windows(search.len()).any(is_search)
    };
    let mut ranking = Ranking::new(limit);
    core.broker.survey(&mut |name, holding| {
        if Some(name) > after
            && has_search(name)
            && let Some(record) = ranking.offer(name, Record::default)
        {
            match holding {
                Holding::Subscribers(count) => record.subscribers += count,
                Holding::WildSubscribers(count) => {
                    record.subscribers += count;
                    record.is_wildcard = true;
                }
                Holding::Retained(count) => record.retained = count,
                Holding::History(count) => record.history = count,
            }
        }
    });
    ranking.into_entries().map(|(name, record)| json!(Record { name, ..record })).collect()
}

/// Makes one record of each channel's on several nodes, and sorts them by name.
pub fn join_channels(records: Vec<Value>) -> Vec<Value> {
    let mut joined = BTreeMap::<String, Record>::new();
    for part in records.into_iter().flat_map(serde_json::from_value::<Record>) {
        let whole = joined.entry(part.name).or_default();
        whole.is_wildcard |= part.is_wildcard;
        whole.subscribers += part.subscribers;
        // Nodes keep copies of these.
        whole.retained = whole.retained.max(part.retained);
        whole.history = whole.history.max(part.history);
    }
    joined.into_iter().map(|(name, record)| json!(Record { name, ..record })).collect()
}
