//! Writing MESSAGE: the fan-out path.

use super::{destination::TOPIC, version::Version};
use crate::{CloseReason, Encoded, Encoder, FrameKind, Message};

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

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum AckMode {
    Auto,
    Cumulative,
    Individual,
}

impl AckMode {
    pub fn parse(header: Option<&str>, version: Version) -> Result<Self, CloseReason> {
        match header {
            None | Some("auto") => Ok(Self::Auto),
            Some("client") => Ok(Self::Cumulative),
            Some("client-individual") if version != Version::V10 => Ok(Self::Individual),
            Some(mode) => {
                let cause = format!("STOMP {} has no ack mode {mode:?}", version.name());
                Err(CloseReason::Violation(cause))
            }
        }
    }
}

impl Delivery {
    pub fn new(version: Version, id: Option<&str>, destination: &str, mode: AckMode) -> Self {
        let mut subscription = Vec::new();
        if let Some(id) = id {
            version.write_header("subscription", id, &mut subscription);
        }
        Self {
            version,
            subscription: subscription.into(),
            has_ack_header: mode != AckMode::Auto && version == Version::V12,
            unnamed_destination: id.is_none().then(|| destination.into()),
        }
    }

    /// Appends the MESSAGE for a message from the queue with this destination prefix and number.
    pub fn write_queued(
        &self,
        message: &Message,
        (prefix, queue): (&str, u64),
        is_redelivery: bool,
        out: &mut Vec<u8>,
    ) -> FrameKind {
        self.write_start(message, prefix, &format!("{}-{queue}", message.id), out);
        if is_redelivery {
            out.extend_from_slice(b"redelivered:true\n");
        }
        self.write_rest(message, out)
    }

    fn write_start(&self, message: &Message, prefix: &str, id: &str, out: &mut Vec<u8>) {
        out.extend_from_slice(b"MESSAGE\ndestination:");
        out.extend_from_slice(prefix.as_bytes());
        self.version.write_escaped(message.channel.as_str(), out);
        out.push(b'\n');
        out.extend_from_slice(&self.subscription);

        write_line(b"message-id:", id, out);
        if self.has_ack_header {
            write_line(b"ack:", id, out);
        }
    }

    fn write_rest(&self, message: &Message, out: &mut Vec<u8>) -> FrameKind {
        write_line(b"content-length:", itoa::Buffer::new().format(message.payload.len()), out);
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
        let is_text = simdutf8::basic::from_utf8(&message.payload).is_ok();
        if is_text { FrameKind::Text } else { FrameKind::Binary }
    }
}

impl Encoder for Delivery {
    fn encode(&self, message: &Message, out: &mut Vec<u8>) -> Encoded {
        self.write_start(message, TOPIC, itoa::Buffer::new().format(message.id), out);
        Encoded::Frame(self.write_rest(message, out))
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
