//! One connection's queue of what it has yet to be sent, bounded in bytes.

mod courier;
mod weight;

use std::{
    sync::{
        Arc,
        atomic::{
            AtomicBool, AtomicU32, AtomicU64,
            Ordering::{Relaxed, SeqCst},
        },
    },
    task::{Wake, Waker},
    time::Instant,
};

use bytes::Bytes;
pub use courier::{Couriers, Spout};
use foldhash::HashMap;
use parking_lot::{Mutex, MutexGuard};
use wirehub_protocols::{Channel, CloseReason, ConnectionId, Event, Form, Message, Pattern};

use super::{Pages, Voice};
use crate::{access::Standing, fifo::Fifo};

/// What an event counts for against the limit, apart from a call's params or result.
const EVENT_BYTES: usize = 256;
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
    /// Something other than an item has woken the connection: see the [`Wake`] implementation.
    is_stirred: AtomicBool,
    /// For those who search the connections. The broker makes nothing of it.
    marks: AtomicU64,
    held: weight::Held,
    state: Mutex<State>,
}

pub enum Item {
    Shared(Shared),
    Replay(Box<Replay>),
    Event(Box<Event>),
    /// Stands where changes were left out; the state as it is by then takes their place.
    CatchUp(Box<Lag>),
    /// Marks a place in the queue for the connection itself.
    Fence,
}

/// What a fan-out gives to many outboxes at once.
#[derive(Clone)]
pub enum Shared {
    /// Whole frames, ready for the socket.
    Frames(Bytes),
    /// Messages that each connection's protocol must spell itself.
    Personal { deliveries: Arc<[(Arc<Message>, Form)]>, bytes: usize },
}

/// Kept messages for a new subscription. They are encoded only as the socket takes them, so a long
/// replay neither fills the outbox nor is taken for a slow consumer.
pub struct Replay {
    pub key: Box<str>,
    pub voice: Voice,
    pub messages: Box<dyn Iterator<Item = Arc<Message>> + Send>,
    /// What follows those, if there is more to fetch.
    pub pages: Option<Pages>,
    /// The memory that it holds meanwhile.
    pub bytes: usize,
}

/// A state channel whose changes are not being queued, because its subscriber is too far behind.
pub struct Lag {
    pub channel: Channel,
    pub voice: Voice,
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

    /// Gives the connection a whole turn.
    pub fn stir(&self) {
        self.is_stirred.store(true, SeqCst);
        let waker = self.state.lock().waker.take();
        waker.into_iter().for_each(Waker::wake);
    }

    /// Whether the outbox has been woken, as a [`Waker`], since the last time that this was asked.
    pub fn take_stir(&self) -> bool {
        self.is_stirred.load(SeqCst) && self.is_stirred.swap(false, SeqCst)
    }

    /// Asks to be woken: by a close, and unless the socket is blocked, by a new item.
    pub fn park(&self, waker: &Waker, blocked_since: Option<Instant>) -> Result<(), CloseReason> {
        self.wait(waker, blocked_since, false)
    }

    /// Like [`Self::park`], for a connection with nothing to write: ready frames need not wake it.
    pub fn rest(&self, waker: &Waker) -> Result<(), CloseReason> {
        self.wait(waker, None, true)
    }

