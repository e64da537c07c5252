//! A connection's queues and session where they are this node's own. Acknowledgements wait for its
//! store.

use std::sync::Arc;

use wirehub_protocols::{
    Authority, Channel, Refusal,
    queues::{Opened, SessionRequest},
};

use super::{
    Active, State, access,
    consumers::{Consuming, Hold},
};
use crate::{
    broker::{
        Broker,
        queues::{Binding, Kind, Name, Queue, records},
    },
    client::Client,
    store::Writes,
};

impl State {
    /// Adds what must be stored together with the batch that is being published.
    pub(in crate::client) fn store_with_batch(&mut self, writes: &mut Writes<'_>) {
        let Some(active) = &mut self.active else { return };
        let Some(mut pending) = active.pending.take() else { return };
        if let Some(session) = active.own_session() {
            for (id, value) in pending.exchanges.drain(..) {
                records::put_exchange(session.id, id, value, writes);
            }
        }
        for (id, outcomes) in &mut pending.outcomes {
            if let Some(Consuming { hold: Hold::Own(member), .. }) = active.consumers.get(id) {
                member.queue.settle(*id, outcomes.drain(..), writes);
            }
        }
        for (queue, message) in pending.replies.drain(..) {
            active.broker.enqueue(&queue, message, writes);
        }
        // What is left is the cluster's, and follows the batch.
        active.pending = self.shared.is_some().then_some(pending);
    }

    /// The lasting session's queue.
    pub(super) fn own_session(&self) -> Option<&Arc<Queue>> {
        self.active.as_ref()?.own_session()
    }
}

impl Active {
    fn own_session(&self) -> Option<&Arc<Queue>> {
        match &self.consumers.get(&self.session?)?.hold {
            Hold::Own(member) => Some(&member.queue),
            Hold::Shared(_) => None,
        }
    }
}

impl Client {
    /// Makes a change after all that was asked before it, and has acknowledgements wait for it.
    pub(super) fn change_queues<T>(
        &mut self,
        change: impl FnOnce(&Broker, &mut Writes<'_>) -> T,
    ) -> T {
        self.flush_batch();
        let mut writes = self.core.broker.store.writes();
        let outcome = change(&self.core.broker, &mut writes);
        let ticket = writes.ticket();
        drop(writes);
        self.await_sync(ticket);
        outcome
    }

    pub(super) fn declare_own(&mut self, channel: &Channel) -> Result<(), Refusal> {
        let known = self.active().last_declared.take();
        let known = known.filter(|it| *it.name.text == *channel.as_str() && !it.is_deleted());
        let queue = match known {
            Some(queue) => queue,
            None => {
                self.core.access.check_publish(self.identity()?, Authority::Grant, channel)?;
                let name = Kind::Work.named(None, channel.as_str());
                // Finding it flushes no batch, which keeps a transaction's messages in one commit.
                match self.core.broker.queues.find(&name) {
                    Some(queue) => queue,
                    None => {
                        let binding = access::exact(channel, self.core.broker.resolve(channel)?);
                        self.change_queues(|broker, writes| {
                            broker.queues.declare(&name, binding, writes)
                        })?
                    }
                }
            }
        };
        queue.note_sender();
        self.active().last_declared = Some(queue);
        Ok(())
    }

    pub(super) fn open_own_session(
        &mut self,
        name: Name,
        request: &SessionRequest<'_>,
    ) -> Result<Option<Opened>, Refusal> {
        let broker = &self.core.broker;
        if !broker.queues.claim(&name, &self.outbox) {
            return Ok(None);
        }
        let name = self.queues.seat.get_or_insert(name);
        let Some(session) = broker.open_session(name, request, &self.outbox)? else {
            return Ok(None);
        };
        self.await_sync(session.ticket);
        if let Some((member, doorbell)) = session.lasting {
            self.hold_session(Hold::Own(member), doorbell);
        }
        Ok(Some(session.opened))
    }

    /// Adds a binding to the lasting session, if there is one.
    pub(super) fn bind_own(&mut self, key: &str, binding: Binding) -> Result<(), Refusal> {
        let Some(session) = self.queues.own_session().cloned() else { return Ok(()) };
        self.change_queues(|broker, writes| broker.queues.bind(&session.name, key, binding, writes))
    }

    /// Returns whether the lasting session had that binding.
    pub(super) fn unbind_own(&mut self, key: &str) -> bool {
        let session = self.queues.own_session().map(|queue| queue.name.clone());
        let is_bound = |name: &Name| self.core.broker.queues.binding(name, key).is_some();
        let Some(session) = session.filter(is_bound) else { return false };
        self.change_queues(|broker, writes| broker.queues.unbind(&session, key, writes));
        true
    }

    pub(super) fn keep_own(
        &mut self,
        key: &str,
        binding: Binding,
        has_backlog: bool,
    ) -> Result<(), Refusal> {
        let Some(session) = self.queues.own_session().cloned() else { return Ok(()) };
        self.core.broker.store.check()?;
        let first_offset = self.change_queues(|broker, writes| {
            broker.keep_subscription(&session, key, binding, has_backlog, writes)
        })?;
        self.subscriptions.queued_from = first_offset.map(|offset| Arc::new(offset.into()));
        Ok(())
    }
}
