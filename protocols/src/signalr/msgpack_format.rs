//! Hub messages as MessagePack arrays, each preceded by its length.

use std::borrow::Cow;

use rmpv::{ValueRef, decode};

use super::{
    transcode::{self, EMPTY_ARRAY, EMPTY_MAP, MAX_DEPTH, REFUSED_KEY, pack},
    wire::{Found, Incoming, Invocation, Outgoing, Value, kind},
};
use crate::{
    CloseReason, Message,
    json::{self, Data},
};

const MAX_LENGTH_BYTES: usize = 5;

/// What a Completion holds.
const ERROR: u8 = 1;
const NO_RESULT: u8 = 2;
const RESULT: u8 = 3;

/// A length has seven bits a byte, low bits first, and the top bit set on all bytes but the last.
pub fn find(input: &[u8], limit: usize) -> Result<Option<Found>, CloseReason> {
    let mut length = 0;
    for (index, byte) in input.iter().take(MAX_LENGTH_BYTES).enumerate() {
        length |= u64::from(byte & 0x7f) << (7 * index);
        if length > limit as u64 {
            return Err(CloseReason::TooLarge { limit });
        }
        if byte & 0x80 == 0 {
            let end = index + 1 + length as usize;
            return Ok((end <= input.len()).then_some(Found { body: index + 1..end, end }));
        }
    }
    if input.len() >= MAX_LENGTH_BYTES {
        return Err(CloseReason::violation("a MessagePack length has more than five bytes"));
    }
    Ok(None)
}

pub fn read(mut body: &[u8]) -> Result<Incoming<'_>, String> {
    // rmpv counts two for each level, and three for a string. A message adds two levels to a value.
    let value = decode::read_value_ref_with_max_depth(&mut body, 2 * (MAX_DEPTH + 2) + 3);
    let mut fields = match value {
        Ok(ValueRef::Array(fields)) => Fields(fields.into_iter()),
        Ok(_) => return Err("it is not a MessagePack array".into()),
        Err(decode::Error::DepthLimitExceeded) => {
            return Err(format!("a value is nested more than {MAX_DEPTH} deep"));
        }
        Err(_) => return Err("it ends in the middle of a MessagePack value".into()),
    };
    let kind = u8::try_from(fields.number("type")?);
    if let Ok(kind::INVOCATION..=kind::CANCEL_INVOCATION) = kind {
        fields.any("headers")?;
    }
    Ok(match kind {
        Ok(kind::INVOCATION) => fields.invocation(false)?,
        Ok(kind::STREAM_INVOCATION) => fields.invocation(true)?,
        Ok(kind::STREAM_ITEM) => Incoming::StreamItem {
            id: fields.text("invocationId")?,
            item: Value::Packed(fields.any("item")?),
        },
        Ok(kind::COMPLETION) => Incoming::Completion {
            id: fields.text("invocationId")?,
            error: match u8::try_from(fields.number("resultKind")?) {
                Ok(ERROR) => Some(fields.text("error")?),
                Ok(NO_RESULT | RESULT) => None,
                _ => return Err("`resultKind` must be 1, 2 or 3".into()),
            },
        },
        Ok(kind::CANCEL_INVOCATION) => Incoming::Cancel { id: fields.text("invocationId")? },
        Ok(kind::PING) => Incoming::Ping,
        Ok(kind::CLOSE) => Incoming::Close,
        Ok(kind::ACK) => Incoming::Ack(fields.number("sequenceId")?),
        Ok(kind::SEQUENCE) => Incoming::Sequence(fields.number("sequenceId")?),
        _ => Incoming::Unknown,
    })
}

