//! Acknowledged messages a second on a durable channel, against what one sync each would allow.

use std::{
    io::Write,
    path::Path,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};

use super::{Durable, bench::Bench, fan_out};
use crate::report::{Durability, Report, figure};

const LONGEST_PROBE: Duration = Duration::from_secs(2);

pub async fn run(bench: &Bench, options: &Durable) -> Result<Report> {
    let (folder, size) = (options.disk.clone(), options.traffic.channels.size as usize);
    let duration = bench.crowd.duration.min(LONGEST_PROBE);
    let probe = tokio::task::spawn_blocking(move || sync_rate(&folder, size, duration));
    let syncs_per_second = (bench.progress.show("timing the disk", probe).await?)
        .with_context(|| format!("cannot write in {}", options.disk.display()))?;

    let mut report = fan_out(bench, &options.traffic).await?;
    let Some(publishing) = &report.publishing else { return Ok(report) };
    let messages_per_second = publishing.messages_per_second;
    let ratio = messages_per_second / syncs_per_second;
    if let Some(least) = options.min_ratio.filter(|least| ratio < *least) {
        let (ratio, least) = (figure(ratio), figure(least));
        report.failures.push(format!("the rate is {ratio} times the disk's syncs, below {least}"));
    }
    report.durable = Some(Durability { messages_per_second, syncs_per_second, ratio });
    Ok(report)
}

/// Appends one payload and syncs it, over and over, as a log without grouped commits would.
fn sync_rate(folder: &Path, size: usize, duration: Duration) -> std::io::Result<f64> {
    let (mut file, payload) = (tempfile::tempfile_in(folder)?, vec![b'x'; size]);
    let (started, mut syncs) = (Instant::now(), 0);
    while syncs == 0 || started.elapsed() < duration {
        file.write_all(&payload)?;
        file.sync_data()?;
        syncs += 1;
    }
    Ok(f64::from(syncs) / started.elapsed().as_secs_f64())
}
