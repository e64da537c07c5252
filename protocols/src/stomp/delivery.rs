//! Writing MESSAGE: the fan-out path.

use super::version::Version;
use crate::{Encoded, Encoder, FrameKind, Message};

/// What every destination that names a channel starts with.
pub const TOPIC: &str = "/topic/";

/// The header that carries [`Message::event`].
pub const EVENT: &str = "event";

/// How a subscription wants its messages. Clients number their subscriptions alike (`sub-0`), so
/// most subscribers of a channel share one of these.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Delivery {
    version: Version,
    /// The `subscription` header line, ready to copy.
    subscription: Box<[u8]>,
    has_ack_header: bool,
    /// Stands in for a missing id, since equal encoders would get one copy between them.
    unnamed_destination: Option<Box<str>>,
}

impl Delivery {
    pub fn new(version: Version, id: Option<&str>, destination: &str, expects_ack: bool) -> Self {
        let mut subscription = Vec::new();
        if let Some(id) = id {
            version.write_header("subscription", id, &mut subscription);
        }
        Self {
            version,
            subscription: subscription.into(),
            has_ack_header: expects_ack && version == Version::V12,
            unnamed_destination: id.is_none().then(|| destination.into()),
        }
    }
}

impl Encoder for Delivery {
    fn encode(&self, message: &Message, out: &mut Vec<u8>) -> Encoded {
        let mut digits = itoa::Buffer::new();
        out.extend_from_slice(b"MESSAGE\ndestination:");
        out.extend_from_slice(TOPIC.as_bytes());
        self.version.write_escaped(message.channel.as_str(), out);
        out.push(b'\n');
        out.extend_from_slice(&self.subscription);
        let id = digits.format(message.id);
        write_line(b"message-id:", id, out);
        if self.has_ack_header {
            write_line(b"ack:", id, out);
        }
        write_line(b"content-length:", digits.format(message.payload.len()), out);
        if let Some(content_type) = &message.content_type {
            self.version.write_header("content-type", content_type, out);
        }
        if let Some(event) = &message.event {
            self.version.write_header(EVENT, event, out);
        }
        for (name, value) in &message.headers {
            if !is_reserved(name) {
                self.version.write_header(name, value, out);
            }
        }
        out.push(b'\n');
        out.extend_from_slice(&message.payload);
        out.push(0);
        let is_text = str::from_utf8(&message.payload).is_ok();
        Encoded::Frame(if is_text { FrameKind::Text } else { FrameKind::Binary })
    }
}

/// Whether a header is STOMP's own, and so not a publisher's to set. Clients trim names.
pub fn is_reserved(name: &str) -> bool {
    matches!(
        name.trim(),
        "destination"
            | "subscription"
            | "message-id"
            | "ack"
            | "content-length"
            | "receipt"
            | "transaction"
            | "redelivered"
    )
}

fn write_line(start: &[u8], digits: &str, out: &mut Vec<u8>) {
    out.extend_from_slice(start);
    out.extend_from_slice(digits.as_bytes());
    out.push(b'\n');
}