pub fn write(outgoing: &Outgoing<'_>, out: &mut Vec<u8>) {
    let start = out.len();
    match *outgoing {
        Outgoing::Message(message) => {
            out.extend_from_slice(&[EMPTY_ARRAY + 6, kind::INVOCATION, EMPTY_MAP]);
            pack(ValueRef::Nil, out);
            pack("message", out);
            out.push(EMPTY_ARRAY + 3);
            pack(message.channel.as_str(), out);
            write_data(Data::of(message), out);
            write_meta(message, out);
            out.push(EMPTY_ARRAY);
        }
        Outgoing::StreamItem { id, message } => {
            out.extend_from_slice(&[EMPTY_ARRAY + 4, kind::STREAM_ITEM, EMPTY_MAP]);
            pack(id, out);
            write_data(Data::of(message), out);
        }
        Outgoing::Completion { id, ending } => {
            let fields = if matches!(ending, Ok(None)) { 4 } else { 5 };
            out.extend_from_slice(&[EMPTY_ARRAY + fields, kind::COMPLETION, EMPTY_MAP]);
            pack(id, out);
            match ending {
                Ok(None) => out.push(NO_RESULT),
                Ok(Some(result)) => {
                    out.push(RESULT);
                    write_data(Data::Json(result.get()), out);
                }
                Err(error) => {
                    out.push(ERROR);
                    pack(error, out);
                }
            }
        }
        Outgoing::Ping => out.extend_from_slice(&[EMPTY_ARRAY + 1, kind::PING]),
        Outgoing::Close { error, allow_reconnect } => {
            out.extend_from_slice(&[EMPTY_ARRAY + 3, kind::CLOSE]);
            pack(error, out);
            pack(ValueRef::Boolean(allow_reconnect), out);
        }
        Outgoing::Ack(number) => {
            out.extend_from_slice(&[EMPTY_ARRAY + 2, kind::ACK]);
            pack(number, out);
        }
        Outgoing::Sequence(number) => {
            out.extend_from_slice(&[EMPTY_ARRAY + 2, kind::SEQUENCE]);
            pack(number, out);
        }
    }
    prefix_length(start, out);
}

/// The elements of a message that have yet to be read. Any that are left over are ignored.
struct Fields<'a>(std::vec::IntoIter<ValueRef<'a>>);

impl<'a> Fields<'a> {
    fn any(&mut self, name: &str) -> Result<ValueRef<'a>, String> {
        self.0.next().ok_or_else(|| format!("missing field `{name}`"))
    }

    fn number(&mut self, name: &str) -> Result<u64, String> {
        self.any(name)?.as_u64().ok_or_else(|| format!("`{name}` must be a whole number"))
    }

    fn text(&mut self, name: &str) -> Result<Cow<'a, str>, String> {
        text(self.any(name)?, name)
    }

    fn invocation(&mut self, wants_stream: bool) -> Result<Incoming<'a>, String> {
        let id = match self.any("invocationId")? {
            ValueRef::Nil if !wants_stream => None,
            id => Some(text(id, "invocationId")?),
        };
        let target = self.text("target")?;
        let ValueRef::Array(arguments) = self.any("arguments")? else {
            return Err("`arguments` must be an array".into());
        };
        let stream_ids = match self.0.next() {
            None | Some(ValueRef::Nil) => Vec::new(),
            Some(ValueRef::Array(ids)) => {
                ids.into_iter().map(|id| text(id, "streamId")).collect::<Result<_, _>>()?
            }
            Some(_) => return Err("`streamIds` must be an array".into()),
        };
        let arguments = arguments.into_iter().map(Value::Packed).collect();
        Ok(Incoming::Invocation(Invocation { id, target, arguments, stream_ids, wants_stream }))
    }
}

fn text<'a>(value: ValueRef<'a>, name: &str) -> Result<Cow<'a, str>, String> {
    Value::Packed(value).as_text().ok_or_else(|| format!("`{name}` must be a string"))
}

fn write_data(data: Data<'_>, out: &mut Vec<u8>) {
    match data {
        Data::Json(json) if transcode::pack_json(json, out) => {}
        Data::Json(text) | Data::Text(text) => pack(text, out),
        Data::Binary(bytes) => pack(bytes, out),
    }
}

fn write_meta(message: &Message, out: &mut Vec<u8>) {
    if message.headers.iter().any(|(name, _)| name == REFUSED_KEY) {
        let mut message = message.clone();
        message.headers.retain(|(name, _)| name != REFUSED_KEY);
        return write_meta(&message, out);
    }
    let mut meta = Vec::with_capacity(64);
    meta.push(b'{');
    // Bytes travel as bytes here, so there is never an encoding to describe.
    json::write_description(message, Data::Text(""), &mut meta);
    meta.push(b'}');
    write_data(Data::Json(str::from_utf8(&meta).expect("JSON is UTF-8")), out);
}

/// Puts the length of `out[start..]` in front of it.
fn prefix_length(start: usize, out: &mut Vec<u8>) {
    let end = out.len();
    let mut length = end - start;
    while length > 0x7f {
        out.push(length as u8 | 0x80);
        length >>= 7;
    }
    out.push(length as u8);
    let prefix = out.len() - end;
    out[start..].rotate_right(prefix);
}
