//! The hub and its peers, side by side.
//!
//! Each measurement starts a fresh server on one core and a fresh harness on another. A round
//! visits every cell once, so that a machine's moods fall on all servers alike.

pub mod floor;
mod measured;
mod servers;
mod tables;
mod targets;
mod workloads;

use std::{
    num::NonZeroUsize,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use clap::Args;
use tokio::process::Command;

use self::{
    measured::Measured,
    servers::Server,
    workloads::{Cell, Workload},
};
use crate::{clock::parse_duration, dialect::Protocol, report::Report};

#[derive(Args)]
pub struct Options {
    /// What to measure, with commas
    #[arg(long, short, value_delimiter = ',')]
    #[arg(default_value = "burst,spread,paced,idle,channels,wildcards,subscribers,storm")]
    workloads: Vec<Workload>,
    /// What to measure it on; rumqttd and sockudo are built from source, which is slow
    #[arg(long, short, value_delimiter = ',', default_value = "floor,bun,nats,hub")]
    servers: Vec<Server>,
    /// The hub's protocols [default: all six, but mqtt alone where the hub meets only itself]
    #[arg(long, short, value_delimiter = ',', value_parser = hub_protocol)]
    protocols: Vec<Protocol>,
    /// Figures are medians of this many rounds; idle memory takes one
    #[arg(long, short, value_name = "N", default_value = "3")]
    rounds: NonZeroUsize,
    /// The length of each measurement
    #[arg(long, default_value = "2", value_parser = parse_duration)]
    seconds: Duration,
    /// Divide the numbers of subscribers and channels by this, for a quick trial
    #[arg(long, value_name = "N", default_value = "1")]
    shrink: NonZeroUsize,
    /// The hub's binary [default: `wirehub` beside this program]
    #[arg(long, value_name = "FILE")]
    hub: Option<PathBuf>,
    /// Where the peers are installed
    #[arg(long, value_name = "FOLDER", default_value = "target/peers")]
    peers: PathBuf,
    /// The core for the servers
    #[arg(long, value_name = "N", default_value = "0")]
    server_core: usize,
    /// The core for the harness
    #[arg(long, value_name = "N", default_value = "1")]
    harness_core: usize,
    /// Print every run's report as JSON instead of the tables
    #[arg(long)]
    json: bool,
}

/// Returns whether every run passed its checks. A missed target is only reported.
pub async fn run(options: &Options) -> Result<bool> {
    ensure!(cfg!(target_os = "linux"), "the comparison needs Linux, for taskset and /proc");
    if cfg!(debug_assertions) {
        eprintln!("warning: this is a debug build, so the figures mean little");
    }
    // Leaving by this way kills the servers; leaving by the signal itself would not.
    tokio::select! {
        passed = compare(options) => passed,
        stopped = stop_signal() => stopped.and(Err(anyhow::anyhow!("interrupted"))),
    }
}

impl Options {
    fn shrunk(&self, count: usize) -> usize {
        count.div_ceil(self.shrink.get())
    }
}

async fn compare(options: &Options) -> Result<bool> {
    let empty = |cell: Cell| Measured {
        cell,
        size: cell.size(options),
        reports: Vec::new(),
        failures: Vec::new(),
    };
    let mut results: Vec<_> = Cell::all(options).into_iter().map(empty).collect();
    ensure!(!results.is_empty(), "none of these servers takes any of these workloads");
    for core in [options.server_core, options.harness_core] {
        output_of(&mut pinned(core, Path::new("true")))
            .await
            .with_context(|| format!("cannot use core {core}"))?;
    }
    let mut versions = Vec::new();
    for &server in &options.servers {
        if results.iter().any(|result| result.cell.server == server) {
            versions.push((server, server.install(options).await?));
        }
    }

    for round in 1..=options.rounds.get() {
        for result in
            results.iter_mut().filter(|result| round == 1 || result.cell.workload != Workload::Idle)
        {
            let outcome = match measure(result.cell, options).await {
                Ok(report) => {
                    let figure = result.cell.workload.metric().describe(&report);
                    result.reports.push(report);
                    figure
                }
                Err(error) => {
                    result.failures.push(format!("{error:#}"));
                    format!("FAILED: {error:#}")
                }
            };
            eprintln!("round {round} of {}: {}: {outcome}", options.rounds, result.title());
        }
    }
    if options.json {
        println!("{}", serde_json::to_string(&results)?);
    } else {
        print!("{}", tables::markdown(&results, &versions, options));
    }
    Ok(results.iter().all(|result| result.failures.is_empty()))
}

async fn measure(cell: Cell, options: &Options) -> Result<Report> {
    let mut server = cell.server.start(options).await?;
    let pid = server.child.id().context("the server has ended")?;
    let mut harness = pinned(options.harness_core, &std::env::current_exe()?);
    harness.args(cell.arguments(options).split(' ')).args(["--json", "--timeout", "30s"]);
    harness.arg(format!("--url=ws://127.0.0.1:{}", server.port)).arg(format!("--pid={pid}"));
    harness.env_remove("PUSHER_APP_SECRET").env_remove("WIREHUB_TOKEN");
    harness.envs(server.token.iter().map(|token| ("WIREHUB_TOKEN", token)));
    let output = harness.output().await?;
    server.child.kill().await?;

    let complaint = || anyhow::anyhow!("{}", String::from_utf8_lossy(&output.stderr).trim());
    let report: Report = serde_json::from_slice(&output.stdout).map_err(|_| complaint())?;
    ensure!(report.passed, report.failures.join("; "));
    Ok(report)
}

/// `taskset` becomes the program, so the child's id is the program's.
fn pinned(core: usize, program: &Path) -> Command {
    let mut command = Command::new("taskset");
    command.arg("-c").arg(core.to_string()).arg(program).kill_on_drop(true);
    command
}

async fn output_of(command: &mut Command) -> Result<String> {
    let program = command.as_std().get_program().display().to_string();
    let output = command.output().await.with_context(|| format!("cannot run {program}"))?;
    ensure!(
        output.status.success(),
        "{program} failed: {}",
        String::from_utf8_lossy(&output.stderr).trim()
    );
    Ok(String::from_utf8_lossy(&output.stdout).trim().into())
}

async fn stop_signal() -> Result<()> {
    #[cfg(unix)]
    {
        use tokio::signal::unix::{SignalKind, signal};
        let mut terminate = signal(SignalKind::terminate())?;
        tokio::select! {
            _ = terminate.recv() => Ok(()),
            interrupted = tokio::signal::ctrl_c() => Ok(interrupted?),
        }
    }
    #[cfg(not(unix))]
    Ok(tokio::signal::ctrl_c().await?)
}

fn hub_protocol(text: &str) -> Result<Protocol, String> {
    let protocol = Protocol::HUB.into_iter().find(|protocol| protocol.to_string() == text);
    protocol.ok_or_else(|| {
        format!("expected one of {}", Protocol::HUB.map(|protocol| protocol.to_string()).join(", "))
    })
}
