//! What every subscriber checks about what it receives.

mod agreement;
mod sequence;
mod stamp;

use std::ops::AddAssign;

use serde::{Deserialize, Serialize};

pub use self::{
    agreement::{Agreement, Transcript},
    sequence::Sequences,
    stamp::{Payload, STAMP_BYTES, Stamp},
};
use crate::clock::Tick;

pub trait Check {
    /// Takes a packet that it knows for a delivery at sight, which spares parsing it.
    fn claim(&mut self, _packet: &[u8], _batch: &mut Batch) -> bool {
        false
    }

    /// Any other delivery.
    fn delivery(&mut self, _payload: &[u8], _batch: &mut Batch) {}
}

/// Checks nothing.
impl Check for () {}

/// What one subscriber has found since it last reported.
#[derive(Debug, Default)]
pub struct Batch {
    /// When the socket was last read.
    pub now: Tick,
    pub bytes: u64,
    /// Messages seen for the first time.
    pub deliveries: u64,
    /// Microseconds, each with how many messages in a row took that long.
    pub latencies: Vec<(u32, u32)>,
    pub faults: Faults,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Faults {
    pub lost: u64,
    pub duplicated: u64,
    pub reordered: u64,
    /// Changed on the way, or delivered to a subscriber of another channel.
    pub damaged: u64,
    pub disconnected: u64,
}

impl Batch {
    #[inline]
    fn deliver(&mut self, sent: Tick) {
        self.deliveries += 1;
        let latency = self.now.micros_since(sent);
        match self.latencies.last_mut() {
            Some((last, count)) if *last == latency => *count += 1,
            _ => self.latencies.push((latency, 1)),
        }
    }

    pub fn clear(&mut self) {
        self.latencies.clear();
        *self = Self { latencies: std::mem::take(&mut self.latencies), ..Self::default() };
    }
}

impl Faults {
    pub fn counts(&self) -> [(u64, &'static str); 5] {
        [
            (self.lost, "lost"),
            (self.duplicated, "duplicated"),
            (self.reordered, "out of order"),
            (self.damaged, "damaged"),
            (self.disconnected, "disconnected"),
        ]
    }
}

impl AddAssign for Faults {
    fn add_assign(&mut self, other: Self) {
        self.lost += other.lost;
        self.duplicated += other.duplicated;
        self.reordered += other.reordered;
        self.damaged += other.damaged;
        self.disconnected += other.disconnected;
    }
}
