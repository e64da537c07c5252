//! The scenarios, and the defaults that make each useful as it stands.

mod bench;
mod churn;
mod connections;
mod durable;
mod fairness;
mod feed;
mod load;
mod slow;

use std::{path::PathBuf, time::Duration};

use anyhow::Result;
use clap::{Args, Subcommand};
use tokio::time::sleep;

use self::{bench::Bench, load::Load};
use crate::{
    options::{
        ChannelOptions, CrowdOptions, ReportOptions, ServerOptions, TrafficOptions, count,
        parse_amount, parse_pattern,
    },
    report::Report,
};

const POLL: Duration = Duration::from_millis(50);

#[derive(Subcommand)]
pub enum Scenario {
    /// Many subscribers of one channel
    FanOut(With<Traffic>),
    /// Subscribers spread over many channels
    #[command(mut_arg("channels", |arg| arg.default_value("10000")))]
    #[command(mut_arg("rate", |arg| arg.default_value("20000")))]
    #[command(mut_arg("burst", |arg| arg.default_value("20")))]
    Channels(With<Traffic>),
    /// Subscribers that stay silent, and are then each sent one message
    #[command(mut_arg("subscribers", |arg| arg.default_value("10000")))]
    #[command(mut_arg("duration", |arg| arg.help("How long to stay silent")))]
    Idle(With<Connections>),
    /// Subscribers that join as fast as they can, get one message, and all drop at once
    #[command(mut_arg("subscribers", |arg| arg.default_value("15000")))]
    #[command(mut_arg("duration", |arg| {
        arg.default_value("15s").help("How long to wait for the server's memory to return")
    }))]
    Storm(With<Connections>),
    /// A fan-out, while other subscribers keep joining and dropping
    #[command(mut_arg("subscribers", |arg| arg.default_value("500")))]
    Churn(With<Churn>),
    /// A fan-out in which some subscribers stop reading: the others must not suffer
    #[command(mut_arg("subscribers", |arg| arg.default_value("20")))]
    #[command(mut_arg("rate", |arg| arg.default_value("1000")))]
    #[command(mut_arg("size", |arg| arg.default_value("4096")))]
    Slow(With<Slow>),
    /// A quiet channel's latency, beside a hot channel that is published flat out
    #[command(mut_arg("subscribers", |arg| arg.default_value("10")))]
    #[command(mut_arg("rate", |arg| arg.default_value("100")))]
    Fairness(With<Fairness>),
    /// Subscribers of messages that the server makes itself, such as a feed's replay
    #[command(mut_arg("subscribers", |arg| arg.default_value("100")))]
    Feed(With<Feed>),
    /// Acknowledged messages a second on a durable channel, beside the disk's rate of single syncs
    #[command(mut_arg("subscribers", |arg| arg.default_value("1")))]
    #[command(mut_arg("prefix", |arg| arg.default_value("durable")))]
    #[command(mut_arg("rate", |arg| arg.default_value("0")))]
    #[command(mut_arg("in_flight", |arg| arg.default_value("100")))]
    Durable(With<Durable>),
}

/// A scenario's own options, and those of every scenario.
#[derive(Args)]
#[group(skip)]
pub struct With<T: Args> {
    #[command(flatten)]
    crowd: CrowdOptions,
    #[command(flatten)]
    own: T,
    #[command(flatten)]
    server: ServerOptions,
    #[command(flatten)]
    report: ReportOptions,
}

#[derive(Args)]
pub struct Traffic {
    #[command(flatten)]
    channels: ChannelOptions,
    #[command(flatten)]
    pacing: TrafficOptions,
}

#[derive(Args)]
pub struct Connections {
    #[command(flatten)]
    channels: ChannelOptions,
}

#[derive(Args)]
pub struct Churn {
    #[command(flatten)]
    traffic: Traffic,
    /// Passing subscribers a second
    #[arg(long, value_name = "N", default_value = "500", value_parser = count)]
    joins: usize,
}

#[derive(Args)]
pub struct Slow {
    #[command(flatten)]
    traffic: Traffic,
    /// Further subscribers, who read nothing until the end
    #[arg(long, value_name = "N", default_value = "5", value_parser = count)]
    stalled: usize,
}

#[derive(Args)]
pub struct Fairness {
    #[command(flatten)]
    traffic: Traffic,
    /// Subscribers of the hot channel
    #[arg(long, value_name = "N", default_value = "200", value_parser = count)]
    hot_subscribers: usize,
}

#[derive(Args)]
pub struct Feed {
    /// Channels or patterns, with commas; subscribers take turns at them
    #[arg(long, short, value_delimiter = ',', required = true, value_parser = parse_pattern)]
    channel: Vec<String>,
}

#[derive(Args)]
pub struct Durable {
    #[command(flatten)]
    traffic: Traffic,
    /// A folder on the disk that holds the server's data, in which to time single syncs
    #[arg(long, value_name = "FOLDER", default_value = ".")]
    disk: PathBuf,
    /// Fail below this many acknowledged messages for each single sync
    #[arg(long, value_name = "N", value_parser = parse_amount)]
    min_ratio: Option<f64>,
}

impl Scenario {
    /// Prints the report, and returns whether the run passed.
    pub async fn run(self, open_files: u64) -> Result<bool> {
        match self {
            Self::FanOut(with) => with.run("fan-out", open_files, fan_out).await,
            Self::Channels(with) => with.run("channels", open_files, fan_out).await,
            Self::Idle(with) => with.run("idle", open_files, connections::idle).await,
            Self::Storm(with) => with.run("storm", open_files, connections::storm).await,
            Self::Churn(with) => with.run("churn", open_files, churn::run).await,
            Self::Slow(with) => with.run("slow", open_files, slow::run).await,
            Self::Fairness(with) => with.run("fairness", open_files, fairness::run).await,
            Self::Feed(with) => with.run("feed", open_files, feed::run).await,
            Self::Durable(with) => with.run("durable", open_files, durable::run).await,
        }
    }
}

impl<T: Args> With<T> {
    async fn run(
        self,
        name: &str,
        open_files: u64,
        scenario: impl AsyncFnOnce(&Bench, &T) -> Result<Report>,
    ) -> Result<bool> {
        let bench = Bench::new(name, self.server, self.crowd, open_files)?;
        let mut report = scenario(&bench, &self.own).await?;
        if bench.process.is_some() && bench.usage().is_none() {
            report.failures.push("the server's process ended during the run".into());
        }
        drop(bench);
        report.judge(&self.report);
        report.print(&self.report)?;
        Ok(report.passed)
    }
}

async fn fan_out(bench: &Bench, traffic: &Traffic) -> Result<Report> {
    let mut load = Load::start(bench, traffic).await?;
    load.warm_up(bench).await;
    Ok(load.measure(bench).await)
}

async fn until(mut is_done: impl FnMut() -> bool) {
    sleep(POLL).await;
    while !is_done() {
        sleep(POLL).await;
    }
}

fn share(part: Duration, whole: Duration) -> f64 {
    if whole.is_zero() { 0.0 } else { part.div_duration_f64(whole) }
}
