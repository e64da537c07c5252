//! Writes to the sockets of resting connections, without waking them.
//!
//! A connection's task is cold in the cache when a message comes, and running it costs a good part
//! of a delivery. So one that has nothing to do lends its socket, and a courier task writes the frames
//! of many. Whatever is more than ready frames that the socket takes is left to the connection.

use std::{
    io::{self, IoSlice},
    sync::{Arc, atomic::Ordering::SeqCst},
};

use bytes::Bytes;
use smallvec::SmallVec;
use tokio::runtime::Handle;

use super::{Item, Outbox, Shared, State};

/// Few enough that every thread has a share of a large audience.
const OUTBOXES_A_COURIER: usize = 64;
/// More than this is the connection's to write, over several turns.
const MAX_BYTES: usize = 256 * 1024;
const MAX_SLICES: usize = 64;

/// Where a connection's bytes go.
pub trait Spout: Send + Sync {
    /// One write that never waits.
    fn write(&self, slices: &[IoSlice<'_>]) -> io::Result<usize>;
}

/// The outboxes that a fan-out has left to couriers. They set off as this fills, and when it is dropped.
pub struct Couriers<'a> {
    workers: Option<&'a Handle>,
    outboxes: Vec<Arc<Outbox>>,
}

impl<'a> Couriers<'a> {
    pub fn new(workers: Option<&'a Handle>) -> Self {
        Self { workers, outboxes: Vec::new() }
    }

    pub(super) fn add(&mut self, outbox: &Arc<Outbox>) {
        self.outboxes.push(outbox.clone());
        if self.outboxes.len() == OUTBOXES_A_COURIER {
            self.set_off(Vec::with_capacity(OUTBOXES_A_COURIER));
        }
    }

    fn set_off(&mut self, next: Vec<Arc<Outbox>>) {
        let outboxes = std::mem::replace(&mut self.outboxes, next);
        match self.workers {
            Some(workers) => {
                workers.spawn(async move { outboxes.iter().for_each(|outbox| outbox.write_out()) });
            }
            None => outboxes.iter().for_each(|outbox| outbox.stir()),
        }
    }
}

impl Drop for Couriers<'_> {
    fn drop(&mut self) {
        if !self.outboxes.is_empty() {
            self.set_off(Vec::new());
        }
    }
}

impl Outbox {
    /// Lets couriers write to `spout` whenever the connection rests; see [`Self::rest`].
    pub fn lend(&self, spout: Option<Arc<dyn Spout>>) {
        let mut state = self.state.lock();
        (state.spout, state.is_resting) = (spout, false);
    }

    /// Ends a rest. Returns what a courier has left of a frame, which must be written first.
    pub fn take_over(&self) -> Option<Bytes> {
        let mut state = self.state.lock();
        state.is_resting = false;
        state.unfinished.take().map(|rest| *rest)
    }

    /// The lock is held through the write, which keeps the connection from taking over meanwhile.
    fn write_out(&self) {
        let mut state = self.state.lock();
        if !state.is_resting || state.waker.is_none() {
            return;
        }
        let written = state.write_frames();
        state.advance(written);
        if state.unfinished.is_some() || !state.items.is_empty() {
            state.is_resting = false;
            self.is_stirred.store(true, SeqCst);
            let waker = state.waker.take();
            drop(state);
            waker.into_iter().for_each(|waker| waker.wake());
        }
    }
}

impl State {
    /// Returns how many bytes the socket took. If it has failed, the connection finds that out.
    fn write_frames(&self) -> usize {
        let frames = self.items.iter().take(MAX_SLICES).map_while(|item| match item {
            Item::Shared(Shared::Frames(frames)) => Some(IoSlice::new(frames)),
            _ => None,
        });
        let slices: SmallVec<[_; 4]> = frames.collect();
        let spout = self.spout.as_ref().filter(|_| !slices.is_empty() && self.bytes <= MAX_BYTES);
        spout.and_then(|spout| spout.write(&slices).ok()).unwrap_or(0)
    }

    fn advance(&mut self, mut written: usize) {
        while written > 0
            && let Some(Item::Shared(Shared::Frames(frames))) = self.items.pop_front()
        {
            self.bytes -= frames.len();
            if written < frames.len() {
                self.unfinished = Some(Box::new(frames.slice(written..)));
            }
            written = written.saturating_sub(frames.len());
        }
    }
}

#[cfg(test)]
mod tests {
    use std::task::Waker;

    use parking_lot::Mutex;
    use wirehub_protocols::{CloseReason, ConnectionId};

    use super::*;

    /// Takes five bytes in all.
    #[derive(Default)]
    struct Narrow(Mutex<Vec<u8>>);

    impl Spout for Narrow {
        fn write(&self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
            let mut taken = self.0.lock();
            let before = taken.len();
            taken.extend(slices.iter().flat_map(|slice| slice.iter()).take(5 - before));
            Ok(taken.len() - before)
        }
    }

    fn resting_with(frames: &[&'static str]) -> (Arc<Outbox>, Arc<Narrow>) {
        let (outbox, spout) = (Outbox::new(ConnectionId(1), 1000), Arc::<Narrow>::default());
        outbox.lend(Some(spout.clone()));
        outbox.rest(Waker::noop()).unwrap();
        let items: Vec<_> = frames.iter().map(|frame| Shared::Frames((*frame).into())).collect();
        let mut couriers = Couriers::new(None);
        outbox.deliver(&items, &mut couriers);
        assert_eq!(std::mem::take(&mut couriers.outboxes).len(), 1);
        (outbox, spout)
    }

    #[test]
    fn the_rest_of_a_frame_goes_to_the_connection_even_if_that_is_evicted() {
        let (outbox, spout) = resting_with(&["one", "two", "three"]);
        outbox.write_out();
        assert_eq!(*spout.0.lock(), b"onetw");
        assert!(outbox.take_stir());
        assert_eq!(outbox.waiting_bytes(), "three".len());
        outbox.evict(CloseReason::ShuttingDown);
        assert_eq!(outbox.take_over().unwrap(), "o");
    }

    #[test]
    fn a_courier_leaves_a_connection_that_has_woken_alone() {
        let (outbox, spout) = resting_with(&["one"]);
        assert_eq!(outbox.take_over(), None);
        outbox.write_out();
        assert!(spout.0.lock().is_empty());
        assert_eq!(outbox.waiting_bytes(), "one".len());
    }
}
