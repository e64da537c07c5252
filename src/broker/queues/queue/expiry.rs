//! Drops the messages that have expired, or have waited too long.

use std::sync::Arc;

use super::{Loss, Queue, State};
use crate::{broker::queues::backlog::Entry, store::Writes};

/// How many expired messages are dropped under one lock.
const EXPIRED_AT_ONCE: usize = 4096;

impl Queue {
    /// Drops some expired messages from the head. Returns whether there may be more.
    pub(in crate::broker::queues) fn expire(self: &Arc<Self>, now: u64) -> bool {
        self.drop_expired(&mut self.state.lock(), now)
    }

    pub(super) fn drop_expired(self: &Arc<Self>, state: &mut State, now: u64) -> bool {
        if state.check_at >= now {
            return false;
        }
        let mut writes = self.common.store.writes();
        let mut dropped = 0;
        while dropped < EXPIRED_AT_ONCE
            && let Some(entry) = self.pop(state)
        {
            if self.deadline(&entry) >= now {
                state.check_at = self.deadline(&entry);
                state.backlog.put_back(entry);
                break;
            }
            self.drop_entry(state, &entry, &mut writes);
            dropped += 1;
        }
        if state.consumers.is_empty() {
            state.backlog.unload(&mut writes);
        }
        self.deal(state);
        dropped == EXPIRED_AT_ONCE
    }

    pub(super) fn drop_entry(&self, state: &mut State, entry: &Entry, writes: &mut Writes<'_>) {
        if entry.is_missed_at_deadline(&self.common.limits) {
            self.note_loss(state, Loss::Oldest, writes);
        }
        self.remove(state, entry, writes);
    }

    pub(super) fn deadline(&self, entry: &Entry) -> u64 {
        entry.deadline(&self.common.limits)
    }
}
