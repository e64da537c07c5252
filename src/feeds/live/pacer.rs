//! Keeps a connection under its venue's limit on frames a second.

use std::{collections::VecDeque, time::Duration};

use tokio::time::Instant;

/// The venue counts frames as they arrive, and the network may bunch them.
const WINDOW: Duration = Duration::from_millis(1100);

/// A pong cannot wait for its turn, so requests leave room for this many in any second.
const ROOM_FOR_PONGS: usize = 2;

pub struct Pacer {
    spacing: Duration,
    next_turn: Instant,
    /// When the latest frames left, pongs included: at most `burst` of them.
    recent: VecDeque<Instant>,
    burst: usize,
}

impl Pacer {
    pub fn new(frames_a_second: usize, now: Instant) -> Self {
        let turns = frames_a_second.saturating_sub(ROOM_FOR_PONGS).max(1);
        Self {
            spacing: WINDOW.div_f64(turns as f64),
            next_turn: now,
            recent: VecDeque::new(),
            burst: turns + 1,
        }
    }

    /// When a frame that can wait may leave.
    pub fn next_turn(&self) -> Instant {
        match self.recent.front() {
            Some(&oldest) if self.recent.len() == self.burst => self.next_turn.max(oldest + WINDOW),
            _ => self.next_turn,
        }
    }

    pub fn take_turn(&mut self, now: Instant) {
        self.next_turn = now + self.spacing;
        self.count(now);
    }

    /// Counts a frame that could not wait.
    pub fn count(&mut self, now: Instant) {
        if self.recent.len() == self.burst {
            self.recent.pop_front();
        }
        self.recent.push_back(now);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn requests_and_pongs_together_stay_under_the_limit_and_requests_get_through() {
        for ping_every in [20_000, 1000, 510, 400] {
            let start = Instant::now();
            let mut pacer = Pacer::new(5, start);
            let (mut sent, mut requests) = (Vec::new(), 0);
            for millis in 0..60_000 {
                let now = start + Duration::from_millis(millis);
                if millis % ping_every == 0 {
                    pacer.count(now);
                    sent.push(millis);
                }
                if pacer.next_turn() <= now {
                    pacer.take_turn(now);
                    sent.push(millis);
                    requests += 1;
                }
            }
            assert!(sent.windows(6).all(|six| six[5] - six[0] > 1000), "{ping_every}: {sent:?}");
            assert!(requests >= 50, "{ping_every}: {requests}");
        }
    }
}
