//! Subscribers of messages that the server makes itself.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
    time::Instant,
};

use anyhow::Result;
use tokio::time::{sleep, timeout};

use super::{
    Feed,
    bench::{Bench, note_faults},
    until,
};
use crate::{
    check::{Agreement, Transcript},
    process::Usage,
    report::{Decoding, Report},
};

const MAX_METRICS_BYTES: usize = 16 << 20;

/// wirehub's count of the frames that its feeds have decoded, at some moment.
struct Reading {
    frames: u64,
    at: Instant,
    usage: Option<Usage>,
}

pub async fn run(bench: &Bench, Feed { channel: channels }: &Feed) -> Result<Report> {
    let mut transcripts = HashMap::<_, Arc<Mutex<Transcript>>>::new();
    let protocols = bench.target.options.protocol.len();
    let member = |index: usize| {
        let channel = &channels[index / protocols % channels.len()];
        let transcript = transcripts.entry((channel, bench.target.protocol_of(index))).or_default();
        (vec![channel.clone()], Agreement::new(Arc::clone(transcript)))
    };
    let (audience, mut report) =
        bench.join(bench.crowd.subscribers, channels.len(), member).await?;

    let before = Reading::take(bench).await;
    note_faults(audience.take_tally(), &mut report);
    let ends = || transcripts.values().map(|transcript| Transcript::lock(transcript).end());
    let starts: Vec<_> = ends().collect();
    let window = bench.open_window(&audience);
    let delivered = || audience.ledger.delivered();
    ((), report.timeline) = bench
        .progress
        .watch("measuring", "deliveries", delivered, sleep(bench.crowd.duration))
        .await;
    bench.close_window(window, &audience, &mut report);
    let measured: Vec<_> = starts.into_iter().zip(ends()).map(|(start, end)| start..end).collect();
    report.decoding =
        before.zip(Reading::take(bench).await).map(|(before, after)| after.since(&before));

    // A subscriber that is no longer sent anything has no later message to show the gap.
    let outstanding = || {
        let all = transcripts.values().zip(&measured);
        all.map(|(transcript, places)| Transcript::lock(transcript).outstanding(places))
            .sum::<u64>()
    };
    let caught_up = timeout(bench.target.options.timeout, until(|| outstanding() == 0));
    if bench.progress.show("catching up", caught_up).await.is_err() {
        report.faults.lost += outstanding();
    }
    note_faults(audience.take_tally(), &mut report);
    if report.deliveries == 0 {
        report
            .failures
            .push("no message came: is the channel right, and does the replay loop?".into());
    }
    Ok(report)
}

impl Reading {
    /// `None` from a server that has no such count.
    async fn take(bench: &Bench) -> Option<Self> {
        let options = &bench.target.options;
        let mut url = options.url.join("metrics").ok()?;
        url.set_scheme(&url.scheme().replace("ws", "http")).ok()?;
        let mut request = bench.target.http_client().ok()?.get(url).timeout(options.timeout);
        if let Some(token) = options.token.as_ref().filter(|_| options.user.is_none()) {
            request = request.bearer_auth(token);
        }
        let (mut response, mut body) = (request.send().await.ok()?, Vec::new());
        while let Some(chunk) = response.chunk().await.ok()? {
            body.extend_from_slice(&chunk);
            if body.len() > MAX_METRICS_BYTES {
                return None;
            }
        }
        let text = String::from_utf8(body).ok()?;
        let count =
            text.lines().find_map(|line| line.strip_prefix("wirehub_feed_frames_total "))?;
        Some(Self { frames: count.parse().ok()?, at: Instant::now(), usage: bench.usage() })
    }

    fn since(&self, earlier: &Self) -> Decoding {
        let frames = self.frames.saturating_sub(earlier.frames);
        let cpu = self.usage.zip(earlier.usage).map(|(now, before)| now.cpu_since(before));
        Decoding {
            frames,
            frames_per_second: frames as f64 / (self.at - earlier.at).as_secs_f64(),
            frames_per_core_second: cpu
                .filter(|cpu| !cpu.is_zero())
                .map(|cpu| frames as f64 / cpu.as_secs_f64()),
        }
    }
}
