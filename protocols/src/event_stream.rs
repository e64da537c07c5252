//! The hub's own Server-Sent Events: one JSON object a message.

use bytes::BytesMut;

use crate::{
    CloseReason, Encoded, Encoder, Flow, Form, FrameKind, Hub, Message, Pattern, Protocol,
    Subscription,
    json::{self, Data},
};

/// A connection that only listens, to the patterns in its URL.
#[derive(Debug)]
pub struct EventStream {
    patterns: Vec<Pattern>,
}

impl EventStream {
    pub fn new(patterns: Vec<Pattern>) -> Self {
        Self { patterns }
    }
}

impl Protocol for EventStream {
    fn open(&mut self, hub: &mut dyn Hub) -> Flow {
        for pattern in std::mem::take(&mut self.patterns) {
            hub.subscribe(Subscription::new(&pattern.to_string(), pattern, Form::new(Envelope)))?;
        }
        Ok(())
    }

    fn receive(&mut self, _kind: FrameKind, _data: BytesMut, _hub: &mut dyn Hub) -> Flow {
        Err(CloseReason::violation("an event stream takes no input"))
    }

    fn close(&mut self, reason: &CloseReason, hub: &mut dyn Hub) -> u16 {
        if !reason.is_departure() {
            let error = serde_json::json!({ "error": { "message": reason.to_string() } });
            hub.send(FrameKind::Text, error.to_string().as_bytes());
        }
        reason.websocket_code()
    }
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Envelope;

impl Encoder for Envelope {
    fn encode(&self, message: &Message, out: &mut Vec<u8>) -> Encoded {
        let data = Data::of(message);
        out.push(b'{');
        json::write_member("channel", message.channel.as_str(), out);
        json::write_name("data", out);
        data.write(out);
        json::write_description(message, data, out);
        out.push(b'}');
        Encoded::Frame(FrameKind::Text)
    }
}
