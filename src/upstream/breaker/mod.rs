//! Circuit breakers: the hub stops calling what keeps failing, and tries again after a while.

mod circuit;
mod report;
#[cfg(test)]
mod tests;

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tokio::sync::Notify;
use wirehub_protocols::Refusal;

use self::circuit::{Circuit, State, Ticket, Verdict};
use self::report::Failure;
use crate::config::breaker::{BreakerConfig, Policy};

/// All of the hub's breakers. Their keys come from the configuration, never from a client.
pub struct Breakers {
    config: BreakerConfig,
    by_key: Mutex<BTreeMap<String, Breaker>>,
}

#[derive(Clone)]
pub struct Breaker(Arc<Shared>);

/// The leave to make one call. If it is dropped, the call counts for nothing.
pub struct Permit {
    breaker: Breaker,
    ticket: Ticket,
    verdict: Verdict,
}

#[derive(Debug, Clone, thiserror::Error)]
#[error("the circuit {key:?} is open, so nothing was sent; try again in {} s", seconds(*.retry_in))]
pub struct Open {
    key: String,
    pub retry_in: Duration,
}

/// The classes of error that a policy can count or ignore.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fault {
    /// There was no connection, so nothing was sent.
    Connect,
    Timeout,
    /// The connection failed in use, or the answer made no sense.
    Broken,
    Status(u16),
}

struct Shared {
    key: String,
    policy: Policy,
    circuit: Mutex<Circuit>,
    last_error: Mutex<Option<Failure>>,
    changed: Notify,
}

impl Breakers {
    pub fn new(config: BreakerConfig) -> Arc<Self> {
        Arc::new(Self { config, by_key: Mutex::default() })
    }

    pub fn get(&self, key: &str) -> Breaker {
        let new = || {
            let (policy, circuit) = (self.config.policy(key), Mutex::new(Circuit::new()));
            let (last_error, changed) = (Mutex::default(), Notify::new());
            Breaker(Arc::new(Shared { key: key.into(), policy, circuit, last_error, changed }))
        };
        self.by_key.lock().entry(key.into()).or_insert_with(new).clone()
    }

    pub fn find(&self, key: &str) -> Option<Breaker> {
        self.by_key.lock().get(key).cloned()
    }

    pub fn retain(&self, is_kept: impl Fn(&str) -> bool) {
        self.by_key.lock().retain(|key, _| is_kept(key));
    }

    /// Closes the chosen circuits, but for those that were opened by hand.
    pub fn forgive(&self, is_chosen: impl Fn(&str) -> bool) {
        for (_, breaker) in self.by_key.lock().iter().filter(|(key, _)| is_chosen(key)) {
            breaker.change(|circuit| {
                if circuit.state(now()) != State::HeldOpen {
                    circuit.reset();
                }
            });
        }
    }
}

impl Breaker {
    pub fn permit(&self) -> Result<Permit, Open> {
        match self.change(|circuit| circuit.admit(&self.0.policy, now())) {
            Ok(ticket) => Ok(Permit { breaker: self.clone(), ticket, verdict: Verdict::Ignored }),
            Err(retry_in) => Err(Open { key: self.0.key.clone(), retry_in }),
        }
    }

    /// Waits for as long as the circuit rejects calls.
    pub async fn admitted(&self) -> Permit {
        loop {
            let changed = self.0.changed.notified();
            match self.permit() {
                Ok(permit) => return permit,
                Err(open) => _ = tokio::time::timeout(open.retry_in, changed).await,
            }
        }
    }

    pub fn hold_open(&self) {
        self.change(Circuit::hold_open);
    }

    pub fn reset(&self) {
        self.change(Circuit::reset);
    }

    /// Whether a rejected call may be answered with its last good result.
    pub fn allows_fallback(&self) -> bool {
        self.0.policy.fallback
    }

    pub fn count_fallback(&self) {
        self.0.circuit.lock().totals.fallbacks += 1;
    }

    fn change<T>(&self, act: impl FnOnce(&mut Circuit) -> T) -> T {
        let (before, outcome, state) = {
            let (mut circuit, now) = (self.0.circuit.lock(), now());
            (circuit.state(now), act(&mut circuit), circuit.state(now))
        };
        if state != before {
            match state {
                State::Closed => tracing::info!(key = self.0.key, "a circuit has closed"),
                _ => tracing::warn!(key = self.0.key, ?state, "a circuit has opened"),
            }
            self.0.changed.notify_waiters();
        }
        outcome
    }
}

impl Permit {
    pub fn succeeded(mut self) {
        self.verdict = Verdict::Success;
    }

    pub fn failed(mut self, fault: Fault) {
        if self.breaker.0.policy.counts(&fault.class()) {
            self.verdict = Verdict::Failure;
            *self.breaker.0.last_error.lock() = Some(Failure::now(fault));
        }
    }

    /// Ends a call that got an HTTP answer.
    pub fn answered(self, status: u16) {
        if status < 300 { self.succeeded() } else { self.failed(Fault::Status(status)) }
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let policy = &self.breaker.0.policy;
        self.breaker.change(|circuit| circuit.record(policy, self.ticket, self.verdict, now()));
    }
}

impl Fault {
    pub fn of(error: &reqwest::Error) -> Self {
        match error {
            _ if error.is_connect() => Self::Connect,
            _ if error.is_timeout() => Self::Timeout,
            _ => Self::Broken,
        }
    }

    fn class(self) -> String {
        match self {
            Self::Connect => "connect".into(),
            Self::Timeout => "timeout".into(),
            Self::Broken => "broken".into(),
            Self::Status(status) => format!("http-{status}"),
        }
    }
}

impl From<Open> for Refusal {
    fn from(open: Open) -> Self {
        Self::Unavailable(open.to_string())
    }
}

/// Rounded up, so that whoever waits this long has waited enough.
pub(super) fn seconds(wait: Duration) -> u128 {
    wait.as_millis().div_ceil(1000)
}

/// By tokio's clock, which tests can pause.
pub(super) fn now() -> Instant {
    tokio::time::Instant::now().into()
}
