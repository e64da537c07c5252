//! What the hub sends to an sgc client. Every push is a `result` with its `method` inside.

use std::fmt::Display;

use serde::Serialize;
use serde_json::{json, value::RawValue};

use crate::{FrameKind, Hub, NameError, Refusal, rpc::CallError, tables::RowError};

/// A JSON-RPC error.
#[derive(Debug, Clone, Serialize)]
pub struct Fault {
    code: i32,
    pub message: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    data: Option<Box<RawValue>>,
}

pub fn session(hub: &mut dyn Hub) {
    let id = hub.connection();
    result(&format_args!(r#"{{"method":"sgc@session","message":"{id}"}}"#), None, hub);
}

pub fn confirm(method: &str, channel: &str, hub: &mut dyn Hub) {
    result(&format_args!(r#"{{"method":"{method}","channel":{}}}"#, json!(channel)), None, hub);
}

pub fn received(id: &RawValue, hub: &mut dyn Hub) {
    hub.send(FrameKind::Text, &receipt("sgc@pubrec", id));
}

pub fn acknowledgment(id: &RawValue, hub: &mut dyn Hub) {
    hub.acknowledge(FrameKind::Text, &receipt("sgc@acknowledgment", id));
}

pub fn result(json: &dyn Display, id: Option<&RawValue>, hub: &mut dyn Hub) {
    hub.send(FrameKind::Text, &envelope("result", json, id));
}

pub fn error(fault: &Fault, id: Option<&RawValue>, hub: &mut dyn Hub) {
    let error = serde_json::to_string(fault).expect("writing JSON to memory cannot fail");
    hub.send(FrameKind::Text, &envelope("error", &error, id));
}

/// The Default client reads the outer `id`, and the Dataset client the inner.
fn receipt(method: &str, id: &RawValue) -> Vec<u8> {
    envelope("result", &format_args!(r#"{{"method":"{method}","id":{id}}}"#), Some(id))
}

fn envelope(member: &str, json: &dyn Display, id: Option<&RawValue>) -> Vec<u8> {
    match id {
        Some(id) => format!(r#"{{"jsonrpc":"2.0","{member}":{json},"id":{id}}}"#),
        None => format!(r#"{{"jsonrpc":"2.0","{member}":{json}}}"#),
    }
    .into_bytes()
}

impl Fault {
    pub fn not_json(cause: impl Display) -> Self {
        Self::new(-32700, format!("the frame is not JSON: {cause}"))
    }

    pub fn invalid_request(cause: impl ToString) -> Self {
        Self::new(-32600, cause)
    }

    pub fn no_such_method(method: &str) -> Self {
        CallError::UnknownMethod(method.into()).into()
    }

    pub fn invalid_params(cause: impl ToString) -> Self {
        Self::new(-32602, cause)
    }

    pub fn server(cause: impl ToString) -> Self {
        Self::new(-32000, cause)
    }

    fn new(code: i32, cause: impl ToString) -> Self {
        Self { code, message: cause.to_string(), data: None }
    }
}

impl From<NameError> for Fault {
    fn from(error: NameError) -> Self {
        Self::invalid_params(error)
    }
}

impl From<RowError> for Fault {
    fn from(error: RowError) -> Self {
        Self::invalid_params(error)
    }
}

impl From<Refusal> for Fault {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Invalid(_) => Self::invalid_params(refusal),
            _ => Self::server(refusal),
        }
    }
}

impl From<CallError> for Fault {
    fn from(error: CallError) -> Self {
        match error {
            // JSON-RPC's "does not exist or is not available": without the grant, one cannot tell which.
            CallError::UnknownMethod(_) | CallError::Refused(Refusal::Forbidden(_)) => {
                Self::new(-32601, error)
            }
            CallError::Refused(refusal) => refusal.into(),
            CallError::InvalidParams(_) => Self::invalid_params(error),
            CallError::Failed(_) => Self::new(-32603, error),
            CallError::TimedOut { .. } | CallError::OutcomeUnknown(_) => Self::server(error),
            CallError::Answered { code, message, data } => {
                Self { code, message, data: data.and_then(|json| RawValue::from_string(json).ok()) }
            }
        }
    }
}
