//! One connection's queue of what it has yet to be sent, bounded in bytes.

mod courier;
mod item;
mod lag;
#[cfg(test)]
mod tests;
mod waking;
mod weight;

use std::{
    sync::{
        Arc,
        atomic::{
            AtomicBool, AtomicU32, AtomicU64,
            Ordering::{Relaxed, SeqCst},
        },
    },
    task::Waker,
    time::Instant,
};

use bytes::Bytes;
pub use courier::{Couriers, Spout};
use foldhash::HashMap;
pub use item::{Item, Replay, Shared};
pub use lag::Lag;
use parking_lot::{Mutex, MutexGuard};
use wirehub_protocols::{Channel, CloseReason, ConnectionId, Event, Pattern};

use super::Voice;
use crate::{access::Standing, fifo::Fifo};

/// State is conflated only for a blocked connection with more than this waiting.
const FAR_BEHIND_BYTES: usize = 1024 * 1024;

pub struct Outbox {
    pub id: ConnectionId,
    pub standing: Standing,
    pub limit: usize,
    /// One for each exact interest, and two for each wildcard.
    breadth: AtomicU32,
    /// Whether [`Self::conflate`] is worth asking, which saves the others its lock.
    is_far_behind: AtomicBool,
    /// Something other than an item has woken the connection: see the [`std::task::Wake`] implementation.
    is_stirred: AtomicBool,
    /// For those who search the connections. The broker makes nothing of it.
    marks: AtomicU64,
    held: weight::Held,
    state: Mutex<State>,
}

/// How far behind a connection is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Backlog {
    pub bytes: usize,
    /// When the socket stopped taking bytes, if it has. Otherwise a backlog is the hub's own doing.
    pub blocked_since: Option<Instant>,
}

#[derive(Default)]
struct State {
    items: Fifo<Item>,
    bytes: usize,
    blocked_since: Option<Instant>,
    waker: Option<Waker>,
    /// The connection waits with nothing left to write, and has lent its socket.
    is_resting: bool,
    spout: Option<Arc<dyn Spout>>,
    /// What a courier has left of a frame.
    unfinished: Option<Box<Bytes>>,
    /// Live messages wait behind a replay however fast the socket is, so no publisher waits for them.
    is_replaying: bool,
    /// Spares an unsubscription the search of a long queue.
    may_have_replays: bool,
    was_evicted: bool,
    closed: Option<Box<CloseReason>>,
    lags: HashMap<Channel, Vec<Voice>>,
}

impl Outbox {
    pub fn new(id: ConnectionId, limit: usize) -> Arc<Self> {
        Arc::new(Self {
            id,
            standing: Standing::default(),
            limit,
            breadth: AtomicU32::new(0),
            is_far_behind: AtomicBool::new(false),
            is_stirred: AtomicBool::new(false),
            marks: AtomicU64::new(0),
            held: weight::Held::default(),
            state: Mutex::default(),
        })
    }

    pub fn marks(&self) -> u64 {
        self.marks.load(Relaxed)
    }

    pub fn mark(&self, marks: u64) {
        self.marks.store(marks, Relaxed);
    }

    /// Queues an event for the connection's protocol.
    pub fn notify(&self, event: Event) {
        self.push(Item::Event(Box::new(event)));
    }

    pub fn push(&self, item: Item) {
        let mut catch_ups = Vec::new();
        if matches!(item, Item::Replay(_)) {
            // They move behind it: the state that they will bring is newer than any in the replay.
            let state = &mut *self.state.lock();
            catch_ups = state.take_catch_ups();
            (state.is_replaying, state.may_have_replays) = (true, true);
        }
        if let Some(state) = self.extend([item].into_iter().chain(catch_ups)) {
            wake_for_items(state);
        }
    }

    /// Queues a fan-out's items. Returns the bytes now waiting, or `None` if the outbox is closed.
    pub(super) fn deliver(
        self: &Arc<Self>,
        items: &[Shared],
        couriers: &mut Couriers<'_>,
    ) -> Option<usize> {
        let state = self.extend(items.iter().cloned().map(Item::Shared))?;
        let bytes = state.bytes;
        if !state.is_resting || items.iter().any(|item| matches!(item, Shared::Personal { .. })) {
            wake_for_items(state);
        } else if state.items.len() == items.len() {
            // Had anything been waiting, a courier would be on its way already.
            drop(state);
            couriers.add(self);
        }
        Some(bytes)
    }

