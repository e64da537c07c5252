//! The log, as lines of text or of JSON.

use std::io::{IsTerminal, stderr};

use anyhow::{Context, ensure};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::{filter::Targets, fmt, prelude::*};

use crate::config::telemetry::LogFormat;

/// The target of the lines that record trade calls and administrators' deeds. Only a filter
/// that names it can hide them.
pub const AUDIT: &str = "wirehub::audit";

/// Sends logs to standard error. `filter` is a level, or a list such as `warn,wirehub::feeds=debug`.
pub fn start_logs(filter: &str, format: LogFormat) -> anyhow::Result<()> {
    let mut targets = parse(filter).with_context(|| format!("{filter:?} is not a log filter"))?;
    if targets.iter().all(|(target, _)| target != AUDIT) {
        targets = targets.with_target(AUDIT, LevelFilter::INFO);
    }
    // They trace whole frames, a login among them. Their failures are logged by those who use them.
    let targets = targets.with_targets(["lapin", "async_nats"].map(|it| (it, LevelFilter::OFF)));
    // Below warnings it names the collector's URL, which may hold a secret.
    let level = targets.default_level().unwrap_or(LevelFilter::OFF).min(LevelFilter::WARN);
    let targets = targets.with_target("opentelemetry", level);

    let lines = fmt::layer().with_writer(stderr);
    let lines = match format {
        LogFormat::Text => lines.with_ansi(stderr().is_terminal()).with_target(false).boxed(),
        LogFormat::Json => lines.json().flatten_event(true).boxed(),
    };
    Ok(tracing_subscriber::registry().with(lines).with(targets).try_init()?)
}

fn parse(filter: &str) -> anyhow::Result<Targets> {
    let parts: Vec<_> = filter.split(',').map(str::trim).filter(|part| !part.is_empty()).collect();
    // The library would take a misspelled level for a module's name, and then log nothing at all.
    for part in &parts {
        ensure!(
            part.contains(['=', ':']) || *part == "wirehub" || part.parse::<LevelFilter>().is_ok(),
            "a level is off, error, warn, info, debug or trace"
        );
    }
    Ok(if parts.is_empty() { "info".into() } else { parts.join(",") }.parse()?)
}
