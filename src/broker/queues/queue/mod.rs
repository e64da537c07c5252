//! One queue: its backlog, and the consumers among whom it deals that out.

mod dealing;
mod expiry;

use std::{
    collections::{BTreeMap, VecDeque},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use foldhash::fast::RandomState;
use indexmap::IndexMap;
use parking_lot::Mutex;
use wirehub_protocols::{ConnectionId, Qos, Refusal, queues::Outcome};

use super::{
    Doorbell, Kind, Name,
    backlog::{Backlog, Entry},
    records,
};
use crate::{
    clock,
    config::queues::QueuesConfig,
    store::{Store, Writes},
};

/// What all queues share.
pub struct Common {
    pub store: Arc<Store>,
    pub limits: QueuesConfig,
    pub total_bytes: AtomicU64,
    /// Messages dropped for their age since the last sweep.
    pub aged_out: AtomicU64,
}

pub struct Queue {
    pub id: u64,
    pub name: Name,
    /// When a sender last named it, in Unix milliseconds.
    pub declared_at: AtomicU64,
    common: Arc<Common>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    backlog: Backlog,
    consumers: IndexMap<u64, Consumer, RandomState>,
    /// The place in `consumers` that is next.
    turn: usize,
    /// Whether it outlives a restart.
    is_durable: bool,
    is_deleted: bool,
    /// It has missed a message. What cannot be refused is missed from then on, so that the gap
    /// follows all that it has.
    has_overflowed: bool,
    has_unsaved_progress: bool,
    is_awaiting_sync: bool,
    /// The first message does not expire before this.
    check_at: u64,
}

struct Consumer {
    doorbell: Arc<Doorbell>,
    prefetch: usize,
    /// Dealt to it, and not yet taken.
    inbox: VecDeque<Entry>,
    leased: BTreeMap<u64, Entry>,
    bytes: u64,
    knows_of_overflow: bool,
}

impl Queue {
    pub fn new(id: u64, name: Name, common: &Arc<Common>, stored: Option<Restored>) -> Arc<Self> {
        let Restored { backlog, has_overflowed } = stored.unwrap_or_else(|| Restored::empty(id));
        common.total_bytes.fetch_add(backlog.bytes, Relaxed);
        let is_durable = name.kind.is_lasting();
        let state = Mutex::new(State { backlog, has_overflowed, is_durable, ..State::default() });
        Arc::new(Self { id, name, declared_at: AtomicU64::new(0), common: common.clone(), state })
    }

    /// Whether a publisher may add a message of this QoS. As with retained values, messages are
    /// admitted before they are added, so each publisher can overshoot by one batch.
    pub(super) fn admit(self: &Arc<Self>, qos: Qos) -> Result<(), Refusal> {
        let state = &mut *self.state.lock();
        if !self.wants(state, qos) {
            return Ok(());
        }
        if state.is_durable && qos > Qos::AtMostOnce || !state.is_flowing() {
            self.common.store.check()?;
        }
        if self.refuses(state) && self.is_full(state) {
            self.drop_expired(state, clock::unix_millis());
            if self.is_full(state) {
                return Err(Refusal::OverLimit(format!("{} is full", self.name)));
            }
        }
        Ok(())
    }

    /// Adds what `entries` gives. It is told the connection that consumes a private queue.
    pub(super) fn push<I: Iterator<Item = Entry>>(
        self: &Arc<Self>,
        entries: impl FnOnce(Option<ConnectionId>) -> I,
        writes: &mut Writes<'_>,
    ) {
        let state = &mut *self.state.lock();
        let holder = state.consumers.first().map(|(_, consumer)| consumer.doorbell.outbox.id);
        for mut entry in entries(holder) {
            let message = &entry.message;
            if !self.wants(state, message.qos) {
                continue;
            }
            // A feed publishes without asking, and cannot be refused.
            let was_admitted = message.origin.is_some() || message.qos > Qos::AtMostOnce;
            let may_miss = !(self.refuses(state) && was_admitted);
            if may_miss && (state.has_overflowed || self.is_full(state)) {
                self.overflow(state, writes);
                continue;
            }
            entry.is_stored = state.is_durable && message.qos > Qos::AtMostOnce;
            state.check_at = state.check_at.min(self.deadline(&entry));
            self.common.total_bytes.fetch_add(entry.bytes, Relaxed);
            state.backlog.push(entry, holder.is_some(), writes);
            if state.backlog.is_spilling() {
                self.deal(state);
            }
        }
        self.deal(state);
    }

    pub(super) fn add_consumer(self: &Arc<Self>, id: u64, bell: &Arc<Doorbell>, prefetch: usize) {
        let state = &mut *self.state.lock();
        let consumer = Consumer {
            doorbell: bell.clone(),
            prefetch,
            inbox: VecDeque::new(),
            leased: BTreeMap::new(),
            bytes: 0,
            knows_of_overflow: false,
        };
        state.consumers.reserve_exact(usize::from(state.consumers.is_empty()));
        state.consumers.insert(id, consumer);
        self.deal(state);
    }

    /// What the consumer had goes to the others.
    pub(super) fn remove_consumer(self: &Arc<Self>, id: u64, writes: &mut Writes<'_>) {
        let state = &mut *self.state.lock();
        let Some(consumer) = state.consumers.swap_remove(&id) else { return };
        if state.is_deleted {
            return;
        }
        let leased =
            consumer.leased.into_values().map(|entry| Entry { is_redelivery: true, ..entry });
        leased.chain(consumer.inbox).rev().for_each(|entry| state.backlog.put_back(entry));
        state.check_at = 0;
        // A session's client is told by the end of the session.
        if consumer.knows_of_overflow && self.name.kind != Kind::Session {
            (state.has_overflowed, state.has_unsaved_progress) = (false, true);
        }
        self.save_progress(state, writes);
        if state.consumers.is_empty() {
            state.backlog.unload(writes);
        }
        self.deal(state);
    }

    /// Leases the consumer's next message to it, if that has not expired. Also returns whether it
    /// has more; if not, its doorbell rings when it has.
    pub fn take(self: &Arc<Self>, id: u64, now: u64) -> (Option<Entry>, bool) {
        let state = &mut *self.state.lock();
        let Some(consumer) = state.consumers.get_mut(&id) else { return (None, false) };
        let Some(entry) = consumer.inbox.pop_front() else { return (None, false) };
        let has_more = !consumer.inbox.is_empty();
        if !has_more {
            consumer.inbox.shrink_to(4);
        }
        if self.deadline(&entry) < now {
            consumer.bytes -= entry.bytes;
            self.drop_entry(state, &entry, &mut self.common.store.writes());
            self.deal(state);
            return (None, has_more);
        }
        consumer.leased.insert(entry.sequence, entry.clone());
        state.backlog.handed_out = state.backlog.handed_out.max(entry.sequence + 1);
        // A session notes what it has sent in its exchanges.
        state.has_unsaved_progress |= entry.is_stored && self.name.kind != Kind::Session;
        (Some(entry), has_more)
    }

    /// Ends some of a consumer's leases, and stores how far deliveries have come.
    pub fn settle(
        self: &Arc<Self>,
        id: u64,
        outcomes: impl IntoIterator<Item = (u64, Outcome)>,
        writes: &mut Writes<'_>,
    ) {
        let state = &mut *self.state.lock();
        for (sequence, outcome) in outcomes {
            let Some(consumer) = state.consumers.get_mut(&id) else { return };
            let Some(entry) = consumer.leased.remove(&sequence) else { continue };
            consumer.bytes -= entry.bytes;
            match outcome {
                Outcome::Done => self.remove(state, &entry, writes),
                Outcome::Requeue => state.backlog.put_back(Entry { is_redelivery: true, ..entry }),
            }
        }
        self.save_progress(state, writes);
        self.deal(state);
    }

    pub fn is_deleted(&self) -> bool {
        self.state.lock().is_deleted
    }

    pub(super) fn set_durable(&self, is_durable: bool) {
        self.state.lock().is_durable = is_durable;
    }

    /// Returns how many messages it had.
    pub(super) fn delete(&self, is_listed_on_disk: bool, writes: &mut Writes<'_>) -> usize {
        let state = &mut *self.state.lock();
        let backlog = std::mem::take(&mut state.backlog);
        self.common.total_bytes.fetch_sub(backlog.bytes, Relaxed);
        state.is_deleted = true;
        state.consumers.clear();
        if is_listed_on_disk || backlog.count > 0 {
            records::delete_queue(self.id, writes);
        }
        backlog.count
    }

    /// A group keeps QoS 0 only for members that are there.
    fn wants(&self, state: &State, qos: Qos) -> bool {
        let is_deserted = self.name.kind == Kind::Group && state.consumers.is_empty();
        !(state.is_deleted || is_deserted && qos == Qos::AtMostOnce)
    }

    /// Whether it stops publishers when it is full. One client's own queue, or a group that all have
    /// left, must not stop a channel for everyone: that overflows, and tells its consumer.
    fn refuses(&self, state: &State) -> bool {
        self.name.kind == Kind::Work || self.name.kind == Kind::Group && !state.consumers.is_empty()
    }

    /// The limit for all queues together spares those whose consumers keep up.
    fn is_full(&self, state: &State) -> bool {
        let Common { limits, total_bytes, .. } = &*self.common;
        state.backlog.count >= limits.messages.get()
            || state.backlog.bytes >= limits.bytes.get()
            || !state.is_flowing() && total_bytes.load(Relaxed) >= limits.total_bytes.get()
    }

    fn overflow(&self, state: &mut State, writes: &mut Writes<'_>) {
        if !std::mem::replace(&mut state.has_overflowed, true) {
            let (queue, owner) = (self.name.to_string(), &self.name.owner);
            tracing::warn!(?queue, ?owner, "a queue is full, and misses messages from here on");
            state.has_unsaved_progress = true;
            self.save_progress(state, writes);
        }
    }

    fn save_progress(&self, state: &mut State, writes: &mut Writes<'_>) {
        if std::mem::take(&mut state.has_unsaved_progress) && state.is_durable {
            records::put_progress(self.id, state.backlog.handed_out, state.has_overflowed, writes);
        }
    }

    fn remove(&self, state: &mut State, entry: &Entry, writes: &mut Writes<'_>) {
        self.common.total_bytes.fetch_sub(entry.bytes, Relaxed);
        state.backlog.remove(entry, writes);
    }
}

/// What the disk held of a queue at the start.
pub struct Restored {
    pub backlog: Backlog,
    pub has_overflowed: bool,
}

impl Restored {
    pub fn empty(queue: u64) -> Self {
        Self { backlog: Backlog::new(queue), has_overflowed: false }
    }
}

impl State {
    /// Whether a new message would go to a consumer without touching the disk.
    fn is_flowing(&self) -> bool {
        !self.consumers.is_empty() && !self.backlog.is_spilling()
    }
}
