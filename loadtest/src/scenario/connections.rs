//! Scenarios about what connections cost: idle, and a storm.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Result;
use tokio::time::{sleep, timeout};

use super::{
    Connections, POLL,
    bench::Bench,
    load::{Load, Rhythm},
    until,
};
use crate::{
    process::Process,
    publish::Pace,
    report::{Dropping, Report},
};

/// Memory counts as returned once no more than this share of its growth is left.
const RETURNED_ENOUGH: f64 = 0.9;

pub async fn idle(bench: &Bench, options: &Connections) -> Result<Report> {
    let (_load, report) = join_and_probe(bench, options, bench.crowd.duration).await?;
    Ok(report)
}

pub async fn storm(bench: &Bench, options: &Connections) -> Result<Report> {
    let files_before = bench.process.as_ref().and_then(Process::open_files);
    let (load, mut report) = join_and_probe(bench, options, Duration::ZERO).await?;
    let (Some(process), Some(peak), Some(server)) =
        (&bench.process, bench.usage(), &mut report.server)
    else {
        return Ok(report);
    };

    let dropped = Instant::now();
    drop(load);
    // Listing a process's files is slow and holds it up, so that waits until it has gone quiet.
    let mut last = peak;
    let closed = until(|| {
        let Some(now) = process.usage() else { return true };
        let is_quiet = now.cpu_since(std::mem::replace(&mut last, now)) < POLL / 10;
        // A server may have opened a few files for itself meanwhile.
        let spare = report.subscribers / 100 + 8;
        is_quiet
            && process
                .open_files()
                .zip(files_before)
                .is_none_or(|(now, before)| now <= before + spare)
    });
    let patience = bench.target.options.timeout;
    if bench.progress.show("dropping", timeout(patience, closed)).await.is_err() {
        report
            .warnings
            .push(format!("the server was still busy or held sockets {patience:?} after the drop"));
    }
    let cpu = last.cpu_since(peak);

    let growth = peak.resident_bytes.saturating_sub(server.resident_bytes_before).max(1);
    let returned = |resident: u64| {
        (peak.resident_bytes.saturating_sub(resident) as f64 / growth as f64).min(1.0)
    };
    let back = until(|| {
        last = process.usage().unwrap_or(last);
        returned(last.resident_bytes) >= RETURNED_ENOUGH
    });
    _ = bench
        .progress
        .show("waiting for memory to return", timeout(bench.crowd.duration, back))
        .await;
    server.dropping = Some(Dropping {
        cpu_ns_per_drop: cpu.as_nanos() as f64 / report.subscribers as f64,
        resident_bytes_after: last.resident_bytes,
        memory_returned: returned(last.resident_bytes),
        seconds_waited: dropped.elapsed().as_secs_f64(),
    });
    Ok(report)
}

/// After `silence`, one message on each channel proves that everyone is still subscribed.
async fn join_and_probe(
    bench: &Bench,
    options: &Connections,
    silence: Duration,
) -> Result<(Load, Report)> {
    let plan = Arc::new(bench.plan(&options.channels));
    let (audience, mut joined) = bench.join_plan(&plan).await?;
    bench.progress.show("idle", sleep(silence)).await;
    if let Some((server, usage)) = joined.server.as_mut().zip(bench.usage()) {
        server.weigh(usage, plan.subscribers);
    }
    let busy_joining = joined.harness.subscribers_busy;
    let rhythm = Rhythm { pace: Pace::Once, burst: plan.channels as u32, warm_up: Duration::ZERO };
    let mut load = Load::with_publishers(bench, plan, (audience, joined), rhythm).await?;
    let mut report = load.measure_as(bench, None, Duration::ZERO).await;
    report.harness = Default::default();
    report.harness.subscribers_busy = busy_joining;
    Ok((load, report))
}
