//! Deals a queue's backlog out to its consumers.

use std::sync::Arc;

use wirehub_protocols::{Event, Refusal, queues::QueueEvent};

use super::{Consumer, Loss, Queue, State};
use crate::{
    broker::queues::{
        Kind,
        backlog::{Entry, Next},
    },
    store::Ticket,
};

/// What one consumer may have unsettled, whatever its prefetch.
pub const WINDOW_BYTES: u64 = 16 << 20;

impl Queue {
    /// Deals the backlog out, in turn, to the consumers that have room.
    pub(super) fn deal(self: &Arc<Self>, state: &mut State) {
        let count = state.consumers.len();
        loop {
            let mut places = (0..count).map(|offset| (state.turn + offset) % count);
            let Some(place) = places.find(|place| state.consumers[*place].has_room()) else {
                break;
            };
            let Some(entry) = self.pop(state) else { break };
            state.turn = place + 1;
            let (id, consumer) = state.consumers.get_index_mut(place).expect("it was just found");
            consumer.bytes += entry.bytes;
            consumer.inbox.push_back(entry);
            if consumer.inbox.len() == 1 {
                consumer.doorbell.ring(*id);
            }
        }
        // Each on its own, so that a stalled consumer cannot keep the news from the others.
        if state.loss != Loss::None && state.backlog.is_dealt_out() {
            let is_due = |it: &&mut Consumer| !it.knows_of_loss && it.unsettled() == 0;
            for consumer in state.consumers.values_mut().filter(is_due) {
                consumer.knows_of_loss = true;
                let event = QueueEvent::Overflowed { is_session: self.name.kind == Kind::Session };
                consumer.doorbell.outbox.notify(Event::Queue(event));
            }
        }
    }

    pub(super) fn pop(self: &Arc<Self>, state: &mut State) -> Option<Entry> {
        match state.backlog.pop(&self.common.store) {
            Ok(Next::Entry(entry)) => return Some(entry),
            Ok(Next::Empty) => {}
            Ok(Next::AfterSync(ticket)) => self.deal_after(state, ticket),
            Err(error) => {
                tracing::error!(%error, queue = ?self.name.to_string(), "cannot read a queue");
                state.close_consumers(&Refusal::Unavailable(format!("cannot read {}", self.name)));
            }
        }
        None
    }

    fn deal_after(self: &Arc<Self>, state: &mut State, ticket: Ticket) {
        let Some((_, consumer)) = state.consumers.first() else { return };
        if std::mem::replace(&mut state.is_awaiting_sync, true) {
            return;
        }
        let (queue, synced) = (self.clone(), self.common.store.synced(ticket));
        consumer.doorbell.runtime.spawn(async move {
            let outcome = synced.await;
            let state = &mut *queue.state.lock();
            state.is_awaiting_sync = false;
            match outcome {
                Ok(()) => queue.deal(state),
                Err(refusal) => state.close_consumers(&refusal),
            }
        });
    }
}

impl State {
    fn close_consumers(&self, refusal: &Refusal) {
        for consumer in self.consumers.values() {
            consumer.doorbell.outbox.close(refusal.clone().into());
        }
    }
}

impl Consumer {
    fn has_room(&self) -> bool {
        self.unsettled() < self.prefetch && self.bytes < WINDOW_BYTES
    }

    fn unsettled(&self) -> usize {
        self.inbox.len() + self.leased.len()
    }
}
