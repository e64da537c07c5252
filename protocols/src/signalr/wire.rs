//! Hub messages, whichever format spells them.

use std::{borrow::Cow, ops::Range};

use bytes::Bytes;
use rmpv::ValueRef;
use serde_json::value::RawValue;

use super::{json_format, msgpack_format, transcode};
use crate::{Channel, CloseReason, FrameKind, Message, json};

/// The protocol's numbers for its message types.
pub mod kind {
    pub const INVOCATION: u8 = 1;
    pub const STREAM_ITEM: u8 = 2;
    pub const COMPLETION: u8 = 3;
    pub const STREAM_INVOCATION: u8 = 4;
    pub const CANCEL_INVOCATION: u8 = 5;
    pub const PING: u8 = 6;
    pub const CLOSE: u8 = 7;
    pub const ACK: u8 = 8;
    pub const SEQUENCE: u8 = 9;
}

/// Ids are kept, and repeated in each item of a stream. Real clients count them up from 0.
const MAX_ID_BYTES: usize = 1024;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Format {
    Json,
    MessagePack,
}

/// Where the first whole message of some input is.
pub struct Found {
    pub body: Range<usize>,
    /// Where the next message starts.
    pub end: usize,
}

impl Format {
    pub fn frame_kind(self) -> FrameKind {
        match self {
            Self::Json => FrameKind::Text,
            Self::MessagePack => FrameKind::Binary,
        }
    }

    /// `searched` is how long `input` was when it last held no whole message.
    pub fn find(
        self,
        input: &[u8],
        searched: usize,
        limit: usize,
    ) -> Result<Option<Found>, CloseReason> {
        match self {
            Self::Json => json_format::find(input, searched, limit),
            Self::MessagePack => msgpack_format::find(input, limit),
        }
    }

    pub fn read(self, body: &[u8]) -> Result<Incoming<'_>, String> {
        let incoming = match self {
            Self::Json => json_format::read(body),
            Self::MessagePack => msgpack_format::read(body),
        }?;
        if let Incoming::Invocation(call) = &incoming
            && call.id.iter().chain(&call.stream_ids).any(|id| id.len() > MAX_ID_BYTES)
        {
            return Err(format!("an id is longer than {MAX_ID_BYTES} bytes"));
        }
        Ok(incoming)
    }

    /// Appends one whole message.
    pub fn write(self, outgoing: &Outgoing<'_>, out: &mut Vec<u8>) {
        match self {
            Self::Json => json_format::write(outgoing, out),
            Self::MessagePack => msgpack_format::write(outgoing, out),
        }
    }

    pub fn spell(self, outgoing: &Outgoing<'_>) -> Vec<u8> {
        let mut frame = Vec::with_capacity(64);
        self.write(outgoing, &mut frame);
        frame
    }
}

/// A message from a client.
pub enum Incoming<'a> {
    Invocation(Invocation<'a>),
    StreamItem {
        id: Cow<'a, str>,
        item: Value<'a>,
    },
    Completion {
        id: Cow<'a, str>,
        error: Option<Cow<'a, str>>,
    },
    Cancel {
        id: Cow<'a, str>,
    },
    Ping,
    Close,
    Ack(u64),
    Sequence(u64),
    /// Of a type from a later version of the protocol.
    Unknown,
}

impl Incoming<'_> {
    /// Whether stateful reconnect counts this message.
    pub fn is_numbered(&self) -> bool {
        !matches!(self, Self::Ping | Self::Close | Self::Ack(_) | Self::Sequence(_) | Self::Unknown)
    }
}

pub struct Invocation<'a> {
    /// Without one, the client wants no answer.
    pub id: Option<Cow<'a, str>>,
    pub target: Cow<'a, str>,
    pub arguments: Vec<Value<'a>>,
    /// The streams that the client will send as further arguments.
    pub stream_ids: Vec<Cow<'a, str>>,
    /// It is a StreamInvocation, which always has an id.
    pub wants_stream: bool,
}

/// An argument or a stream's item.
pub enum Value<'a> {
    Json(&'a RawValue),
    Packed(ValueRef<'a>),
}

impl<'a> Value<'a> {
    pub fn as_text(&self) -> Option<Cow<'a, str>> {
        match self {
            Self::Json(json) => serde_json::from_str(json.get()).ok().map(|json::Text(text)| text),
            Self::Packed(ValueRef::String(text)) => text.into_str().map(Cow::Borrowed),
            Self::Packed(_) => None,
        }
    }

    pub fn is_null(&self) -> bool {
        match self {
            Self::Json(json) => json.get() == "null",
            Self::Packed(value) => *value == ValueRef::Nil,
        }
    }

    pub fn to_json(&self) -> Result<Box<RawValue>, String> {
        match self {
            Self::Json(json) => Ok((*json).to_owned()),
            Self::Packed(value) => transcode::to_json(value),
        }
    }

    /// A string is published as its text, a byte array as its bytes, and anything else as JSON.
    pub fn to_message(&self, channel: Channel) -> Result<Message, String> {
        let payload = match self {
            Self::Json(data) => {
                return json::message_from(channel, data)
                    .map_err(|error| format!("the data is not valid text: {error}"));
            }
            Self::Packed(ValueRef::String(text)) => text.as_bytes(),
            Self::Packed(ValueRef::Binary(bytes)) => bytes,
            Self::Packed(value) => {
                let json = Box::<str>::from(transcode::to_json(value)?);
                return Ok(Message::json(channel, json.into_string()));
            }
        };
        Ok(Message::new(channel, Bytes::copy_from_slice(payload)))
    }
}

/// A message to a client.
pub enum Outgoing<'a> {
    /// An Invocation of the client's `message(channel, data, meta)`.
    Message(&'a Message),
    StreamItem {
        id: &'a str,
        message: &'a Message,
    },
    Completion {
        id: &'a str,
        ending: Ending<'a>,
    },
    Ping,
    Close {
        error: &'a str,
        allow_reconnect: bool,
    },
    Ack(u64),
    Sequence(u64),
}

/// How an invocation ended: with a result, with none, or with an error.
pub type Ending<'a> = Result<Option<&'a RawValue>, &'a str>;
