//! The messages on a table's channel, which every protocol can follow.

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::{Row, Table};
use crate::{
    Message,
    json::{Text, write_name},
};

/// One of them, read back.
#[derive(Debug, Deserialize)]
pub struct Update<'a> {
    #[serde(rename = "type")]
    pub(crate) kind: UpdateKind,
    #[serde(default)]
    pub(crate) count: usize,
    #[serde(borrow)]
    pub(crate) row: Option<&'a RawValue>,
    #[serde(default)]
    pub(crate) changed: Vec<Text<'a>>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum UpdateKind {
    /// Forget every row: the table's rows follow, and then `Ready`.
    Snapshot,
    Row,
    Ready,
    Insert,
    Update,
    Delete,
}

impl<'a> Update<'a> {
    pub(crate) fn of(message: &'a Message) -> Option<Self> {
        serde_json::from_slice(&message.payload).ok()
    }

    /// Opens a snapshot of `count` rows, as they are after the change numbered `seq`.
    pub fn snapshot(table: &Table, seq: u64, count: usize) -> Message {
        let mut members = table.schema.describe();
        members["type"] = "snapshot".into();
        (members["seq"], members["count"]) = (seq.into(), count.into());
        Message::json(table.channel.clone(), members.to_string())
    }

    pub fn row(table: &Table, row: &Row) -> Message {
        Message::json(
            table.channel.clone(),
            [r#"{"type":"row","row":"#, row.as_str(), "}"].concat(),
        )
    }

    pub fn ready(table: &Table, seq: u64) -> Message {
        Message::json(table.channel.clone(), format!(r#"{{"type":"ready","seq":{seq}}}"#))
    }

    /// `row` is whole, and for a deletion the row as it was. `changed` are places of fields.
    pub fn change(
        table: &Table,
        kind: UpdateKind,
        seq: u64,
        row: &Row,
        changed: &[usize],
    ) -> Message {
        let (name, row) = (serde_json::json!(kind), row.as_str());
        let mut json = format!(r#"{{"type":{name},"seq":{seq},"row":{row}"#).into_bytes();
        if kind == UpdateKind::Update {
            let names = changed.iter().map(|&place| &*table.schema.fields()[place].name);
            write_name("changed", &mut json);
            json.extend(serde_json::Value::from_iter(names).to_string().bytes());
        }
        json.push(b'}');
        Message::json(table.channel.clone(), json)
    }
}