    /// `None` if the outbox is closed. Finding it over its limit closes it.
    fn extend(&self, items: impl IntoIterator<Item = Item>) -> Option<MutexGuard<'_, State>> {
        let mut state = self.state.lock();
        if state.closed.is_some() {
            return None;
        }
        // Judged before the push: a large batch is no fault of the one who gets it.
        if state.bytes > self.limit {
            evict(state, CloseReason::SlowConsumer { limit: self.limit });
            return None;
        }
        for item in items {
            state.bytes += item.bytes();
            state.items.push_back(item);
        }
        if state.bytes > FAR_BEHIND_BYTES {
            self.is_far_behind.store(true, SeqCst);
        }
        Some(state)
    }

    /// Ends the connection, after what is already queued. The first reason stands.
    pub fn close(&self, reason: CloseReason) {
        let mut state = self.state.lock();
        state.closed.get_or_insert_with(|| Box::new(reason));
        let waker = state.waker.take();
        drop(state);
        waker.into_iter().for_each(Waker::wake);
    }

    /// Ends the connection, and drops what is queued.
    pub fn evict(&self, reason: CloseReason) {
        evict(self.state.lock(), reason);
    }

    pub fn was_evicted(&self) -> bool {
        self.state.lock().was_evicted
    }

    pub fn is_closed(&self) -> bool {
        self.state.lock().closed.is_some()
    }

    pub fn waiting_bytes(&self) -> usize {
        self.state.lock().bytes
    }

    /// `None` if no publisher should wait for this outbox, whatever it holds.
    pub fn backlog(&self) -> Option<Backlog> {
        let state = self.state.lock();
        (state.closed.is_none() && !state.is_replaying)
            .then(|| Backlog { bytes: state.bytes, blocked_since: state.blocked_since })
    }

    /// Hands ready frames to `take` for as long as it wants more, and returns the first item that
    /// is anything else.
    pub fn pull(&self, mut take: impl FnMut(Bytes) -> bool) -> Option<Item> {
        let mut state = self.state.lock();
        while let Some(item) = state.items.pop_front() {
            state.bytes -= item.bytes();
            let Item::Shared(Shared::Frames(frames)) = item else { return Some(item) };
            if !take(frames) {
                break;
            }
        }
        None
    }

    /// Returns an item that [`Self::pull`] gave to the head of the queue.
    pub fn put_back(&self, item: Item) {
        let mut state = self.state.lock();
        state.bytes += item.bytes();
        state.may_have_replays |= matches!(item, Item::Replay(_));
        state.items.push_front(item);
    }

    /// Drops the replay of the subscription `key`, and queues a fence if ready frames, which cannot
    /// be told apart, are waiting behind the last one. Returns whether it did.
    pub fn cut_off(&self, key: &str) -> bool {
        let state = &mut *self.state.lock();
        if std::mem::take(&mut state.may_have_replays) {
            state.items.edit(|items| {
                items.retain(|item| {
                    let Item::Replay(replay) = item else { return true };
                    let stays = *replay.key != *key;
                    state.may_have_replays |= stays;
                    state.bytes -= if stays { 0 } else { item.bytes() };
                    stays
                })
            });
        }
        let has_frames = state
            .items
            .iter()
            .rev()
            .take_while(|item| !matches!(item, Item::Fence))
            .any(|item| matches!(item, Item::Shared(Shared::Frames(_))));
        if has_frames {
            state.items.push_back(Item::Fence);
        }
        has_frames
    }

    pub(super) fn count(&self, pattern: &Pattern) {
        self.breadth.fetch_add(breadth(pattern), SeqCst);
    }

    pub(super) fn uncount(&self, pattern: &Pattern) {
        self.breadth.fetch_sub(breadth(pattern), SeqCst);
    }

    /// Whether this connection can be in no more than one run of a batch.
    pub(super) fn hears_one_channel(&self) -> bool {
        self.breadth.load(SeqCst) <= 1
    }
}

fn wake_for_items(mut state: MutexGuard<'_, State>) {
    state.is_resting = false;
    // A blocked connection is woken by its socket.
    let waker = if state.blocked_since.is_none() { state.waker.take() } else { None };
    drop(state);
    waker.into_iter().for_each(Waker::wake);
}

fn evict(mut state: MutexGuard<'_, State>, reason: CloseReason) {
    (state.bytes, state.was_evicted) = (0, true);
    state.closed.get_or_insert_with(|| Box::new(reason));
    let (dropped, waker) = (std::mem::take(&mut state.items), state.waker.take());
    drop(state);
    drop(dropped);
    waker.into_iter().for_each(Waker::wake);
}

fn breadth(pattern: &Pattern) -> u32 {
    if matches!(pattern, Pattern::Exact(_)) { 1 } else { 2 }
}
