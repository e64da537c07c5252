//! While one connection replaces another, both get the same frames. The old one is listened to
//! until its end; then the new one's frames follow, less those that the old one had.

use std::{collections::VecDeque, hash::BuildHasher, time::Duration};

use bytes::Bytes;
use foldhash::{HashSet, quality::FixedState};
use tokio::time::Instant;

use crate::{feeds::market::Market, upstream::supervisor::Failure};

/// What the new connection may hold back. A frame counts as at least 256 bytes.
const MAX_HELD_BYTES: usize = 128 << 20;
const MAX_SEEN_FRAMES: usize = MAX_HELD_BYTES / 256;

/// How far the new connection may be behind the old one.
const LAG: Duration = Duration::from_secs(10);

pub enum Role {
    Alone,
    /// The old one, with the fingerprints of its latest frames.
    Retiring(VecDeque<u64>),
    Understudy(Box<Understudy>),
    /// The new one, just after it took over.
    Successor {
        seen: HashSet<u64>,
        until: Instant,
    },
}

pub struct Understudy {
    /// Frames are read into this, which nobody hears, to find the answers among them.
    pub rehearsal: Market,
    held: Vec<Bytes>,
    held_bytes: usize,
}

impl Role {
    pub fn retiring() -> Self {
        Self::Retiring(VecDeque::new())
    }

    pub fn understudy(feed: &str) -> Self {
        let rehearsal = Market::new(feed, false);
        Self::Understudy(Box::new(Understudy { rehearsal, held: Vec::new(), held_bytes: 0 }))
    }

    /// Subscribers have heard this frame of data.
    pub fn remember(&mut self, frame: &[u8]) {
        if let Self::Retiring(seen) = self {
            if seen.len() == MAX_SEEN_FRAMES {
                seen.pop_front();
            }
            seen.push_back(fingerprint(frame));
        }
    }

    /// Whether subscribers have heard this frame from the old connection.
    pub fn is_repeat(&mut self, frame: &[u8]) -> bool {
        match self {
            Self::Successor { until, .. } if *until < Instant::now() => *self = Self::Alone,
            Self::Successor { seen, .. } => return seen.remove(&fingerprint(frame)),
            _ => {}
        }
        false
    }

    /// Makes an understudy the successor of `old`, and returns the frames that it held.
    pub fn succeed(&mut self, old: Self) -> Vec<Bytes> {
        let seen = if let Self::Retiring(seen) = old { seen } else { VecDeque::new() };
        let next =
            Self::Successor { seen: seen.into_iter().collect(), until: Instant::now() + LAG };
        match std::mem::replace(self, next) {
            Self::Understudy(understudy) => understudy.held,
            _ => Vec::new(),
        }
    }
}

impl Understudy {
    pub fn hold(&mut self, frame: Bytes) -> Result<(), Failure> {
        self.rehearsal.finish_batch().clear();
        self.held_bytes += frame.len().max(MAX_HELD_BYTES / MAX_SEEN_FRAMES);
        self.held.push(frame);
        let too_much = || Failure::new("too much came while the streams were being opened");
        (self.held_bytes <= MAX_HELD_BYTES).then_some(()).ok_or_else(too_much)
    }
}

fn fingerprint(frame: &[u8]) -> u64 {
    FixedState::default().hash_one(frame)
}
