//! Waiting for the fan-outs that are under way, without a lock that they all share.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crossbeam_utils::CachePadded;
use parking_lot::{RwLock, RwLockReadGuard};

const LANES: usize = 32;

static THREADS: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    static OWN_LANE: usize = THREADS.fetch_add(1, Relaxed) % LANES;
}

/// A fan-out works from a snapshot of its subscribers, and holds its thread's lane meanwhile.
#[derive(Default)]
pub struct Lanes([CachePadded<RwLock<()>>; LANES]);

impl Lanes {
    pub fn enter(&self) -> RwLockReadGuard<'_, ()> {
        self.0[OWN_LANE.with(|lane| *lane)].read()
    }

    /// Returns once no fan-out holds a snapshot from before this call.
    pub fn wait_for_current(&self) {
        self.0.iter().for_each(|lane| drop(lane.write()));
    }
}
