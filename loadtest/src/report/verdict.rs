//! Whether a run passed, and whether its figures are the server's or the harness's.

use super::{
    Report,
    units::{bytes, figure, millis, nanos, percent},
};
use crate::options::ReportOptions;

/// A thread that has work for this share of the time has queues of its own. The time that it
/// spends asking the kernel for events comes on top.
const SATURATED: f64 = 0.8;

impl Report {
    pub fn judge(&mut self, limits: &ReportOptions) {
        let faults = self.faults.counts().into_iter().filter(|(count, _)| *count > 0);
        let faults: Vec<_> =
            faults.map(|(count, what)| format!("{} {what}", figure(count as f64))).collect();
        if self.failures.is_empty() && self.deliveries == 0 {
            self.failures
                .push("nothing was delivered: may this client publish on the channel?".into());
        }
        if !faults.is_empty() {
            self.failures.push(faults.join(", "));
        }

        let server = self.server.as_ref();
        let p99 = self.latency_ms.as_ref().map(|latency| latency.p99);
        let cpu = server.and_then(|server| server.cpu_ns_per_delivery);
        let memory = server.map(|server| server.bytes_per_connection);
        let max_p99 = limits.max_p99.map(|limit| limit.as_secs_f64() * 1e3);
        for (what, value, limit, show) in [
            ("p99 latency", p99, max_p99, millis as fn(f64) -> String),
            ("CPU a delivery", cpu, limits.max_cpu, nanos),
            ("memory a connection", memory, limits.max_memory, bytes),
        ] {
            self.failures.extend(limit.and_then(|limit| match value {
                Some(value) if value <= limit => None,
                Some(value) => Some(format!("{what} is {}, above {}", show(value), show(limit))),
                None => Some(format!("{what} could not be measured")),
            }));
        }
        if let Some(least) =
            limits.min_throughput.filter(|least| self.deliveries_per_second < *least)
        {
            let (rate, least) = (figure(self.deliveries_per_second), figure(least));
            self.failures.push(format!("throughput is {rate} deliveries a second, below {least}"));
        }
        self.passed = self.failures.is_empty();

        if let Some(cause) = self.bottleneck() {
            self.harness.bottleneck = true;
            self.warnings.push(format!(
                "the harness was the bottleneck: {cause}. The server may be faster than these figures show"
            ));
        }
    }

    fn bottleneck(&self) -> Option<String> {
        let harness = &self.harness;
        let median = self.latency_ms.as_ref().map_or(0.0, |latency| latency.p50);
        if harness.subscribers_busy > SATURATED {
            let busy = percent(harness.subscribers_busy);
            Some(format!("its subscribers were {busy} busy (add --threads or cores)"))
        } else if harness.publisher_busy > SATURATED {
            let busy = percent(harness.publisher_busy);
            Some(format!("its publisher was {busy} busy (add --publishers or raise --burst)"))
        } else if harness.publisher_late_ms > (median / 4.0).max(0.5) {
            let late = millis(harness.publisher_late_ms);
            Some(format!("its publisher woke {late} late on average (it needs a free core)"))
        } else {
            None
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn judged(limits: ReportOptions, change: impl FnOnce(&mut Report)) -> Report {
        let mut report = Report { deliveries: 10, deliveries_per_second: 5.0, ..Report::default() };
        change(&mut report);
        report.judge(&limits);
        report
    }

    #[test]
    fn any_fault_fails_the_run() {
        assert!(judged(ReportOptions::default(), |_| ()).passed);
        let report = judged(ReportOptions::default(), |report| report.faults.reordered = 1);
        assert_eq!((report.passed, report.failures), (false, vec!["1 out of order".into()]));
    }

    #[test]
    fn a_threshold_that_cannot_be_measured_fails() {
        let limits =
            ReportOptions { max_cpu: Some(1.0), min_throughput: Some(5.0), ..Default::default() };
        assert_eq!(judged(limits, |_| ()).failures, ["CPU a delivery could not be measured"]);
    }

    #[test]
    fn a_saturated_harness_warns_without_failing() {
        let report =
            judged(ReportOptions::default(), |report| report.harness.subscribers_busy = 0.97);
        assert!(report.passed && report.harness.bottleneck);
        assert!(report.warnings[0].contains("97% busy"));
    }
}
