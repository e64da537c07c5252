//! A table's updates, as Dataset frames.

use std::{
    hash::{Hash, Hasher},
    sync::Arc,
};

use serde_json::json;

use super::Joined;
use crate::{
    Encoded, Encoder, FrameKind, Message,
    tables::{Format, Row, Style, Table, Update, UpdateKind, UpdateMode},
};

static PLAIN: Style = Style::PLAIN;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct RowEncoder {
    pub table: Arc<Table>,
    pub is_plain: bool,
    pub joined: Joined,
    /// The connection looks at each change itself.
    pub is_personal: bool,
}

impl Encoder for RowEncoder {
    fn encode(&self, message: &Message, out: &mut Vec<u8>) -> Encoded {
        let Some(update) = Update::of(message) else { return Encoded::Skip };
        match update.kind {
            UpdateKind::Snapshot | UpdateKind::Ready => Encoded::Personal,
            kind if kind != UpdateKind::Row && self.is_personal => Encoded::Personal,
            _ if self.write_row(&update, out) => Encoded::Frame(FrameKind::Text),
            _ => Encoded::Skip,
        }
    }

    /// A connection has one of these at a time, and what was queued for the last still counts.
    fn merge(&self, _other: &Self) -> Option<Self> {
        Some(self.clone())
    }
}

impl Hash for RowEncoder {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (&self.table.channel, self.is_plain, self.joined, self.is_personal).hash(state);
    }
}

impl RowEncoder {
    pub fn style(&self) -> &Style {
        if self.is_plain { &PLAIN } else { &self.table.style }
    }

    /// Writes the frame for a row or a change, and returns whether this client gets one.
    pub fn write_row(&self, update: &Update<'_>, out: &mut Vec<u8>) -> bool {
        let (Some(feed), Some(row)) = (self.joined.feed_for(update.kind), update.row) else {
            return false;
        };
        out.extend_from_slice(br#"{"jsonrpc":"2.0","result":{"method":"sgc@dataset","channel":""#);
        out.extend_from_slice(feed.name().as_bytes());
        out.extend_from_slice(br#"","dataset":"#);

        let (Style { format, update_mode, .. }, schema) = (self.style(), &self.table.schema);
        let is_whole =
            *update_mode != UpdateMode::ChangedFields || update.kind != UpdateKind::Update;
        let is_wanted = |place| {
            is_whole
                || schema.key().contains(&place)
                || update.changed.iter().any(|name| *name.0 == *schema.fields()[place].name)
        };
        if is_whole && *format == Format::PLAIN {
            out.extend_from_slice(row.get().as_bytes());
        } else if Row::respell(schema, row.get(), format, is_wanted, out).is_err() {
            return false;
        }
        out.extend_from_slice(b"}}");
        true
    }

    /// The `result` that opens or closes a snapshot.
    pub fn marker(&self, update: &Update<'_>) -> String {
        let (name, count) = (json!(self.table.name), update.count);
        let method = r#""method":"sgc@dataset@req@records"#;
        if update.kind == UpdateKind::Ready {
            return format!(r#"{{{method}@end","dataset_name":{name}}}"#);
        }
        let base64 =
            if self.style().format.encode_base64 { r#","dataset_encode_base64":true"# } else { "" };
        format!(
            r#"{{{method}@start","dataset_name":{name},"dataset_recordcount":{count}{base64}}}"#
        )
    }

    /// The `result` that lists the fields. Native clients read each entry by position.
    pub fn metadata(&self) -> String {
        let schema = &self.table.schema;
        let entries = schema.fields().iter().enumerate().map(|(place, field)| {
            format!(
                r#"{{"fieldname":{},"datatype":{},"datasize":{},"keyfield":{}}}"#,
                json!(field.name),
                json!(field.kind),
                field.size.unwrap_or(0),
                schema.key().contains(&place)
            )
        });
        let entries = entries.collect::<Vec<_>>().join(",");
        format!(r#"{{"method":"sgc@metadata","metadata":[{entries}]}}"#)
    }
}
