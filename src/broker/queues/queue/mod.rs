//! One queue: its backlog, and the consumers among whom it deals that out.

mod dealing;
mod expiry;

use std::{
    collections::{BTreeMap, VecDeque},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
};

pub use dealing::WINDOW_BYTES;
use foldhash::fast::RandomState;
use indexmap::IndexMap;
use parking_lot::Mutex;
use tokio::sync::Notify;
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
    /// Something has become due sooner than anything else.
    pub rescheduled: Notify,
}

pub struct Queue {
    pub id: u64,
    pub name: Name,
    /// When a sender last named it, in Unix milliseconds.
    pub(super) declared_at: AtomicU64,
    /// The operator or a sender has chosen that it refuses when it is full. No consumer can.
    is_lossless: AtomicBool,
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
    loss: Loss,
    has_unsaved_progress: bool,
    is_awaiting_sync: bool,
    /// The first message does not expire before this.
    check_at: u64,
}

/// What a queue has missed, and has yet to tell a consumer of. These numbers are stored.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Loss {
    #[default]
    None = 0,
    /// Messages that had waited too long.
    Oldest = 1,
    /// It was full. What cannot be refused is missed from then on, so that the gap follows all
    /// that it has.
    Newest = 2,
}

struct Consumer {
    doorbell: Arc<Doorbell>,
    prefetch: usize,
    /// Dealt to it, and not yet taken.
    inbox: VecDeque<Entry>,
    leased: BTreeMap<u64, Entry>,
    bytes: u64,
    knows_of_loss: bool,
}

impl Queue {
    pub fn new(id: u64, name: Name, common: &Arc<Common>, stored: Option<Restored>) -> Arc<Self> {
        let Restored { backlog, loss } = stored.unwrap_or_else(|| Restored::empty(id));
        common.total_bytes.fetch_add(backlog.bytes, Relaxed);
        let is_durable = name.kind.is_lasting();
        let state = Mutex::new(State { backlog, loss, is_durable, ..State::default() });
        let is_lossless = AtomicBool::new(name.is_lossless(&common.limits));
        let declared_at = AtomicU64::new(0);
        Arc::new(Self { id, name, declared_at, is_lossless, common: common.clone(), state })
    }

    /// One who may publish on a work queue's channel has named the queue.
    pub fn note_sender(&self) {
        self.declared_at.store(clock::unix_millis(), Relaxed);
        self.is_lossless.store(true, Relaxed);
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
                return Err(self.name.full_refusal());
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
        let holder = state.holder();
        for mut entry in entries(holder) {
            let message = &entry.message;
            if !self.wants(state, message.qos) {
                continue;
            }
            let may_miss = !(self.refuses(state) && entry.was_admitted());
            if may_miss && (state.loss == Loss::Newest || self.is_full(state)) {
                self.note_loss(state, Loss::Newest, writes);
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
            knows_of_loss: false,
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
        if consumer.knows_of_loss && self.name.kind != Kind::Session {
            (state.loss, state.has_unsaved_progress) = (Loss::None, true);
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
            consumer.inbox.shrink_to_fit();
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
            if consumer.leased.is_empty() {
                // An emptied map keeps a node, which is much for an idle connection.
                consumer.leased = BTreeMap::new();
            }
            match outcome {
                Outcome::Done => self.remove(state, &entry, writes),
                Outcome::Requeue => state.backlog.put_back(Entry { is_redelivery: true, ..entry }),
            }
        }
        self.save_progress(state, writes);
        self.deal(state);
    }

    pub(super) fn holder(&self) -> Option<ConnectionId> {
        self.state.lock().holder()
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
        !(state.is_deleted || self.is_deserted(state) && qos == Qos::AtMostOnce)
    }

    /// Whether it stops publishers when it is full. Any other queue overflows, and tells a consumer.
    fn refuses(&self, state: &State) -> bool {
        self.is_lossless.load(Relaxed) && !self.is_deserted(state)
    }

    fn is_deserted(&self, state: &State) -> bool {
        self.name.kind == Kind::Group && state.consumers.is_empty()
    }

    /// The limit for all queues together spares those whose consumers keep up.
    fn is_full(&self, state: &State) -> bool {
        let Common { limits, total_bytes, .. } = &*self.common;
        state.backlog.count >= limits.messages.get()
            || state.backlog.bytes >= limits.bytes.get()
            || !state.is_flowing() && total_bytes.load(Relaxed) >= limits.total_bytes.get()
    }

    fn note_loss(&self, state: &mut State, loss: Loss, writes: &mut Writes<'_>) {
        if loss <= state.loss {
            return;
        }
        loss.log(&self.name);
        (state.loss, state.has_unsaved_progress) = (loss, true);
        self.save_progress(state, writes);
    }

    fn save_progress(&self, state: &mut State, writes: &mut Writes<'_>) {
        if std::mem::take(&mut state.has_unsaved_progress) && state.is_durable {
            records::put_progress(self.id, state.backlog.handed_out, state.loss, writes);
        }
    }

    fn remove(&self, state: &mut State, entry: &Entry, writes: &mut Writes<'_>) {
        self.common.total_bytes.fetch_sub(entry.bytes, Relaxed);
        state.backlog.remove(entry, writes);
    }
}

impl Loss {
    pub fn log(self, name: &Name) {
        let (queue, owner) = (name.to_string(), &name.owner);
        if self == Self::Newest {
            tracing::warn!(?queue, ?owner, "a queue is full, and misses messages from here on");
        } else {
            tracing::warn!(?queue, ?owner, "a queue drops messages after queues.message_seconds");
        }
    }
}

/// What the disk held of a queue at the start.
pub struct Restored {
    pub backlog: Backlog,
    pub loss: Loss,
}

impl Restored {
    pub fn empty(queue: u64) -> Self {
        Self { backlog: Backlog::new(queue), loss: Loss::None }
    }
}

impl State {
    /// The connection that consumes a private queue.
    fn holder(&self) -> Option<ConnectionId> {
        self.consumers.first().map(|(_, consumer)| consumer.doorbell.outbox.id)
    }

    /// Whether a new message would go to a consumer without touching the disk.
    fn is_flowing(&self) -> bool {
        !self.consumers.is_empty() && !self.backlog.is_spilling()
    }
}
