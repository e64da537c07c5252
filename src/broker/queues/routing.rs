//! Gives publications to the queues that are bound to their channels.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use wirehub_protocols::{Message, Qos, Refusal};

use super::{Queue, Queues, backlog::Entry, switchboard::kept_copy};
use crate::{broker::Broker, clock, store::Writes};

impl Queues {
    /// Whether every queue that would take `message` has room. On the path of every publication.
    pub(in crate::broker) fn admit(
        &self,
        message: &Message,
        broker: &Broker,
    ) -> Result<(), Refusal> {
        let (channel, guard) = (&message.channel, &broker.guard_depth);
        let mut outcome = Ok(());
        self.switchboard.others.visit(channel, guard, |route| {
            if outcome.is_ok() {
                outcome = route.queue.admit(message.qos);
            }
        });
        // A session never refuses for want of room, so its many routes matter only after a failure.
        let sessions = &self.switchboard.sessions;
        if message.qos > Qos::AtMostOnce
            && !sessions.is_empty()
            && let Err(failure) = self.common.store.check()
        {
            sessions.visit(channel, guard, |route| {
                if route.binding.qos > Qos::AtMostOnce {
                    outcome = Err(failure.clone());
                }
            });
        }
        outcome
    }

    /// Gives a batch, whose ids are set, to the queues that want it. On the path of every publication.
    pub(in crate::broker) fn route(
        &self,
        messages: &[Message],
        broker: &Broker,
        writes: &mut Writes<'_>,
    ) {
        // After a crash, an offset that was not synced goes to another message.
        let positions_synced = writes.ticket();
        self.switchboard.share_out(messages, &broker.guard_depth, |share| {
            let hold = |mut entry: Entry| {
                if entry.message.extras().position.is_some() {
                    entry.not_before = positions_synced;
                }
                entry
            };
            share.queue().push(|holder| share.entries(holder).map(hold), writes);
        });
    }
}

impl Broker {
    /// Gives `message` to one queue, and to no channel's subscribers.
    pub fn enqueue(&self, queue: &Arc<Queue>, mut message: Message, writes: &mut Writes<'_>) {
        message.id = self.next_message_id.fetch_add(1, Relaxed);
        let entry = Entry::new(kept_copy(&message), clock::unix_millis());
        queue.push(|_| std::iter::once(entry), writes);
    }

    /// What `session` would collect of `message`, were that published now.
    pub(super) fn entry_in(&self, session: &Queue, message: &Message) -> Option<Entry> {
        let mut entry = None;
        self.queues.switchboard.share_out(
            std::slice::from_ref(message),
            &self.guard_depth,
            |share| {
                if share.queue().id == session.id {
                    entry = share.entries(session.holder()).next();
                }
            },
        );
        entry
    }
}
