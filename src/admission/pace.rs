//! A rate limit in one word.

use std::{num::NonZeroU32, sync::LazyLock, time::Instant};

const SECOND: u64 = 1_000_000_000;

static START: LazyLock<Instant> = LazyLock::new(Instant::now);

/// The time, in nanoseconds, by which all that has been spent will have been earned. It may be up to
/// a second ahead, so a second's worth can come at once. The rate is not kept, and so can change.
#[derive(Default)]
pub struct Pace(u64);

impl Pace {
    pub fn has_room(&self, rate: NonZeroU32) -> bool {
        self.0 + cost(rate) <= now() + SECOND
    }

    pub fn spend(&mut self, count: usize, rate: NonZeroU32) {
        self.0 = self.0.max(now()) + count as u64 * cost(rate);
    }

    pub(super) fn is_rested(&self) -> bool {
        self.0 <= now()
    }
}

fn cost(rate: NonZeroU32) -> u64 {
    SECOND / u64::from(rate.get())
}

fn now() -> u64 {
    START.elapsed().as_nanos() as u64
}
