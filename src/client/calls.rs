//! Remote procedure calls: the checks that each passes, and a connection's share of them.

use std::sync::Arc;

use serde_json::value::RawValue;
use wirehub_protocols::{
    Channel, Event, Refusal,
    rpc::{CallError, CallEvent, CallId, Calls, Outcome},
};

use super::Client;
use crate::{
    access::Identity,
    broker::rpc::{InFlight, Request},
    core::Core,
};

/// Empty until the connection's first call.
pub type State = Option<Box<Started>>;

#[derive(Default)]
pub struct Started {
    total: u64,
    in_flight: InFlight,
}

impl Core {
    /// Checks and starts a call, whichever way it came in. `finish` runs unless this fails.
    pub fn start_call(
        &self,
        caller: &Arc<Identity>,
        name: &str,
        params: Box<RawValue>,
        finish: impl FnOnce(Outcome) + Send + 'static,
    ) -> Result<(), CallError> {
        let name = Channel::parse(name).map_err(|error| {
            Refusal::Invalid(format!("a method is named as a channel is, and {error}"))
        })?;
        let registry = &self.broker.rpc;
        let method = registry.find(&name);
        // The grant's refusal comes first, so as to tell nothing of which methods there are.
        let guard_depth = method.as_ref().map_or(0, |method| method.guard_depth());
        self.access.check_call(caller, &name, guard_depth)?;
        let method = method.ok_or_else(|| CallError::UnknownMethod(name.to_string()))?;

        let request = Request { method: name, params, caller: caller.clone() };
        let config = &self.config.rpc;
        let max_in_flight = config.calls_in_flight.get() as usize;
        Ok(registry.start(method, request, config.timeout(), max_in_flight, finish)?)
    }
}

impl Client {
    /// Calls in flight run on: one that is stopped halfway might have half its effect.
    pub(super) fn leave_calls(&mut self) {
        self.calls = None;
    }
}

impl Calls for Client {
    fn call(&mut self, method: &str, params: Box<RawValue>) -> Result<CallId, CallError> {
        // The method sees what the client published before it called.
        self.flush_batch();
        let limit = self.core.config.rpc.calls_per_connection.get() as usize;
        let started = self.calls.get_or_insert_default();
        let slot = started.in_flight.take(1, limit).ok_or_else(|| {
            Refusal::OverLimit(format!("a connection may have at most {limit} calls in flight"))
        })?;
        started.total += 1;
        let (call, outbox) = (CallId(started.total), self.outbox.clone());
        self.core.start_call(self.identity()?, method, params, move |outcome| {
            drop(slot);
            outbox.notify(Event::Call(CallEvent::Finished { call, outcome }));
        })?;
        Ok(call)
    }
}
