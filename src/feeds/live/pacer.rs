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

/// A limit on requests over a longer time, for all of a feed's connections.
pub struct Quota {
    limit: Option<(usize, Duration)>,
    /// When the latest requests left.
    recent: VecDeque<Instant>,
}

impl Quota {
    pub fn new(limit: Option<(usize, Duration)>) -> Self {
        Self { limit, recent: VecDeque::new() }
    }

    /// When a request may leave, but not before `earliest`.
    pub fn next_turn(&self, earliest: Instant) -> Instant {
        match self.limit.zip(self.recent.front()) {
            Some(((count, window), &oldest)) if self.recent.len() == count => {
                earliest.max(oldest + window)
            }
            _ => earliest,
        }
    }

    pub fn spend(&mut self, now: Instant) {
        self.recent.push_back(now);
        if self.recent.len() > self.limit.map_or(0, |(count, _)| count) {
            self.recent.pop_front();
        }
    }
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
    fn a_quota_allows_a_burst_and_then_waits_for_its_window() {
        let (start, minute) = (Instant::now(), Duration::from_secs(60));
        let (mut quota, mut now) = (Quota::new(Some((2, minute))), start);
        for minutes in [0, 0, 1, 1, 2] {
            now = quota.next_turn(now);
            assert_eq!(now, start + minutes * minute);
            quota.spend(now);
        }
    }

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
