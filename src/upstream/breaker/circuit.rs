//! One key's state machine. It is told the time, and does no I/O.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use serde::Serialize;

use crate::config::breaker::Policy;

const BUCKETS: u32 = 10;

pub struct Circuit {
    phase: Phase,
    /// Rises at each change of phase, so that a call from before it decides nothing after it.
    generation: u64,
    window: VecDeque<Bucket>,
    pub totals: Totals,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum State {
    Closed,
    Open,
    HalfOpen,
    /// Opened by hand, until it is reset.
    HeldOpen,
}

/// The leave to make one call.
#[derive(Debug, Clone, Copy)]
pub struct Ticket {
    generation: u64,
    issued: Instant,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Success,
    Failure,
    /// The call says nothing of the other side's health.
    Ignored,
}

#[derive(Debug, Clone, Copy, Default, Serialize)]
pub struct Totals {
    pub successes: u64,
    pub failures: u64,
    pub ignored: u64,
    pub slow: u64,
    pub rejections: u64,
    pub fallbacks: u64,
    pub openings: u64,
    /// Spent in successes and failures.
    pub seconds: f64,
}

enum Phase {
    Closed,
    Open { until: Instant },
    HalfOpen { started: u32, passed: u32 },
    HeldOpen,
}

struct Bucket {
    start: Instant,
    calls: u64,
    failures: u64,
    slow: u64,
}

impl Circuit {
    pub fn new() -> Self {
        let (window, totals) = Default::default();
        Self { phase: Phase::Closed, generation: 0, window, totals }
    }

    pub fn state(&self, now: Instant) -> State {
        match self.phase {
            Phase::Closed => State::Closed,
            Phase::Open { until } if now < until => State::Open,
            Phase::Open { .. } | Phase::HalfOpen { .. } => State::HalfOpen,
            Phase::HeldOpen => State::HeldOpen,
        }
    }

    /// A rejection says how long to wait before asking again.
    pub fn admit(&mut self, policy: &Policy, now: Instant) -> Result<Ticket, Duration> {
        let wait = match &mut self.phase {
            Phase::Closed => None,
            Phase::Open { until } if now < *until => Some(*until - now),
            Phase::Open { .. } => {
                self.enter(Phase::HalfOpen { started: 1, passed: 0 });
                None
            }
            Phase::HalfOpen { started, .. } if *started < policy.trial_calls => {
                *started += 1;
                None
            }
            Phase::HalfOpen { .. } => Some(policy.slow.min(policy.cooldown)),
            Phase::HeldOpen => Some(policy.cooldown),
        };
        self.totals.rejections += u64::from(wait.is_some());
        wait.map_or(Ok(Ticket { generation: self.generation, issued: now }), Err)
    }

    pub fn record(&mut self, policy: &Policy, ticket: Ticket, verdict: Verdict, now: Instant) {
        let took = now.saturating_duration_since(ticket.issued);
        let is_slow = verdict == Verdict::Success && took > policy.slow;
        self.totals.add(verdict, is_slow, took);
        if ticket.generation != self.generation {
            return;
        }
        let has_failed = verdict == Verdict::Failure;
        match &mut self.phase {
            Phase::HalfOpen { started, .. } if verdict == Verdict::Ignored => *started -= 1,
            Phase::HalfOpen { .. } if has_failed || is_slow && policy.slow_percent > 0 => {
                self.open(Phase::Open { until: now + policy.cooldown });
            }
            Phase::HalfOpen { passed, .. } if *passed + 1 < policy.trial_calls => *passed += 1,
            Phase::HalfOpen { .. } => self.enter(Phase::Closed),
            Phase::Closed if verdict != Verdict::Ignored => {
                let bucket = self.bucket(policy, now);
                bucket.calls += 1;
                bucket.failures += u64::from(has_failed);
                bucket.slow += u64::from(is_slow);
                if self.is_over_a_threshold(policy) {
                    self.open(Phase::Open { until: now + policy.cooldown });
                }
            }
            Phase::Closed | Phase::Open { .. } | Phase::HeldOpen => {}
        }
    }

    pub fn hold_open(&mut self) {
        self.open(Phase::HeldOpen);
    }

    pub fn reset(&mut self) {
        self.enter(Phase::Closed);
    }

    fn open(&mut self, phase: Phase) {
        self.totals.openings += 1;
        self.enter(phase);
    }

    fn enter(&mut self, phase: Phase) {
        self.phase = phase;
        self.generation += 1;
        self.window.clear();
    }

    /// The bucket that `now` falls in. Those that have left the window go, each as a whole.
    fn bucket(&mut self, policy: &Policy, now: Instant) -> &mut Bucket {
        self.window.retain(|bucket| now < bucket.start + policy.window);
        if self.window.back().is_none_or(|last| now >= last.start + policy.window / BUCKETS) {
            self.window.push_back(Bucket { start: now, calls: 0, failures: 0, slow: 0 });
        }
        self.window.back_mut().expect("one was there, or has just been added")
    }

    fn is_over_a_threshold(&self, policy: &Policy) -> bool {
        let sum = |count: fn(&Bucket) -> u64| self.window.iter().map(count).sum::<u64>();
        let (calls, failures) = (sum(|bucket| bucket.calls), sum(|bucket| bucket.failures));
        let reaches = |part: u64, percent: u32| {
            percent > 0
                && calls >= policy.min_calls.into()
                && part * 100 >= calls * u64::from(percent)
        };
        (policy.failures > 0 && failures >= policy.failures.into())
            || reaches(failures, policy.failure_percent)
            || reaches(sum(|bucket| bucket.slow), policy.slow_percent)
    }
}

impl Totals {
    fn add(&mut self, verdict: Verdict, is_slow: bool, took: Duration) {
        match verdict {
            Verdict::Success => self.successes += 1,
            Verdict::Failure => self.failures += 1,
            Verdict::Ignored => return self.ignored += 1,
        }
        self.slow += u64::from(is_slow);
        self.seconds += took.as_secs_f64();
    }
}
