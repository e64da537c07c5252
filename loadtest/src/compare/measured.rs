//! A cell's runs, and the figures taken from them.

use serde::Serialize;

use super::workloads::Cell;
use crate::report::{Report, bytes, figure, nanos, percent};

/// A run that failed its checks leaves no figures, only a reason.
#[derive(Serialize)]
pub struct Measured {
    #[serde(flatten)]
    pub cell: Cell,
    pub size: usize,
    pub reports: Vec<Report>,
    pub failures: Vec<String>,
}

#[derive(Clone, Copy)]
pub enum Metric {
    Cpu,
    P99,
    Throughput,
    Memory,
    JoinCpu,
    DropCpu,
    Returned,
}

impl Measured {
    pub fn title(&self) -> String {
        let Self { cell, size, .. } = self;
        format!("{:?} ({}), {}", cell.workload, figure(*size as f64), cell.contender())
    }

    /// One a round, lowest first.
    pub fn values(&self, metric: Metric) -> Vec<f64> {
        let mut values: Vec<_> =
            self.reports.iter().filter_map(|report| metric.of(report)).collect();
        values.sort_by(f64::total_cmp);
        values
    }

    pub fn median(&self, metric: Metric) -> Option<f64> {
        let values = self.values(metric);
        Some(values.get(values.len() / 2)?.midpoint(values[(values.len() - 1) / 2]))
    }

    pub fn was_limited_by_harness(&self) -> bool {
        self.reports.iter().filter(|report| report.harness.bottleneck).count() * 2
            > self.reports.len()
    }
}

impl Metric {
    pub fn show(self, value: f64) -> String {
        match self {
            Self::Cpu | Self::P99 | Self::JoinCpu | Self::DropCpu => nanos(value),
            Self::Throughput => format!("{} M/s", figure(value / 1e6)),
            Self::Memory => bytes(value),
            Self::Returned => percent(value),
        }
    }

    pub fn describe(self, report: &Report) -> String {
        self.of(report).map_or("no figure".into(), |value| self.show(value))
    }

    fn of(self, report: &Report) -> Option<f64> {
        let server = report.server.as_ref()?;
        Some(match self {
            Self::Cpu => server.cpu_ns_per_delivery?,
            Self::P99 => report.latency_ms.as_ref()?.p99 * 1e6,
            Self::Throughput => report.deliveries_per_second,
            Self::Memory => server.bytes_per_connection,
            Self::JoinCpu => server.cpu_ns_per_join,
            Self::DropCpu => server.dropping.as_ref()?.cpu_ns_per_drop,
            Self::Returned => server.dropping.as_ref()?.memory_returned,
        })
    }
}
