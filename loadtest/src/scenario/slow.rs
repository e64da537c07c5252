//! A fan-out in which some subscribers stop reading.
//!
//! The server may keep their messages or disconnect them. It may not skip any and carry on.

use anyhow::{Context, Result};
use tokio::{task::JoinSet, time::timeout};

use super::{Slow, bench::Bench, load::Load};
use crate::{
    check::{Batch, Faults, Sequences},
    client::Client,
    report::{Report, Stalled},
};

pub async fn run(bench: &Bench, options: &Slow) -> Result<Report> {
    bench.check_room_for(bench.crowd.subscribers + options.stalled)?;
    let mut load = Load::start(bench, &options.traffic).await?;
    let (target, plan) = (&bench.target, load.plan.clone());
    let mut stalled = Vec::new();
    for index in 0..options.stalled {
        // Each shadows a healthy subscriber.
        let twin = index % plan.subscribers;
        let channels = plan.subscriptions_of(twin);
        let client = Client::join(target, target.protocol_of(index), index, &channels).await;
        stalled.push((client.context("a stalled subscriber")?, twin));
    }
    load.warm_up(bench).await;
    let mut report = load.measure(bench).await;

    let mut readers = JoinSet::new();
    for (client, twin) in stalled {
        let (check, owed) = (Sequences::new(plan.clone(), twin), load.owed_to(twin));
        readers.spawn(catch_up(client, check, owed, target.options.timeout));
    }
    let mut outcome = Stalled { subscribers: options.stalled, disconnected: 0, reason: None };
    for (faults, ending) in bench.progress.show("catching up", readers.join_all()).await {
        report.faults += faults;
        outcome.disconnected += usize::from(ending.is_some());
        outcome.reason = outcome.reason.or(ending);
    }
    report.stalled = Some(outcome);
    Ok(report)
}

/// Returns what went wrong, and why the connection ended if it did.
async fn catch_up(
    mut client: Client,
    mut check: Sequences,
    owed: u64,
    patience: std::time::Duration,
) -> (Faults, Option<String>) {
    let mut batch = Batch::default();
    let read_all = async {
        while batch.deliveries + check.skipped() < owed {
            batch.latencies.clear();
            client.read(&mut check, &mut batch).await?;
        }
        anyhow::Ok(())
    };
    let ending = timeout(patience, read_all).await.ok().and_then(Result::err);
    let lost =
        if ending.is_some() { check.skipped() } else { owed.saturating_sub(batch.deliveries) };
    (Faults { lost, ..batch.faults }, ending.map(|error| format!("{error:#}")))
}
