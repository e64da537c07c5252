//! Carries RPC calls to a link's connection.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::{
    mpsc::{self, error::TrySendError},
    oneshot,
};
use wirehub_protocols::{
    Refusal,
    rpc::{CallError, Outcome},
};

use crate::broker::rpc::{Method, Request};

const MAX_WAITING_CALLS: usize = 1024;

pub type Call = (Request, oneshot::Sender<Outcome>);

/// A call is sent at most once, and never waits for a later connection.
#[derive(Clone, Default)]
pub struct Caller(Arc<Mutex<Option<mpsc::Sender<Call>>>>);

impl Caller {
    /// Calls are taken until the receiver is dropped.
    pub(super) fn open(&self) -> mpsc::Receiver<Call> {
        let (sender, calls) = mpsc::channel(MAX_WAITING_CALLS);
        *self.0.lock() = Some(sender);
        calls
    }
}

impl Method for Caller {
    fn answer(&self, request: Request) -> BoxFuture<'static, Outcome> {
        let (reply, outcome) = oneshot::channel();
        let queued = match self.0.lock().as_ref().map(|calls| calls.try_send((request, reply))) {
            Some(Ok(())) => Ok(()),
            Some(Err(TrySendError::Full(_))) => Err("the bridge has too many calls waiting"),
            _ => Err("the bridge is not connected"),
        };
        Box::pin(async move {
            queued.map_err(|why| Refusal::Unavailable(format!("{why}, so nothing was sent")))?;
            outcome
                .await
                .map_err(|_| CallError::OutcomeUnknown("the connection was lost".into()))?
        })
    }
}

/// The last segment of a call's method.
pub fn method_of(request: &Request) -> &str {
    request.method.segments().next_back().unwrap_or_default()
}
