//! Methods that connections serve.

use std::{
    collections::HashMap,
    future::ready,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use futures_util::future::BoxFuture;
use parking_lot::{Mutex, RwLock};
use tokio::sync::oneshot;
use wirehub_protocols::{
    Channel, Event, Refusal,
    rpc::{CallError, CallEvent, CallId, Outcome},
};

use super::{Method, Request};
use crate::broker::{Outbox, Receipt};

/// Who serves each method.
#[derive(Default)]
pub struct Providers {
    pools: RwLock<HashMap<Channel, Pool>>,
    elsewhere: OnceLock<Arc<dyn Elsewhere>>,
}

/// The providers on a cluster's other nodes. No call waits.
pub trait Elsewhere: Send + Sync {
    /// Whether `method` is another user's than `subject`.
    fn is_taken(&self, method: &Channel, subject: Option<&str>) -> bool;

    /// This node now has `count` providers of `method`.
    fn offer(&self, method: &Channel, subject: Option<&str>, count: usize);

    /// What the answer to a provider waits for, so that callers on every node find it.
    fn settled(&self) -> Option<Receipt>;

    /// What takes the next call, unless that is for this node alone to say.
    fn next(&self, method: &Channel, is_served_here: bool) -> Option<Arc<dyn Method>>;
}

/// Never empty, and all of one subject. They take calls in turn.
#[derive(Default)]
struct Pool {
    members: Vec<Arc<Provider>>,
    turn: AtomicUsize,
}

/// A connection that answers calls.
pub struct Provider {
    outbox: Arc<Outbox>,
    subject: Option<Box<str>>,
    /// With more than this unread it gets no calls, or callers could have it closed as slow.
    max_backlog: usize,
    unanswered: Arc<Mutex<Unanswered>>,
}

#[derive(Default)]
struct Unanswered {
    last_id: u64,
    callers: HashMap<u64, oneshot::Sender<Outcome>>,
    has_left: bool,
}

/// Forgets a call when its caller stops waiting.
struct Waiting(Arc<Mutex<Unanswered>>, u64);

impl Providers {
    pub fn add(&self, method: Channel, provider: &Arc<Provider>) -> Result<(), Refusal> {
        let (mut pools, subject) = (self.pools.write(), provider.subject.as_deref());
        if pools.get(&method).is_some_and(|pool| pool.members[0].subject != provider.subject)
            || self.elsewhere.get().is_some_and(|nodes| nodes.is_taken(&method, subject))
        {
            return Err(Refusal::Forbidden(format!("serve {method:?}: another user serves it")));
        }
        let members = &mut pools.entry(method.clone()).or_default().members;
        members.push(provider.clone());
        self.elsewhere.get().inspect(|nodes| nodes.offer(&method, subject, members.len()));
        Ok(())
    }

    pub fn remove(&self, method: &Channel, provider: &Arc<Provider>) {
        let mut pools = self.pools.write();
        let Some(Pool { members, .. }) = pools.get_mut(method) else { return };
        members.retain(|member| !Arc::ptr_eq(member, provider));
        let subject = provider.subject.as_deref();
        self.elsewhere.get().inspect(|nodes| nodes.offer(method, subject, members.len()));
        if members.is_empty() {
            pools.remove(method);
        }
    }

    /// Called once, before any client connects.
    pub fn join(&self, elsewhere: Arc<dyn Elsewhere>) {
        _ = self.elsewhere.set(elsewhere);
    }

    /// See [`Elsewhere::settled`].
    pub fn settled(&self) -> Option<Receipt> {
        self.elsewhere.get()?.settled()
    }

    pub(super) fn next(&self, method: &Channel) -> Option<Arc<dyn Method>> {
        let anywhere = self.elsewhere.get().and_then(|nodes| {
            let is_served_here = self.pools.read().contains_key(method);
            nodes.next(method, is_served_here)
        });
        anywhere.or_else(|| self.next_here(method))
    }

    /// The provider on this node whose turn it is.
    pub fn next_here(&self, method: &Channel) -> Option<Arc<dyn Method>> {
        let pools = self.pools.read();
        let Pool { members, turn } = pools.get(method)?;
        Some(members[turn.fetch_add(1, Relaxed) % members.len()].clone())
    }
}

impl Provider {
    pub fn new(outbox: Arc<Outbox>, subject: Option<Box<str>>, max_backlog: usize) -> Arc<Self> {
        // At random, or a late answer sent after a reconnection would go to another call.
        let unanswered = Unanswered { last_id: rand::random::<u64>() / 2, ..Unanswered::default() };
        Arc::new(Self { outbox, subject, max_backlog, unanswered: Arc::new(unanswered.into()) })
    }

    /// Does nothing for a call that has timed out, or was never this provider's.
    pub fn finish(&self, CallId(id): CallId, outcome: Outcome) {
        if let Some(caller) = self.unanswered.lock().callers.remove(&id) {
            _ = caller.send(outcome);
        }
    }

    /// Fails every call that it has not answered.
    pub fn leave(&self) {
        *self.unanswered.lock() = Unanswered { has_left: true, ..Unanswered::default() };
    }
}

impl Method for Provider {
    fn answer(
        &self,
        Request { method, params, caller, trace }: Request,
    ) -> BoxFuture<'static, Outcome> {
        let mut unanswered = self.unanswered.lock();
        let waiting = self.outbox.waiting_bytes();
        if unanswered.has_left || waiting > 0 && waiting + params.get().len() > self.max_backlog {
            let cause = format!("the provider of {method:?} is not taking calls");
            return Box::pin(ready(Err(Refusal::Unavailable(cause).into())));
        }
        unanswered.last_id += 1;
        let (id, (sender, outcome)) = (unanswered.last_id, oneshot::channel());
        unanswered.callers.insert(id, sender);
        let (call, caller, trace) = (CallId(id), caller.subject.clone(), trace.map(Box::new));
        self.outbox.notify(Event::Call(CallEvent::Requested {
            call,
            method,
            params,
            caller,
            trace,
        }));

        let waiting = Waiting(self.unanswered.clone(), id);
        Box::pin(async move {
            let _waiting = waiting;
            outcome
                .await
                .unwrap_or_else(|_| Err(CallError::OutcomeUnknown("the provider went away".into())))
        })
    }
}

impl Drop for Waiting {
    fn drop(&mut self) {
        self.0.lock().callers.remove(&self.1);
    }
}
