//! How much memory a connection holds, for the limit on all of them together.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::{Item, Outbox, Shared};

/// What a connection holds outside its outbox.
#[derive(Default)]
pub struct Held {
    bytes: AtomicUsize,
    address: AtomicUsize,
}

impl Outbox {
    /// The connection holds `own` bytes, and `pulled` bytes from this outbox that end with `last`.
    pub fn report_held(&self, own: usize, pulled: usize, last: Option<&[u8]>) {
        let shared = last.filter(|_| pulled > own);
        self.held.bytes.store(own + pulled, Relaxed);
        self.held.address.store(shared.map_or(0, end_of), Relaxed);
    }

    /// All that the connection holds, as if it shared none of it. `None` for nothing, or once closed.
    pub fn weight(&self) -> Option<usize> {
        let state = self.state.lock();
        let weight = state.bytes + self.held.bytes.load(Relaxed);
        (weight > 0 && state.closed.is_none()).then_some(weight)
    }

    /// Like [`Self::weight`], but a buffer that may be shared counts only if its address `is_new`.
    pub fn weigh(&self, is_new: &mut impl FnMut(usize) -> bool) -> usize {
        let mut once = |address, bytes| if address == 0 || is_new(address) { bytes } else { 0 };
        let held = once(self.held.address.load(Relaxed), self.held.bytes.load(Relaxed));
        let state = self.state.lock();
        let items = state.items.iter().map(|item| {
            let address = match item {
                Item::Shared(Shared::Frames(frames)) => end_of(frames),
                Item::Shared(Shared::Personal { deliveries, .. }) => deliveries.as_ptr().addr(),
                _ => 0,
            };
            size_of::<Item>() + once(address, item.bytes())
        });
        held + items.sum::<usize>()
    }
}

/// A write moves a buffer's start, but not its end.
fn end_of(bytes: &[u8]) -> usize {
    bytes.as_ptr_range().end.addr()
}
