//! How the JSON protocols carry a payload.

use std::{borrow::Cow, fmt};

use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::Bytes;
use serde::{
    Deserialize, Deserializer,
    de::{IgnoredAny, MapAccess, Visitor},
};
use serde_json::value::RawValue;

use crate::{Channel, Message};

/// A payload, as a JSON protocol shows it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Data<'a> {
    /// Valid JSON, embedded as it is.
    Json(&'a str),
    Text(&'a str),
    /// Not UTF-8: sent as base64, which the protocol marks with `"encoding":"base64"`.
    Binary(&'a [u8]),
}

impl<'a> Data<'a> {
    /// A payload is JSON by its content type or, lacking one, because it is an object or array.
    /// Either way it must parse, or it could break out of the frame around it.
    pub fn of(message: &'a Message) -> Self {
        let Ok(text) = simdutf8::basic::from_utf8(&message.payload) else {
            return Self::Binary(&message.payload);
        };
        let claims_json = match &message.content_type {
            Some(content_type) => is_json_type(content_type),
            None => text.trim_ascii_start().starts_with(['{', '[']),
        };
        if claims_json && serde_json::from_str::<IgnoredAny>(text).is_ok() {
            Self::Json(text)
        } else {
            Self::Text(text)
        }
    }

    /// Appends one JSON value.
    pub fn write(self, out: &mut Vec<u8>) {
        match self {
            Self::Json(json) => out.extend_from_slice(json.as_bytes()),
            Self::Text(text) => write_string(text, out),
            Self::Binary(bytes) => write_string(&BASE64_STANDARD.encode(bytes), out),
        }
    }

    pub fn is_binary(self) -> bool {
        matches!(self, Self::Binary(_))
    }
}

/// The message for a JSON value that a client publishes: a string is its text, anything else JSON.
pub fn message_from(channel: Channel, data: &RawValue) -> Result<Message, serde_json::Error> {
    message_with(channel, data, Bytes::copy_from_slice)
}

/// Like [`message_from`], where `keep` can make a payload of a part of `data` without copying it.
pub fn message_with(
    channel: Channel,
    data: &RawValue,
    keep: impl FnOnce(&[u8]) -> Bytes,
) -> Result<Message, serde_json::Error> {
    Ok(match data.get().as_bytes() {
        [b'"', text @ .., b'"'] if memchr::memchr(b'\\', text).is_none() => {
            Message::new(channel, keep(text))
        }
        [b'"', ..] => Message::new(channel, serde_json::from_str::<String>(data.get())?),
        json => Message::json(channel, keep(json)),
    })
}

/// A JSON string, borrowed from the input where it has no escapes.
#[derive(Debug, Clone, Default, PartialEq, Eq, serde::Deserialize)]
pub struct Text<'a>(#[serde(borrow)] pub Cow<'a, str>);

/// An object's members, in order and with any repeats, which a map would hide.
pub struct Members<'a>(pub Vec<(Text<'a>, &'a RawValue)>);

impl<'de> Deserialize<'de> for Members<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Members(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Members<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(member) = map.next_entry()? {
            self.0.push(member);
        }
        Ok(self)
    }
}

/// Appends `text` as a JSON string.
pub fn write_string(text: &str, out: &mut Vec<u8>) {
    // With no early exit this is vectorised, and most text needs no escape.
    let needs_escapes = text
        .bytes()
        .fold(false, |found, byte| found | (byte < b' ') | (byte == b'"') | (byte == b'\\'));
    if needs_escapes {
        return serde_json::to_writer(out, text).expect("writing a string to memory cannot fail");
    }
    out.reserve(text.len() + 2);
    out.push(b'"');
    out.extend_from_slice(text.as_bytes());
    out.push(b'"');
}

/// Appends the members that describe a message's payload, each only if it has one: `encoding`,
/// `event`, `epoch`, `offset`, `gap`, `contentType`, `headers` and `retained`. `out` must end inside
/// a JSON object.
pub fn write_description(message: &Message, data: Data<'_>, out: &mut Vec<u8>) {
    if data.is_binary() {
        write_member("encoding", "base64", out);
    }
    if let Some(event) = &message.event {
        write_member("event", event, out);
    }
    if let Some(position) = message.extras().position {
        for (name, number) in [("epoch", position.epoch), ("offset", position.offset)] {
            write_name(name, out);
            out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
        }
    }
    if let Some(gap) = message.extras().gap {
        write_member("gap", gap.as_str(), out);
    }
    if let Some(content_type) = &message.content_type {
        write_member("contentType", content_type, out);
    }
    if message.publishers_headers().next().is_some() {
        write_name("headers", out);
        out.push(b'{');
        // Of repeated headers the first counts, as in STOMP; JSON readers keep the last.
        for (name, value) in message.publishers_headers().rev() {
            write_member(name, value, out);
        }
        out.push(b'}');
    }
    if message.replayed {
        write_name("retained", out);
        out.extend_from_slice(b"true");
    }
}

/// Appends a member with a string value. `out` must end inside a JSON object.
pub fn write_member(name: &str, value: &str, out: &mut Vec<u8>) {
    write_name(name, out);
    write_string(value, out);
}

/// Appends `"name":`, after a comma unless it is the object's first member.
pub fn write_name(name: &str, out: &mut Vec<u8>) {
    if out.last() != Some(&b'{') {
        out.push(b',');
    }
    write_string(name, out);
    out.push(b':');
}

fn is_json_type(content_type: &str) -> bool {
    let essence = content_type.split(';').next().unwrap_or_default().trim();
    essence.rsplit(['/', '+']).next().is_some_and(|suffix| suffix.eq_ignore_ascii_case("json"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shown(content_type: Option<&'static str>, payload: &'static [u8]) -> String {
        let mut message = Message::new(Channel::parse("a").unwrap(), payload);
        message.content_type = content_type.map(Into::into);
        let mut out = Vec::new();
        Data::of(&message).write(&mut out);
        String::from_utf8(out).unwrap()
    }

    #[test]
    fn json_is_known_by_its_type_or_its_shape() {
        assert_eq!(shown(None, br#"{"price": 1.10}"#), r#"{"price": 1.10}"#);
        assert_eq!(shown(None, b"42"), r#""42""#);
        assert_eq!(shown(Some("application/ld+JSON; charset=utf-8"), b"42"), "42");
        assert_eq!(shown(Some("text/plain"), b"[1]"), r#""[1]""#);
        assert_eq!(shown(None, b"\xff\x00"), r#""/wA=""#);
    }

    #[test]
    fn text_that_only_claims_to_be_json_is_quoted() {
        assert_eq!(shown(Some("application/json"), br#"1,"x":2"#), r#""1,\"x\":2""#);
        assert_eq!(shown(None, b"{}\x1e{}"), r#""{}\u001e{}""#);
    }
}
