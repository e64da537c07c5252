//! How a channel's messages are spelled for Pusher subscribers.

use std::io::Write;

use base64::{prelude::BASE64_STANDARD, write::EncoderWriter};

use super::names::{CLIENT_EVENT, is_reserved_event};
use crate::{
    Encoded, Encoder, FrameKind, Message,
    json::{self, Data},
};

/// One serves all the subscribers of an application.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct EventEncoder {
    /// The length of the application's prefix, which its clients do not see.
    pub prefix_bytes: usize,
}

impl Encoder for EventEncoder {
    const HEARS_NOTICES: bool = true;

    fn encode(&self, message: &Message, out: &mut Vec<u8>) -> Encoded {
        let extras = message.extras();
        out.extend_from_slice(br#"{"event":"#);
        match message.event.as_deref() {
            Some(notice) if extras.notice => {
                out.extend_from_slice(br#""pusher_internal:"#);
                out.extend_from_slice(notice.as_bytes());
                out.push(b'"');
            }
            // A publisher in another protocol must not be able to speak as the server.
            Some(event) if !event.is_empty() && !is_reserved_event(event) => {
                json::write_string(event, out);
            }
            _ => out.extend_from_slice(br#""message""#),
        }
        out.extend_from_slice(br#","channel":"#);
        json::write_string(&message.channel.as_str()[self.prefix_bytes..], out);
        out.extend_from_slice(br#","data":"#);
        match simdutf8::basic::from_utf8(&message.payload) {
            Ok(_) if is_client_json(message) => Data::of(message).write(out),
            Ok(text) => json::write_string(text, out),
            Err(_) => write_binary(&message.payload, out),
        }
        if let Some(user) = &extras.user {
            json::write_member("user_id", user, out);
        }
        out.push(b'}');
        Encoded::Frame(FrameKind::Text)
    }
}

/// A client event keeps the value that its sender gave. All other data travels as a string.
fn is_client_json(message: &Message) -> bool {
    message.extras().except.is_some()
        && message.content_type.is_some()
        && message.event.as_ref().is_some_and(|event| event.starts_with(CLIENT_EVENT))
}

/// The mark goes inside `data`, which is all that Pusher's clients show to an application.
fn write_binary(payload: &[u8], out: &mut Vec<u8>) {
    out.extend_from_slice(br#""{\"encoding\":\"base64\",\"data\":\""#);
    EncoderWriter::new(&mut *out, &BASE64_STANDARD)
        .write_all(payload)
        .expect("writing to memory cannot fail");
    out.extend_from_slice(br#"\"}""#);
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::{
        Channel,
        presence::{Activity, Change},
    };

    fn channel() -> Channel {
        Channel::parse("shop.news").unwrap()
    }

    fn frame(message: &Message) -> Value {
        let mut out = Vec::new();
        EventEncoder { prefix_bytes: "shop.".len() }.encode(message, &mut out);
        serde_json::from_slice(&out).unwrap()
    }

    #[test]
    fn data_is_the_published_text_as_a_string() {
        for text in [r#"{"price": 1.10}"#, "\"é\"\n", ""] {
            let expected = json!({ "event": "message", "channel": "news", "data": text });
            assert_eq!(frame(&Message::json(channel(), text)), expected);
        }
    }

    #[test]
    fn bytes_that_are_not_text_are_marked_base64() {
        let data = &frame(&Message::new(channel(), &b"\xff\x00"[..]))["data"];
        assert_eq!(data, r#"{"encoding":"base64","data":"/wA="}"#);
    }

    #[test]
    fn only_the_hub_speaks_under_the_protocols_names() {
        let mut notice =
            Activity { channel: channel(), change: Change::Count(3) }.notice().unwrap();
        assert_eq!(frame(&notice)["event"], "pusher_internal:subscription_count");
        assert_eq!(frame(&notice)["data"], r#"{"subscription_count":3}"#);

        notice.extras_mut().notice = false;
        for forged in ["pusher:error", "pusher_internal:member_added"] {
            notice.event = Some(forged.into());
            assert_eq!(frame(&notice)["event"], "message");
        }
    }
}
