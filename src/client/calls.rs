//! Remote procedure calls: the checks that each passes, and a connection's share of them.

use std::{collections::HashSet, sync::Arc};

use serde_json::value::RawValue;
use wirehub_protocols::{
    Authority, Channel, Event, Refusal,
    rpc::{CallError, CallEvent, CallId, Calls, Outcome},
    trace::TraceContext,
};

use super::Client;
use crate::{
    access::Identity,
    broker::rpc::{InFlight, Provider, Request},
    core::Core,
};

const MAX_SERVED_METHODS: usize = 1024;

/// Empty until the connection first calls or serves.
pub type State = Option<Box<Started>>;

#[derive(Default)]
pub struct Started {
    total: u64,
    in_flight: InFlight,
    provider: Option<Arc<Provider>>,
    served: HashSet<Channel>,
}

impl Core {
    /// Checks and starts a call, whichever way it came in. `finish` runs unless this fails.
    pub fn start_call(
        &self,
        caller: &Arc<Identity>,
        name: &str,
        params: Box<RawValue>,
        trace: Option<TraceContext>,
        finish: impl FnOnce(Outcome) + Send + 'static,
    ) -> Result<(), CallError> {
        let name = method_name(name)?;
        let registry = &self.broker.rpc;
        let method = registry.find(&name);
        // The grant's refusal comes first, so as to tell nothing of which methods there are.
        let guard_depth = method.as_ref().map_or(0, |method| method.guard_depth());
        (self.access.check_call(caller, &name, guard_depth))
            .inspect_err(|refusal| registry.note_refusal(name.as_str(), caller, refusal))?;
        let method = method.ok_or_else(|| CallError::UnknownMethod(name.to_string()))?;

        let request = Request { method: name, params, caller: caller.clone(), trace };
        let config = &self.config.rpc;
        let max_in_flight = config.calls_in_flight.get() as usize;
        Ok(registry.start(method, request, config.timeout(), max_in_flight, finish)?)
    }

    /// Serving a method takes the grant to publish on a guarded name, which `#` does not give.
    fn check_serve(&self, who: &Identity, name: &Channel) -> Result<(), Refusal> {
        let guarded = method_name(&format!("$rpc.{name}"))?;
        self.access.check_publish(who, Authority::Grant, &guarded).map_err(|_| {
            Refusal::Forbidden(format!(
                "serve {name:?}: that takes the grant to publish to {guarded:?}"
            ))
        })?;
        let is_of_feed = name.segments().next().is_some_and(|first| self.access.is_feed(first));
        if self.broker.rpc.is_reserved(name) || is_of_feed {
            return Err(Refusal::Forbidden(format!("serve {name:?}: the hub answers that name")));
        }
        Ok(())
    }
}

impl Client {
    /// Whether the connection may still serve all that it does.
    pub(super) fn check_served(&self) -> Result<(), Refusal> {
        let mut served = self.calls.iter().flat_map(|started| &started.served);
        served.try_for_each(|name| self.core.check_serve(self.identity()?, name))
    }

    /// Calls in flight run on: one that is stopped halfway might have half its effect.
    pub(super) fn leave_calls(&mut self) {
        if let Some(Started { provider: Some(provider), served, .. }) = self.calls.take().as_deref()
        {
            served
                .iter()
                .for_each(|method| self.core.broker.rpc.providers.remove(method, provider));
            provider.leave();
        }
    }

    fn await_providers(&mut self) {
        if let Some(receipt) = self.core.broker.rpc.providers.settled() {
            self.await_receipt(receipt);
        }
    }
}

impl Calls for Client {
    fn call(&mut self, method: &str, params: Box<RawValue>) -> Result<CallId, CallError> {
        // The method sees what the client published before it called.
        self.flush_batch();
        let limit = self.core.config.rpc.calls_per_connection.get() as usize;
        let caller = self.identity()?.clone();
        let started = self.calls.get_or_insert_default();
        let slot = started.in_flight.take(1, limit).ok_or_else(|| {
            let cause = format!("a connection may have at most {limit} calls in flight");
            let refusal = Refusal::OverLimit(cause);
            self.core.broker.rpc.note_refusal(method, &caller, &refusal);
            refusal
        })?;
        started.total += 1;
        let (call, outbox) = (CallId(started.total), self.outbox.clone());
        self.core.start_call(&caller, method, params, None, move |outcome| {
            drop(slot);
            outbox.notify(Event::Call(CallEvent::Finished { call, outcome }));
        })?;
        Ok(call)
    }

    fn serve(&mut self, method: &str) -> Result<(), Refusal> {
        let (core, who, name) = (&self.core, self.identity()?.clone(), method_name(method)?);
        core.check_serve(&who, &name)
            .inspect_err(|refusal| core.metrics.note_refusal(&who, refusal))?;
        let Started { provider, served, .. } = &mut **self.calls.get_or_insert_default();
        if served.contains(&name) {
            return Ok(());
        } else if served.len() == MAX_SERVED_METHODS {
            let cause = format!("a connection may serve at most {MAX_SERVED_METHODS} methods");
            return Err(Refusal::OverLimit(cause));
        }
        let max_backlog = self.outbox.limit / 2;
        let provider = provider.get_or_insert_with(|| {
            Provider::new(self.outbox.clone(), who.subject.clone(), max_backlog)
        });
        core.broker.rpc.providers.add(name.clone(), provider)?;
        served.insert(name);
        self.await_providers();
        Ok(())
    }

    fn stop_serving(&mut self, method: &str) {
        if let Some(Started { provider: Some(provider), served, .. }) = self.calls.as_deref_mut()
            && let Some(name) = served.take(method)
        {
            self.core.broker.rpc.providers.remove(&name, provider);
            self.await_providers();
        }
    }

    fn answer(&mut self, call: CallId, outcome: Outcome) {
        // The caller hears what the provider published before it answered.
        self.flush_batch();
        if let Some(Started { provider: Some(provider), .. }) = self.calls.as_deref() {
            provider.finish(call, outcome);
        }
    }
}

fn method_name(text: &str) -> Result<Channel, Refusal> {
    Channel::parse(text).map_err(|error| {
        Refusal::Invalid(format!("a method is named as a channel is, and {error}"))
    })
}
