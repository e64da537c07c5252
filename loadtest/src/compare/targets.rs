//! The hub's performance targets, and how a comparison stands against them.

use super::{
    measured::{Measured, Metric},
    servers::Server,
    workloads::{Cell, Workload},
};
use crate::report::{figure, percent};

struct Target {
    workload: Workload,
    what: &'static str,
    metric: Metric,
    limit: Limit,
}

#[derive(Clone, Copy)]
enum Limit {
    /// A multiple of another server's figure.
    TimesThatOf(Server, f64),
    /// A multiple of the hub's own figure at a tenth of the size.
    TimesSmaller(f64),
    AtMost(f64),
    AtLeast(f64),
}

const TARGETS: [Target; 11] = {
    use self::{Limit::*, Metric::*, Workload::*};
    const fn target(
        workload: Workload,
        what: &'static str,
        metric: Metric,
        limit: Limit,
    ) -> Target {
        Target { workload, what, metric, limit }
    }
    [
        target(Burst, "Burst: CPU a delivery", Cpu, TimesThatOf(Server::Bun, 0.5)),
        target(Spread, "Spread: CPU a delivery", Cpu, TimesThatOf(Server::Bun, 0.7)),
        target(Paced, "Paced: CPU a delivery", Cpu, TimesThatOf(Server::Floor, 1.2)),
        target(Paced, "Paced: p99 latency", P99, TimesThatOf(Server::Bun, 1.2)),
        target(Idle, "Idle: memory a connection", Memory, AtMost(4000.0)),
        target(Channels, "10 × channels: CPU a delivery", Cpu, TimesSmaller(1.5)),
        target(Wildcards, "10 × wildcards: CPU a delivery", Cpu, TimesSmaller(1.5)),
        target(Subscribers, "10 × subscribers: CPU a delivery", Cpu, TimesSmaller(1.5)),
        target(Storm, "10 × storm: CPU a join", JoinCpu, TimesSmaller(1.5)),
        target(Storm, "10 × storm: CPU a drop", DropCpu, TimesSmaller(1.5)),
        target(Storm, "Storm: memory returned", Returned, AtLeast(0.8)),
    ]
};

/// For each target and protocol: what, the protocol, the figures, the result, the limit, the verdict.
pub fn rows(results: &[Measured]) -> Vec<Vec<String>> {
    let rows_of = |target: &'static Target| {
        let is_judged = |Measured { cell, .. }: &&Measured| {
            cell.server == Server::Hub
                && cell.workload == target.workload
                && cell.tenfold == cell.workload.scales()
        };
        results.iter().filter(is_judged).filter_map(|hub| target.row(hub, results))
    };
    TARGETS.iter().flat_map(rows_of).collect()
}

impl Target {
    /// `None` where a figure is missing.
    fn row(&self, hub: &Measured, results: &[Measured]) -> Option<Vec<String>> {
        let (value, show) = (hub.median(self.metric)?, |value| self.metric.show(value));
        let against = |is_base: &dyn Fn(Cell) -> bool, times: f64| {
            let base = results.iter().find(|result| is_base(result.cell))?;
            let name = match base.cell.server {
                Server::Hub => format!("at {}", figure(base.size as f64)),
                server => server.name().into(),
            };
            let base = base.median(self.metric)?;
            let ratio = value / base;
            Some((
                format!("{} ({name})", show(base)),
                format!("{ratio:.2}"),
                format!("ratio ≤ {times}"),
                ratio / times - 1.0,
            ))
        };
        let (base, ratio, limit, excess) = match self.limit {
            Limit::TimesThatOf(server, times) => {
                against(&|cell| cell.server == server && cell.workload == self.workload, times)?
            }
            Limit::TimesSmaller(times) => {
                against(&|cell| cell == Cell { tenfold: false, ..hub.cell }, times)?
            }
            Limit::AtMost(most) => {
                (String::new(), String::new(), format!("≤ {}", show(most)), value / most - 1.0)
            }
            Limit::AtLeast(least) => {
                (String::new(), String::new(), format!("≥ {}", show(least)), 1.0 - value / least)
            }
        };
        let verdict = if excess <= 0.0 {
            "met".into()
        } else {
            format!("**missed** by {}", percent(excess.max(0.01)))
        };
        Some(vec![
            self.what.into(),
            hub.cell.protocol.to_string(),
            show(value),
            base,
            ratio,
            limit,
            verdict,
        ])
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        dialect::Protocol,
        report::{Report, ServerUse},
    };

    fn measured(workload: Workload, server: Server, size: usize, rounds: &[f64]) -> Measured {
        let report = |cpu: &f64| Report {
            server: Some(ServerUse { cpu_ns_per_delivery: Some(*cpu), ..ServerUse::default() }),
            ..Report::default()
        };
        let cell = Cell { workload, server, protocol: Protocol::Mqtt, tenfold: size > 10 };
        Measured { cell, size, reports: rounds.iter().map(report).collect(), failures: Vec::new() }
    }

    #[test]
    fn medians_are_held_against_the_right_base() {
        let results = [
            measured(Workload::Burst, Server::Bun, 10, &[900.0, 100.0, 200.0]),
            measured(Workload::Burst, Server::Hub, 10, &[70.0, 90.0]),
            measured(Workload::Spread, Server::Hub, 10, &[300.0]),
            measured(Workload::Channels, Server::Hub, 10, &[100.0]),
            measured(Workload::Channels, Server::Hub, 100, &[180.0]),
        ];
        let rows: Vec<_> = rows(&results).iter().map(|row| row[2..].join(" | ")).collect();
        assert_eq!(
            rows,
            [
                "80 ns | 200 ns (Bun) | 0.40 | ratio ≤ 0.5 | met",
                "180 ns | 100 ns (at 10) | 1.80 | ratio ≤ 1.5 | **missed** by 20%",
            ]
        );
    }
}
