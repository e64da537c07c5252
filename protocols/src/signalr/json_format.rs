//! Hub messages as JSON objects, each followed by a record separator.

use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;

use super::wire::{Found, Incoming, Invocation, Outgoing, Value, kind};
use crate::{
    CloseReason,
    json::{self, Data, Text},
};

pub const SEPARATOR: u8 = 0x1e;

pub fn find(input: &[u8], searched: usize, limit: usize) -> Result<Option<Found>, CloseReason> {
    let length = memchr::memchr(SEPARATOR, &input[searched..]).map(|at| searched + at);
    if length.unwrap_or(input.len()) > limit {
        return Err(CloseReason::TooLarge { limit });
    }
    Ok(length.map(|length| Found { body: 0..length, end: length + 1 }))
}

pub fn read(body: &[u8]) -> Result<Incoming<'_>, String> {
    let fields: Fields<'_> = read_object(body)?;
    let id = fields.invocation_id.map(|Text(id)| id);
    let sequence_id = || required(fields.sequence_id, "sequenceId");
    Ok(match u8::try_from(fields.r#type) {
        Ok(kind @ (kind::INVOCATION | kind::STREAM_INVOCATION)) => {
            let wants_stream = kind == kind::STREAM_INVOCATION;
            let arguments = required(fields.arguments, "arguments")?;
            Incoming::Invocation(Invocation {
                id: if wants_stream { Some(required(id, "invocationId")?) } else { id },
                target: required(fields.target, "target")?.0,
                arguments: arguments.into_iter().map(Value::Json).collect(),
                stream_ids: fields.stream_ids.into_iter().flatten().map(|Text(id)| id).collect(),
                wants_stream,
            })
        }
        Ok(kind::STREAM_ITEM) => Incoming::StreamItem {
            id: required(id, "invocationId")?,
            item: Value::Json(required(fields.item, "item")?),
        },
        Ok(kind::COMPLETION) => Incoming::Completion {
            id: required(id, "invocationId")?,
            error: fields.error.map(|Text(error)| error),
        },
        Ok(kind::CANCEL_INVOCATION) => Incoming::Cancel { id: required(id, "invocationId")? },
        Ok(kind::PING) => Incoming::Ping,
        Ok(kind::CLOSE) => Incoming::Close,
        Ok(kind::ACK) => Incoming::Ack(sequence_id()?),
        Ok(kind::SEQUENCE) => Incoming::Sequence(sequence_id()?),
        _ => Incoming::Unknown,
    })
}

pub fn read_object<'a, T: Deserialize<'a>>(body: &'a [u8]) -> Result<T, String> {
    // serde would also fill a struct from an array.
    if !body.trim_ascii_start().starts_with(b"{") {
        return Err("it is not a JSON object".into());
    }
    let text = simdutf8::basic::from_utf8(body).map_err(|_| "it is not UTF-8")?;
    serde_json::from_str(text).map_err(|error| error.to_string())
}

/// Absent fields are left out: the JavaScript client refuses them as `null`.
pub fn write(outgoing: &Outgoing<'_>, out: &mut Vec<u8>) {
    match *outgoing {
        Outgoing::Message(message) => {
            let data = Data::of(message);
            start(kind::INVOCATION, out);
            out.extend_from_slice(br#","target":"message","arguments":["#);
            json::write_string(message.channel.as_str(), out);
            out.push(b',');
            data.write(out);
            out.extend_from_slice(b",{");
            json::write_description(message, data, out);
            out.extend_from_slice(b"}]");
        }
        Outgoing::StreamItem { id, message } => {
            let data = Data::of(message);
            start(kind::STREAM_ITEM, out);
            write_id(id, out);
            if data.is_binary() {
                // The mark goes inside the item, which is all that clients show to an application.
                out.extend_from_slice(br#","item":{"encoding":"base64","data":"#);
                data.write(out);
                out.push(b'}');
            } else {
                out.extend_from_slice(br#","item":"#);
                data.write(out);
            }
        }
        Outgoing::Completion { id, ending } => {
            start(kind::COMPLETION, out);
            write_id(id, out);
            match ending {
                Ok(None) => {}
                Ok(Some(result)) => {
                    json::write_name("result", out);
                    out.extend_from_slice(result.get().as_bytes());
                }
                Err(error) => json::write_member("error", error, out),
            }
        }
        Outgoing::Ping => start(kind::PING, out),
        Outgoing::Close { error, allow_reconnect } => {
            start(kind::CLOSE, out);
            json::write_member("error", error, out);
            if allow_reconnect {
                out.extend_from_slice(br#","allowReconnect":true"#);
            }
        }
        Outgoing::Ack(number) => write_numbering(kind::ACK, number, out),
        Outgoing::Sequence(number) => write_numbering(kind::SEQUENCE, number, out),
    }
    out.extend_from_slice(&[b'}', SEPARATOR]);
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase", bound(deserialize = "'de: 'a"))]
struct Fields<'a> {
    r#type: i64,
    invocation_id: Option<Text<'a>>,
    target: Option<Text<'a>>,
    arguments: Option<Vec<&'a RawValue>>,
    stream_ids: Option<Vec<Text<'a>>>,
    #[serde(default, deserialize_with = "even_null")]
    item: Option<&'a RawValue>,
    error: Option<Text<'a>>,
    sequence_id: Option<u64>,
}

fn even_null<'de, D: Deserializer<'de>>(value: D) -> Result<Option<&'de RawValue>, D::Error> {
    Deserialize::deserialize(value).map(Some)
}

fn required<T>(field: Option<T>, name: &str) -> Result<T, String> {
    field.ok_or_else(|| format!("missing field `{name}`"))
}

fn start(kind: u8, out: &mut Vec<u8>) {
    out.extend_from_slice(br#"{"type":"#);
    out.push(b'0' + kind);
}

fn write_id(id: &str, out: &mut Vec<u8>) {
    out.extend_from_slice(br#","invocationId":"#);
    json::write_string(id, out);
}

fn write_numbering(kind: u8, number: u64, out: &mut Vec<u8>) {
    start(kind, out);
    json::write_name("sequenceId", out);
    out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
}
