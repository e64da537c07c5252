//! The bookkeeping of stateful reconnect. Each side numbers its messages from 1 by counting them,
//! and keeps them until the other acknowledges them.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use crate::{CloseReason, Flow};

const ACK_DELAY: Duration = Duration::from_millis(250);

/// A client stops sending at 100,000 unacknowledged bytes, so a busy one is answered at once.
const ACK_AFTER_BYTES: usize = 32 * 1024;

#[derive(Debug)]
pub struct Ledger {
    /// There is no socket at present.
    pub suspended: bool,
    unacknowledged: VecDeque<Box<[u8]>>,
    /// The number of the first of those.
    oldest: u64,
    pub kept_bytes: usize,
    limit: usize,
    /// The number of the last message from the client that was acted on.
    handled: u64,
    next_arrival: u64,
    arrived_bytes: usize,
    ack_at: Option<Instant>,
}

impl Ledger {
    pub fn new(limit: usize) -> Self {
        Self {
            suspended: false,
            unacknowledged: VecDeque::new(),
            oldest: 1,
            kept_bytes: 0,
            limit,
            handled: 0,
            next_arrival: 1,
            arrived_bytes: 0,
            ack_at: None,
        }
    }

    pub fn keep(&mut self, frame: &[u8]) -> Flow {
        // A frame that does not fit counts too, so that no smaller one can follow it out.
        self.kept_bytes += frame.len();
        if self.kept_bytes > self.limit {
            return Err(CloseReason::SlowConsumer { limit: self.limit });
        }
        self.unacknowledged.push_back(frame.into());
        Ok(())
    }

    pub fn forget_through(&mut self, number: u64) {
        while self.oldest <= number
            && let Some(frame) = self.unacknowledged.pop_front()
        {
            self.kept_bytes -= frame.len();
            self.oldest += 1;
        }
        if self.unacknowledged.is_empty() {
            self.unacknowledged = VecDeque::new();
        }
    }

    /// The frames that the client may lack, and the number of the first.
    pub fn backlog(&self) -> (u64, impl Iterator<Item = &[u8]>) {
        (self.oldest, self.unacknowledged.iter().map(|frame| &**frame))
    }

    /// Returns whether the message is new, and not one sent again.
    pub fn count_arrival(&mut self, bytes: usize, now: Instant) -> bool {
        self.arrived_bytes += bytes;
        if self.arrived_bytes >= ACK_AFTER_BYTES {
            self.ack_at = Some(now);
        }
        self.ack_at.get_or_insert(now + ACK_DELAY);
        let is_new = self.next_arrival > self.handled;
        self.handled = self.handled.max(self.next_arrival);
        self.next_arrival += 1;
        is_new
    }

    pub fn count_from(&mut self, number: u64) -> Flow {
        let expected = self.handled + 1;
        if !(1..=expected).contains(&number) {
            return Err(CloseReason::violation(format_args!(
                "cannot resume from message {number}: the next one expected is {expected}"
            )));
        }
        self.next_arrival = number;
        Ok(())
    }

    pub fn ack_due_at(&self) -> Option<Instant> {
        self.ack_at.filter(|_| !self.suspended)
    }

    /// The number to acknowledge, if it is time to.
    pub fn take_due_ack(&mut self, now: Instant) -> Option<u64> {
        self.ack_due_at().filter(|due| *due <= now)?;
        self.ack_at = None;
        self.arrived_bytes = 0;
        Some(self.handled)
    }
}
