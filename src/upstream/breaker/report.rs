//! What the breakers show of themselves, as JSON and as Prometheus text.

use std::fmt::Write;

use serde::Serialize;

use super::{
    Breaker, Breakers,
    circuit::{State, Totals},
    now,
};

#[derive(Serialize)]
pub struct Report {
    key: String,
    state: State,
    #[serde(flatten)]
    totals: Totals,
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

impl Breaker {
    pub fn report(&self) -> Report {
        let circuit = self.0.circuit.lock();
        Report { key: self.0.key.clone(), state: circuit.state(now()), totals: circuit.totals }
    }
}

impl Breakers {
    pub fn reports(&self) -> Vec<Report> {
        self.by_key.lock().values().map(Breaker::report).collect()
    }

    pub fn to_prometheus(&self) -> String {
        let (reports, mut text) = (self.reports(), String::new());
        for (name, help, value) in FAMILIES {
            let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
            let name = format!("wirehub_breaker_{name}");
            _ = writeln!(text, "# HELP {name} {help}\n# TYPE {name} {kind}");
            for report in &reports {
                let key = report.key.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
                _ = writeln!(text, "{name}{{key=\"{key}\"}} {}", value(report));
            }
        }
        text
    }
}
