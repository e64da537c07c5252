//! What the hub sends to an sgc client. Every push is a `result` with its `method` inside.

use serde_json::{json, value::RawValue};

use crate::{
    Encoded, Encoder, FrameKind, Hub, Message, NameError, Refusal,
    json::{self, Data},
};

/// A JSON-RPC error.
#[derive(Debug)]
pub struct Fault {
    code: i32,
    message: String,
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub struct EventEncoder;

impl Encoder for EventEncoder {
    fn encode(&self, message: &Message, out: &mut Vec<u8>) -> Encoded {
        let data = Data::of(message);
        out.extend_from_slice(br#"{"jsonrpc":"2.0","result":{"method":"sgc@event","channel":"#);
        json::write_string(message.channel.as_str(), out);
        out.extend_from_slice(br#","message":"#);
        data.write(out);
        json::write_description(message, data, out);
        out.extend_from_slice(b"}}");
        Encoded::Frame(FrameKind::Text)
    }
}

pub fn session(hub: &mut dyn Hub) {
    let result = json!({ "method": "sgc@session", "message": hub.connection().to_string() });
    hub.send(FrameKind::Text, &envelope("result", &result, None));
}

pub fn confirm(method: &str, channel: &str, hub: &mut dyn Hub) {
    hub.send(
        FrameKind::Text,
        &envelope("result", &json!({ "method": method, "channel": channel }), None),
    );
}

/// The Default client reads the outer `id`, and the Dataset client the inner.
pub fn acknowledgment(id: &RawValue, hub: &mut dyn Hub) {
    let result = format_args!(r#"{{"method":"sgc@acknowledgment","id":{id}}}"#);
    hub.acknowledge(FrameKind::Text, &envelope("result", &result, Some(id)));
}

pub fn error(fault: &Fault, id: Option<&RawValue>, hub: &mut dyn Hub) {
    let error = json!({ "code": fault.code, "message": fault.message });
    hub.send(FrameKind::Text, &envelope("error", &error, id));
}

fn envelope(member: &str, json: &dyn std::fmt::Display, id: Option<&RawValue>) -> Vec<u8> {
    let id = id.map(|id| format!(r#","id":{id}"#)).unwrap_or_default();
    format!(r#"{{"jsonrpc":"2.0","{member}":{json}{id}}}"#).into_bytes()
}

impl Fault {
    pub fn not_json(cause: impl std::fmt::Display) -> Self {
        Self { code: -32700, message: format!("the frame is not JSON: {cause}") }
    }

    pub fn invalid_request(cause: impl ToString) -> Self {
        Self { code: -32600, message: cause.to_string() }
    }

    pub fn no_such_method(method: &str) -> Self {
        Self { code: -32601, message: format!("there is no method {method:?}") }
    }

    pub fn invalid_params(cause: impl ToString) -> Self {
        Self { code: -32602, message: cause.to_string() }
    }

    pub fn server(cause: impl ToString) -> Self {
        Self { code: -32000, message: cause.to_string() }
    }
}

impl From<NameError> for Fault {
    fn from(error: NameError) -> Self {
        Self::invalid_params(error)
    }
}

impl From<Refusal> for Fault {
    fn from(refusal: Refusal) -> Self {
        if matches!(refusal, Refusal::Invalid(_)) {
            Self::invalid_params(refusal)
        } else {
            Self::server(refusal)
        }
    }
}
