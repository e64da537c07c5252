//! Logs and metrics.

mod metrics;

use std::io::IsTerminal;

use anyhow::Context;
pub use metrics::{Counter, Metrics, ProtocolName};
use tracing_subscriber::{filter::Targets, fmt, prelude::*};

/// The target of the lines that record trade calls. Only a filter that names it can hide them.
pub const AUDIT: &str = "wirehub::audit";

/// Sends logs to standard error. `filter` is a level, or a list such as `warn,wirehub::feeds=debug`.
pub fn start_logs(filter: &str) -> anyhow::Result<()> {
    let mut targets: Targets =
        filter.parse().with_context(|| format!("{filter:?} is not a log filter"))?;
    if targets.iter().all(|(target, _)| target != AUDIT) {
        targets = targets.with_target(AUDIT, tracing::Level::INFO);
    }
    // It traces whole frames, a login among them. Its failures reach a bridge's status anyway.
    let targets = targets.with_target("lapin", tracing::level_filters::LevelFilter::OFF);
    let lines =
        fmt::layer().with_writer(std::io::stderr).with_ansi(std::io::stderr().is_terminal());
    Ok(tracing_subscriber::registry().with(lines.with_target(false)).with(targets).try_init()?)
}
