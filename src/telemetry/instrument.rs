//! How any part of the hub declares a metric, in one statement:
//!
//! ```ignore
//! Metric::new("queues", "Queues and sessions.").read(&broker, |broker| broker.queues.count());
//! ```
//!
//! The value is read only when it is exported, so a busy path keeps its own plain counter.

use std::{sync::Arc, time::Instant};

use opentelemetry::{
    KeyValue, global,
    metrics::{AsyncInstrument, Counter, Histogram, Meter},
};

/// In seconds: from a sync on a fast disk to a call that times out.
const BUCKETS: [f64; 12] =
    [0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1.0, 2.5, 10.0, 30.0];

/// A metric that is being declared. No label may have a value that a client chooses.
#[must_use]
pub struct Metric {
    name: String,
    help: &'static str,
    labels: Vec<KeyValue>,
}

/// Counts events by kind. It costs a look-up, which is too much for each message of a fan-out.
#[derive(Clone)]
pub struct Tally {
    counter: Counter<u64>,
    labels: Vec<KeyValue>,
    kind_label: &'static str,
}

/// A histogram of durations.
#[derive(Clone)]
pub struct Timer {
    histogram: Histogram<f64>,
    labels: Vec<KeyValue>,
}

/// What a metric's value may be.
pub trait Reading {
    fn number(self) -> f64;
}

impl Metric {
    /// `wirehub_` is put before `name`. One that ends in `_total` is a counter.
    pub fn new(name: &str, help: &'static str) -> Self {
        Self { name: format!("wirehub_{name}"), help, labels: Vec::new() }
    }

    pub fn label(mut self, label: &'static str, value: &str) -> Self {
        self.labels.push(KeyValue::new(label, value.to_owned()));
        self
    }

    /// Reads the value from `owner`, for as long as something else keeps that alive.
    pub fn read<T: Send + Sync + 'static, R: Reading>(
        self,
        owner: &Arc<T>,
        value: impl Fn(&T) -> R + Send + Sync + 'static,
    ) {
        let owner = Arc::downgrade(owner);
        self.sample(move || Some(value(&*owner.upgrade()?)));
    }

    /// Like [`Self::read`], with a value for each value of `label`.
    pub fn read_each<T: Send + Sync + 'static, R: Reading>(
        self,
        owner: &Arc<T>,
        label: &'static str,
        values: impl Fn(&T) -> Vec<(String, R)> + Send + Sync + 'static,
    ) {
        let owner = Arc::downgrade(owner);
        self.register(move |series, labels| {
            for (which, value) in owner.upgrade().map(|owner| values(&owner)).unwrap_or_default() {
                series.observe(value.number(), &[labels, &[KeyValue::new(label, which)]].concat());
            }
        });
    }

    /// For a value that has no owner, and may be unknown.
    pub fn sample<R: Reading>(self, value: impl Fn() -> Option<R> + Send + Sync + 'static) {
        self.register(move |series, labels| {
            if let Some(value) = value() {
                series.observe(value.number(), labels);
            }
        });
    }

    /// Each of `kinds` starts at zero, or its first event would not show as an increase.
    pub fn tally(self, kind_label: &'static str, kinds: &[&'static str]) -> Tally {
        let counter = meter().u64_counter(self.name).with_description(self.help).build();
        let tally = Tally { counter, labels: self.labels, kind_label };
        kinds.iter().for_each(|kind| tally.add(kind, 0));
        tally
    }

    pub fn timer(self) -> Timer {
        let meter = meter();
        let histogram = meter.f64_histogram(self.name).with_description(self.help);
        Timer { histogram: histogram.with_boundaries(BUCKETS.into()).build(), labels: self.labels }
    }

    fn register(
        self,
        report: impl Fn(&dyn AsyncInstrument<f64>, &[KeyValue]) + Send + Sync + 'static,
    ) {
        let (Self { name, help, labels }, meter) = (self, meter());
        let report = move |series: &dyn AsyncInstrument<f64>| report(series, &labels);
        if name.ends_with("_total") {
            meter.f64_observable_counter(name).with_description(help).with_callback(report).build();
        } else {
            meter.f64_observable_gauge(name).with_description(help).with_callback(report).build();
        }
    }
}

impl Tally {
    pub fn add(&self, kind: &'static str, count: usize) {
        let labels = [&self.labels[..], &[KeyValue::new(self.kind_label, kind)]].concat();
        self.counter.add(count as u64, &labels);
    }
}

impl Timer {
    pub fn record_since(&self, start: Instant) {
        self.histogram.record(start.elapsed().as_secs_f64(), &self.labels);
    }
}

impl Reading for f64 {
    fn number(self) -> f64 {
        self
    }
}

impl Reading for u64 {
    fn number(self) -> f64 {
        self as f64
    }
}

impl Reading for usize {
    fn number(self) -> f64 {
        self as f64
    }
}

impl Reading for bool {
    fn number(self) -> f64 {
        self.into()
    }
}

fn meter() -> Meter {
    global::meter("wirehub")
}
