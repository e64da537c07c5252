//! What the breakers show of themselves, as JSON and as metrics.

use std::sync::Arc;

use serde::Serialize;

use super::{
    Breaker, Breakers, Fault,
    circuit::{State, Totals},
    now,
};
use crate::{clock, telemetry::Metric};

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Report {
    key: String,
    state: State,
    #[serde(flatten)]
    totals: Totals,
    last_error: Option<Failure>,
}

#[derive(Clone, Serialize)]
pub(super) struct Failure {
    reason: String,
    /// Unix milliseconds.
    time: u64,
}

type Family = (&'static str, &'static str, fn(&Report) -> f64);

const FAMILIES: [Family; 9] = [
    ("state", "0 closed, 1 open, 2 half-open, 3 held open.", |it| f64::from(it.state as u8)),
    ("successes_total", "Calls that succeeded.", |it| it.totals.successes as f64),
    ("failures_total", "Calls that failed.", |it| it.totals.failures as f64),
    ("ignored_total", "Calls that count as neither.", |it| it.totals.ignored as f64),
    ("slow_calls_total", "Successes that were slow.", |it| it.totals.slow as f64),
    ("rejections_total", "Calls that were not made.", |it| it.totals.rejections as f64),
    ("fallbacks_total", "Rejections answered with a stale result.", |it| {
        it.totals.fallbacks as f64
    }),
    ("openings_total", "Times that the circuit opened.", |it| it.totals.openings as f64),
    ("call_seconds_total", "Time spent in successes and failures.", |it| it.totals.seconds),
];

impl Failure {
    pub(super) fn now(fault: Fault) -> Self {
        let reason = match fault {
            Fault::Connect => "no connection could be made".into(),
            Fault::Timeout => "the call timed out".into(),
            Fault::Broken => "the connection broke, or the answer made no sense".into(),
            Fault::Status(status) => format!("the answer was HTTP {status}"),
        };
        Self { reason, time: clock::unix_millis() }
    }
}

impl Breaker {
    pub fn report(&self) -> Report {
        let circuit = self.0.circuit.lock();
        let (key, last_error) = (self.0.key.clone(), self.0.last_error.lock().clone());
        Report { key, state: circuit.state(now()), totals: circuit.totals, last_error }
    }
}

impl Breakers {
    pub fn reports(&self) -> Vec<Report> {
        self.by_key.lock().values().map(Breaker::report).collect()
    }

    pub fn observe(self: &Arc<Self>) {
        for (name, help, value) in FAMILIES {
            Metric::new(&format!("breaker_{name}"), help).read_each(self, "key", move |breakers| {
                breakers.reports().iter().map(|it| (it.key.clone(), value(it))).collect()
            });
        }
    }
}
