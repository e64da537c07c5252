//! What telemetry learns of calls.

use std::{sync::atomic::Ordering::Relaxed, time::Instant};

use wirehub_protocols::rpc::{CallError, Outcome};

use super::{InFlight, Request};
use crate::telemetry::{Metric, Span, SpanKind, Tally, Timer};

const OUTCOMES: [&str; 5] = ["ok", "error", "refused", "timeout", "failed"];

pub struct Gauges {
    outcomes: Tally,
    durations: Timer,
}

/// One call, from its start.
pub struct Observed {
    span: Span,
    started: Instant,
}

impl Gauges {
    pub fn new(in_flight: &InFlight) -> Self {
        Metric::new("rpc_calls_in_flight", "What counts against rpc.calls_in_flight.")
            .read(&in_flight.0, |count| count.load(Relaxed));
        Self {
            outcomes: Metric::new("rpc_calls_total", "Calls that have ended.")
                .tally("outcome", &OUTCOMES),
            durations: Metric::new("rpc_call_seconds", "How long calls took.").timer(),
        }
    }

    pub fn count_refusal(&self) {
        self.outcomes.add("refused", 1);
    }

    pub fn finish(&self, Observed { mut span, started }: Observed, outcome: &Outcome) {
        let label = match outcome {
            Ok(_) => "ok",
            Err(
                CallError::Answered { .. }
                | CallError::InvalidParams(_)
                | CallError::UnknownMethod(_),
            ) => "error",
            Err(CallError::Refused(_)) => "refused",
            Err(CallError::TimedOut { .. }) => "timeout",
            Err(CallError::OutcomeUnknown(_) | CallError::Failed(_)) => "failed",
        };
        if outcome.is_err() {
            span.fail(label);
        }
        self.outcomes.add(label, 1);
        self.durations.record_since(started);
    }
}

impl Observed {
    /// Makes the call's span the parent of what answers `request`.
    pub fn start(request: &mut Request) -> Self {
        let mut span = Span::start("call", SpanKind::Client, request.trace.take());
        span.set("rpc.method", || request.method.to_string());
        request.trace = span.context().cloned();
        Self { span, started: Instant::now() }
    }
}
