//! A connection's remote procedure calls.

use serde_json::value::RawValue;
use wirehub_protocols::rpc::{CallError, CallId, Calls};

use super::Client;

#[derive(Default)]
pub struct State {}

impl Client {
    pub(super) fn leave_calls(&mut self) {}
}

impl Calls for Client {
    fn call(&mut self, method: &str, _params: Box<RawValue>) -> Result<CallId, CallError> {
        Err(CallError::UnknownMethod(method.into()))
    }
}