    fn wait(
        &self,
        waker: &Waker,
        blocked_since: Option<Instant>,
        may_rest: bool,
    ) -> Result<(), CloseReason> {
        let mut state = self.state.lock();
        if let Some(reason) = &state.closed {
            return Err(CloseReason::clone(reason));
        }
        state.blocked_since = blocked_since;
        state.is_replaying = matches!(state.items.front(), Some(Item::Replay(_)));
        let is_empty = state.items.is_empty();
        if is_empty && self.is_far_behind() && state.lags.is_empty() {
            self.is_far_behind.store(false, SeqCst);
            state.lags.shrink_to_fit();
        }
        if self.is_stirred.load(SeqCst) || !is_empty && blocked_since.is_none() {
            drop(state);
            waker.wake_by_ref();
            return Ok(());
        }
        state.waker = Some(waker.clone());
        state.is_resting = may_rest && state.spout.is_some();
        Ok(())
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

    pub(super) fn is_far_behind(&self) -> bool {
        self.is_far_behind.load(SeqCst)
    }

    /// Whether the changes of `lag` should be left out, to be made up for by a state of about
    /// `state_bytes`. From the first that is, all are, until [`Self::end_lag`].
    pub(super) fn conflate(&self, lag: Lag, state_bytes: usize) -> bool {
        let mut state = self.state.lock();
        // A subscription may change its form while it lags, and the state that is due still covers it.
        let covers = |known: &Voice| {
            known.alias == lag.voice.alias && known.form.merge(&lag.voice.form).is_some()
        };
        if state.lags.get(&lag.channel).is_some_and(|voices| voices.iter().any(covers)) {
            return true;
        }
        let worthwhile_bytes = state_bytes.min(self.limit / 2).max(FAR_BEHIND_BYTES);
        let is_held_up = state.blocked_since.is_some() || state.is_replaying;
        if !is_held_up || state.bytes <= worthwhile_bytes {
            return false;
        }
        state.lags.entry(lag.channel.clone()).or_default().push(lag.voice.clone());
        drop(state);
        self.push(Item::CatchUp(Box::new(lag)));
        true
    }

    pub(super) fn end_lag(&self, lag: &Lag) {
        let lags = &mut self.state.lock().lags;
        let Some(voices) = lags.get_mut(&lag.channel) else { return };
        voices.retain(|voice| *voice != lag.voice);
        if voices.is_empty() {
            lags.remove(&lag.channel);
        }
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

impl State {
    /// There is one for each lag, so the search goes no further back than the earliest.
    fn take_catch_ups(&mut self) -> Vec<Item> {
        let is_catch_up = |item: &Item| matches!(item, Item::CatchUp(_));
        let count = self.lags.values().map(Vec::len).sum();
        let catch_ups = self.items.edit(|items| {
            let places = items.iter().enumerate().rev().filter(|(_, item)| is_catch_up(item));
            let start = places.take(count).last().map_or(items.len(), |(start, _)| start);
            let (catch_ups, others): (Vec<_>, Vec<_>) = items.drain(start..).partition(is_catch_up);
            items.extend(others);
            catch_ups
        });
        self.bytes -= catch_ups.iter().map(Item::bytes).sum::<usize>();
        catch_ups
    }
}

/// A connection's socket and timer wake it through its outbox. It can then tell a turn that only has
/// items to write, which is most turns, and leave them alone.
impl Wake for Outbox {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.stir();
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

impl Item {
    fn bytes(&self) -> usize {
        match self {
            Self::Shared(shared) => shared.bytes(),
            Self::Replay(replay) => size_of::<Replay>() + replay.bytes,
            Self::Event(event) if let Event::Call(call) = &**event => EVENT_BYTES + call.size(),
            Self::Event(_) | Self::CatchUp(_) => EVENT_BYTES,
            Self::Fence => 0,
        }
    }
}

impl Shared {
    pub fn bytes(&self) -> usize {
        match self {
            Self::Frames(frames) => frames.len(),
            Self::Personal { bytes, .. } => *bytes,
        }
    }
}

#[cfg(test)]
mod tests {
    use wirehub_protocols::{Encoded, Encoder, Framing};

    use super::*;

    #[derive(Debug, PartialEq, Eq, Hash)]
    struct Mergeable(u8);

    impl Encoder for Mergeable {
        fn encode(&self, _message: &Message, _out: &mut Vec<u8>) -> Encoded {
            Encoded::Skip
        }

        fn merge(&self, other: &Self) -> Option<Self> {
            Some(Self(self.0.max(other.0)))
        }
    }

    #[test]
    fn unsubscriptions_share_a_fence_until_more_frames_come() {
        let outbox = Outbox::new(ConnectionId(1), 1000);
        for _ in 0..2 {
            outbox.push(Item::Shared(Shared::Frames("frame".into())));
            assert_eq!(["a", "b", "c"].map(|key| outbox.cut_off(key)), [true, false, false]);
        }
    }

    #[test]
    fn an_unsubscription_drops_its_own_replay() {
        let outbox = Outbox::new(ConnectionId(1), 1000);
        let voice = Voice { form: Form::new(Mergeable(0)), framing: Framing::Bare, alias: None };
        for key in ["a", "b"] {
            outbox.push(crate::broker::retained::replay(key, voice.clone(), Vec::new()));
        }
        for (key, left) in [("c", 2), ("a", 1), ("b", 0)] {
            outbox.cut_off(key);
            assert_eq!(outbox.waiting_bytes(), left * size_of::<Replay>());
        }
    }

    #[test]
    fn a_lag_outlasts_a_change_of_form() {
        let lag = |form| Lag {
            channel: Channel::parse("table").unwrap(),
            voice: Voice { form: Form::new(Mergeable(form)), framing: Framing::Bare, alias: None },
        };
        let outbox = Outbox::new(ConnectionId(1), 16 << 20);
        outbox.park(Waker::noop(), Some(Instant::now())).unwrap();
        outbox.push(Item::Shared(Shared::Frames(vec![0; 2 * FAR_BEHIND_BYTES].into())));
        assert!(outbox.conflate(lag(1), 0));

        outbox.pull(|_| false);
        assert!(outbox.conflate(lag(2), 0));
        outbox.end_lag(&lag(1));
        assert!(!outbox.conflate(lag(2), 0));
    }
}
