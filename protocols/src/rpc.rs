//! Remote procedure calls, as a protocol sees them.

use serde_json::value::RawValue;

use crate::{Channel, Refusal, trace::TraceContext};

pub trait Calls {
    /// Starts a call under the connection's `call` grant. Unless it is refused here, exactly one
    /// [`CallEvent::Finished`] follows.
    fn call(&mut self, method: &str, params: Box<RawValue>) -> Result<CallId, CallError>;

    /// Starts to take calls of `method`, each as a [`CallEvent::Requested`].
    fn serve(&mut self, method: &str) -> Result<(), Refusal>;

    /// Calls that have already come may still be answered.
    fn stop_serving(&mut self, method: &str);

    /// Ends a requested call. An answer that nobody waits for any more is dropped.
    fn answer(&mut self, call: CallId, outcome: Outcome);
}

/// Tells one connection's calls apart.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct CallId(pub u64);

#[derive(Debug)]
pub enum CallEvent {
    Finished {
        call: CallId,
        outcome: Outcome,
    },
    /// `caller` is a token's subject, or `None` for an anonymous client.
    Requested {
        call: CallId,
        method: Channel,
        params: Box<RawValue>,
        caller: Option<Box<str>>,
        trace: Option<Box<TraceContext>>,
    },
}

impl CallEvent {
    /// The bytes that the event holds, for limits.
    pub fn size(&self) -> usize {
        match self {
            Self::Finished { outcome: Ok(result), .. } => result.get().len(),
            Self::Finished { outcome: Err(CallError::Answered { message, data, .. }), .. } => {
                message.len() + data.as_ref().map_or(0, String::len)
            }
            Self::Finished { outcome: Err(error), .. } => error.to_string().len(),
            Self::Requested { method, params, caller, trace, .. } => {
                let trace =
                    trace.iter().flat_map(|trace| trace.headers()).map(|(_, value)| value.len());
                method.as_str().len()
                    + params.get().len()
                    + caller.as_deref().map_or(0, str::len)
                    + trace.sum::<usize>()
            }
        }
    }
}

/// A result stays JSON text from the method to the caller, so that decimals keep their digits.
pub type Outcome = Result<Box<RawValue>, CallError>;

/// Why a call has no result. The text is for the caller, and holds no secret.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum CallError {
    #[error("unknown method {0:?}")]
    UnknownMethod(String),
    #[error("invalid params: {0}")]
    InvalidParams(String),
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error("the call timed out after {millis} ms; whether it took effect is unknown")]
    TimedOut { millis: u128 },
    /// It was sent, and may have taken effect.
    #[error("outcome unknown: {0}")]
    OutcomeUnknown(String),
    #[error("the call failed: {0}")]
    Failed(String),
    /// An application's own JSON-RPC error. `data` is JSON text.
    #[error("{message}")]
    Answered { code: i32, message: String, data: Option<String> },
}

impl CallError {
    /// Reads the JSON-RPC error object with which an application has answered.
    pub fn from_json(error: &RawValue) -> Self {
        #[derive(serde::Deserialize)]
        struct Object<'a> {
            code: Option<i32>,
            message: String,
            #[serde(borrow)]
            data: Option<&'a RawValue>,
        }
        match serde_json::from_str(error.get()) {
            Ok(Object { code, message, data }) => Self::Answered {
                code: code.unwrap_or(-32000),
                message,
                data: data.map(|data| data.get().into()),
            },
            Err(_) => Self::Failed(
                "its error is not an object with a `message` and an integer `code`".into(),
            ),
        }
    }
}

/// The method and params of each call that was started; a call's id is its index.
#[cfg(test)]
#[derive(Default)]
pub struct FakeCalls {
    pub started: Vec<(String, String)>,
    pub served: std::collections::BTreeSet<String>,
    pub answers: Vec<(CallId, Result<String, CallError>)>,
}

#[cfg(test)]
impl Calls for crate::testing::FakeHub {
    fn call(&mut self, method: &str, params: Box<RawValue>) -> Result<CallId, CallError> {
        if method.starts_with("forbidden") {
            return Err(Refusal::Forbidden(format!("call {method:?}")).into());
        }
        self.calls.started.push((method.into(), params.get().into()));
        Ok(CallId(self.calls.started.len() as u64 - 1))
    }

    fn serve(&mut self, method: &str) -> Result<(), Refusal> {
        self.calls.served.insert(method.into());
        Ok(())
    }

    fn stop_serving(&mut self, method: &str) {
        self.calls.served.remove(method);
    }

    fn answer(&mut self, call: CallId, outcome: Outcome) {
        self.calls.answers.push((call, outcome.map(|result| result.get().into())));
    }
}
