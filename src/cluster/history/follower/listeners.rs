//! The patterns that have subscribers on this node, and from where in the stream each is owed all.

use std::time::Duration;

use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use wirehub_protocols::{Channel, Pattern};

use crate::clock;

/// A subscription is confirmed after this, even if JetStream has not answered.
const PATIENCE: Duration = Duration::from_secs(3);
const CLOCK_SLACK_MILLIS: u64 = 100;

#[derive(Default)]
pub struct Listeners {
    /// No other lock is taken under this one.
    state: Mutex<State>,
    pub(super) has_new: Notify,
    /// The patterns up to this generation have their floors.
    placed: watch::Sender<u64>,
}

#[derive(Default)]
struct State {
    exact: HashMap<Pattern, Listener>,
    wild: HashMap<Pattern, Listener>,
    /// Rises with each new pattern.
    generation: u64,
    unplaced: HashSet<Pattern>,
}

struct Listener {
    subscribers: usize,
    generation: u64,
    /// The stream's last sequence when the first of them subscribed.
    floor: Option<u64>,
    subscribed_at: u64,
}

/// A channel's subscribers are owed every run after this.
#[derive(Clone, Copy)]
pub struct Floor {
    /// 0 if the stream was empty, could not be seen, or has been lost since.
    pub sequence: u64,
    /// Unix milliseconds. The nodes' clocks decide only where the sequence is 0.
    pub time: u64,
}

/// What the patterns that match one channel come to.
pub struct Look {
    /// The channel has had subscribers without a break since this generation.
    pub oldest: u64,
    pub now: u64,
    pub floor: Option<Floor>,
}

impl Listeners {
    pub fn add(&self, pattern: &Pattern) {
        let mut state = self.state.lock();
        if let Some(listener) = state.like(pattern).get_mut(pattern) {
            listener.subscribers += 1;
            return;
        }
        state.generation += 1;
        let listener = Listener {
            subscribers: 1,
            generation: state.generation,
            floor: None,
            subscribed_at: clock::unix_millis(),
        };
        state.like(pattern).insert(pattern.clone(), listener);
        state.unplaced.insert(pattern.clone());
        self.has_new.notify_one();
    }

    pub fn remove(&self, pattern: &Pattern) {
        let mut state = self.state.lock();
        let Some(listener) = state.like(pattern).get_mut(pattern) else { return };
        listener.subscribers -= 1;
        if listener.subscribers == 0 {
            state.like(pattern).remove(pattern);
            state.unplaced.remove(pattern);
        }
    }

    /// Resolves when every pattern has its floor, unless it has already.
    pub fn placed(&self) -> Option<impl Future<Output = ()> + Send + use<>> {
        let (goal, mut placed) = (self.generation(), self.placed.subscribe());
        let is_behind = *placed.borrow() < goal;
        is_behind.then_some(async move {
            _ = tokio::time::timeout(PATIENCE, placed.wait_for(|it| *it >= goal)).await;
        })
    }

    /// `None` if no pattern matches `channel`.
    pub(super) fn look(&self, channel: &Channel) -> Option<Look> {
        let state = self.state.lock();
        let wild = state.wild.iter().filter(|(pattern, _)| pattern.matches(channel));
        let exact = state.exact.get(&Pattern::Exact(channel.clone()));
        let oldest = wild.map(|(_, it)| it).chain(exact).min_by_key(|it| it.generation)?;
        let time = oldest.subscribed_at - CLOCK_SLACK_MILLIS;
        let floor = oldest.floor.map(|sequence| Floor { sequence, time });
        Some(Look { oldest: oldest.generation, now: state.generation, floor })
    }

    pub(super) fn generation(&self) -> u64 {
        self.state.lock().generation
    }

    pub(super) fn patterns(&self) -> Vec<Pattern> {
        let state = self.state.lock();
        state.exact.keys().chain(state.wild.keys()).cloned().collect()
    }

    /// Gives the new patterns up to `generation` their floor.
    pub(super) fn place(&self, generation: u64, floor: u64) {
        let mut state = self.state.lock();
        for pattern in std::mem::take(&mut state.unplaced) {
            match state.like(&pattern).get_mut(&pattern) {
                Some(listener) if listener.generation > generation => {
                    _ = state.unplaced.insert(pattern)
                }
                Some(listener) => _ = listener.floor.get_or_insert(floor),
                None => {}
            }
        }
        self.placed.send_replace(generation);
    }

    pub(super) fn move_floors(&self, to: impl Fn(u64) -> u64) {
        let State { exact, wild, .. } = &mut *self.state.lock();
        for listener in exact.values_mut().chain(wild.values_mut()) {
            listener.floor = listener.floor.map(&to);
        }
    }
}

impl State {
    fn like(&mut self, pattern: &Pattern) -> &mut HashMap<Pattern, Listener> {
        match pattern {
            Pattern::Exact(_) => &mut self.exact,
            Pattern::Wild(_) => &mut self.wild,
        }
    }
}
