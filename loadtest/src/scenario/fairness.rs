//! A quiet channel, measured alone and then beside a hot one.

use std::{sync::Arc, time::Duration};

use anyhow::Result;

use super::{
    Fairness,
    bench::Bench,
    load::{Load, Rhythm},
};
use crate::{
    plan::Plan,
    publish::Pace,
    report::{Neighbour, Report},
};

pub async fn run(bench: &Bench, options: &Fairness) -> Result<Report> {
    bench.check_room_for(bench.crowd.subscribers + options.hot_subscribers)?;
    let mut quiet = Load::start(bench, &options.traffic).await?;
    let (prefix, size) = (format!("{}-hot", quiet.plan.prefix), quiet.plan.payload.size());
    let plan = Arc::new(Plan::new(&prefix, options.hot_subscribers, 1, size));
    let joined = bench.join_plan(&plan).await?;
    let rhythm = Rhythm { pace: Pace::FlatOut, burst: 1, warm_up: Duration::ZERO };
    let mut hot = Load::with_publishers(bench, plan, joined, rhythm).await?;

    quiet.warm_up(bench).await;
    let quiet_alone_ms = quiet.latency_so_far();
    let (mut report, hot) =
        tokio::join!(quiet.measure(bench), hot.measure_as(bench, None, bench.crowd.duration));
    if let Some(server) = &mut report.server {
        // Nearly all of the server's work was for the hot channel.
        server.cpu_ns_per_delivery = hot.server.and_then(|server| server.cpu_ns_per_delivery);
    }
    report.faults += hot.faults;
    report
        .failures
        .extend(hot.failures.iter().map(|failure| format!("on the hot channel, {failure}")));
    report.harness.subscribers_busy =
        report.harness.subscribers_busy.max(hot.harness.subscribers_busy);
    report.hot = Some(Neighbour {
        subscribers: hot.subscribers,
        deliveries_per_second: hot.deliveries_per_second,
        held_back: hot.publishing.map_or(0.0, |publishing| publishing.held_back),
        quiet_alone_ms,
    });
    Ok(report)
}
