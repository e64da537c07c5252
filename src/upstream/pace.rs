//! The pace of attempts to connect. Venues count them by address, so all who go to one host share it.

use std::{collections::HashMap, sync::Arc};

use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};
use url::Url;

use super::supervisor::{BETWEEN_ATTEMPTS, Failure, Retry};

/// How many may go at once after a quiet spell. Five minutes then hold 283 of Binance's 300.
const BURST: u32 = 10;

#[derive(Default)]
pub struct Paces(Mutex<HashMap<String, Pace>>);

#[derive(Clone)]
pub struct Pace(Arc<Mutex<Schedule>>);

struct Schedule {
    /// When the attempts so far would be over, had each waited for the one before.
    busy_until: Instant,
    paused_until: Instant,
}

impl Paces {
    pub fn of(&self, server: &Url) -> Pace {
        // The ports of a named host are one venue's; those of a bare address are relays to any.
        let host = server.domain().unwrap_or(server.authority());
        let new = || Pace(Arc::new(Mutex::new(Schedule::new(Instant::now()))));
        self.0.lock().entry(host.to_owned()).or_insert_with(new).clone()
    }
}

impl Pace {
    /// Waits until an attempt may start. A pause is a failure, so that the status tells of it.
    pub async fn turn(&self) -> Result<(), Failure> {
        self.check_pause()?;
        let turn = self.0.lock().book(Instant::now());
        sleep_until(turn).await;
        self.check_pause()
    }

    /// Holds everyone back if `failure` is the server's rate limit.
    pub fn heed(&self, failure: &Failure) {
        if let Retry::Limited(pause) = failure.retry {
            let mut schedule = self.0.lock();
            schedule.paused_until = schedule.paused_until.max(Instant::now() + pause);
        }
    }

    fn check_pause(&self) -> Result<(), Failure> {
        let left = self.0.lock().paused_until.saturating_duration_since(Instant::now());
        if left.is_zero() {
            return Ok(());
        }
        let failure = Failure::new("an earlier connection has met the server's rate limit");
        Err(Failure { retry: Retry::NotBefore(left), ..failure })
    }
}

impl Schedule {
    fn new(now: Instant) -> Self {
        Self { busy_until: now, paused_until: now }
    }

    fn book(&mut self, now: Instant) -> Instant {
        let backlog = self.busy_until.saturating_duration_since(now) + BETWEEN_ATTEMPTS;
        self.busy_until = now + backlog;
        now + backlog.saturating_sub(BETWEEN_ATTEMPTS * BURST)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn no_five_minutes_hold_more_than_300_attempts() {
        let start = Instant::now();
        let mut schedule = Schedule::new(start);
        let later = start + Duration::from_hours(1);
        let turns: Vec<_> =
            [[start; 500], [later; 500]].concat().into_iter().map(|at| schedule.book(at)).collect();
        assert_eq!([turns[9], turns[10], turns[509]], [start, start + BETWEEN_ATTEMPTS, later]);
        assert!(turns.windows(301).all(|run| run[300] - run[0] > Duration::from_mins(5)));
    }

    #[test]
    fn a_hosts_ports_and_paths_share_a_pace() {
        let paces = Paces::default();
        let of = |url: &str| Arc::as_ptr(&paces.of(&url.parse().unwrap()).0);
        assert_eq!(of("wss://a.example:9443/stream"), of("wss://a.example/private"));
        assert_ne!(of("wss://a.example"), of("wss://b.example"));
    }
}
