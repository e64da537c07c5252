//! Remote procedure calls, as a protocol sees them.

use serde_json::value::RawValue;

use crate::Refusal;

pub trait Calls {
    /// Starts a call under the connection's `call` grant. Unless it is refused here, exactly one
    /// [`CallEvent::Finished`] follows.
    fn call(&mut self, method: &str, params: Box<RawValue>) -> Result<CallId, CallError>;
}

/// Tells one connection's calls apart.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct CallId(pub u64);

#[derive(Debug)]
pub enum CallEvent {
    Finished { call: CallId, outcome: Outcome },
}

impl CallEvent {
    /// The bytes that the event holds, for limits.
    pub fn size(&self) -> usize {
        let Self::Finished { outcome, .. } = self;
        outcome.as_ref().map_or_else(|error| error.to_string().len(), |result| result.get().len())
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
    #[error("the call failed: {0}")]
    Failed(String),
}

/// The method and params of each call that was started; a call's id is its index.
#[cfg(test)]
#[derive(Default)]
pub struct FakeCalls {
    pub started: Vec<(String, String)>,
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
}
