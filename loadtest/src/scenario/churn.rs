//! A fan-out, while other subscribers keep joining and dropping.

use std::{sync::Arc, time::Duration};

use anyhow::Result;
use tokio::{
    sync::Semaphore,
    task::JoinSet,
    time::{Instant, sleep_until},
};

use super::{Churn, bench::Bench, load::Load};
use crate::{
    client::{Client, Target},
    latency::Latencies,
    plan::Plan,
    report::{Joins, Report},
    threads::Threads,
};

pub async fn run(bench: &Bench, options: &Churn) -> Result<Report> {
    let mut load = Load::start(bench, &options.traffic).await?;
    load.warm_up(bench).await;
    let thread = Threads::start("churn", 1)?;
    let churn = churn(bench.target.clone(), load.plan.clone(), options.joins, bench.crowd.duration);
    let churn = thread.spawn(0, churn);
    let mut report = load.measure(bench).await;
    match churn.await? {
        Ok(joins) => report.churn = Some(joins),
        Err(error) => report.failures.push(format!("a passing subscriber failed: {error:#}")),
    }
    Ok(report)
}

/// Joins are on a schedule too, and their latency is taken from it.
async fn churn(
    target: Arc<Target>,
    plan: Arc<Plan>,
    rate: usize,
    duration: Duration,
) -> Result<Joins> {
    let (start, patience) = (Instant::now(), target.options.timeout);
    let count = (duration.as_secs_f64() * rate as f64).ceil() as usize;
    let turns = Arc::new(Semaphore::new(target.options.joining.get().into()));
    let (mut passing, mut latencies) = (JoinSet::<Result<_>>::new(), Latencies::default());
    for index in 0..count {
        let due = start + Duration::from_secs_f64(index as f64 / rate as f64);
        // The timer is up to a millisecond late, which is not the server's doing.
        let due = if due > Instant::now() {
            sleep_until(due).await;
            Instant::now()
        } else {
            due
        };
        anyhow::ensure!(due.elapsed() < patience, "joining fell {patience:?} behind its schedule");
        let turn = turns.clone().acquire_owned().await?;
        let (target, channels) = (target.clone(), plan.subscriptions_of(index % plan.subscribers));
        passing.spawn(async move {
            let _client =
                Client::join(&target, target.protocol_of(index), index, &channels).await?;
            drop(turn);
            Ok(due.elapsed())
        });
        while let Some(joined) = passing.try_join_next() {
            latencies.record(joined??);
        }
    }
    while let Some(joined) = passing.join_next().await {
        latencies.record(joined??);
    }
    Ok(Joins::new(count as u64, start.elapsed().max(duration), &latencies))
}
