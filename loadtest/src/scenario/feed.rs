//! Subscribers of messages that the server makes itself.

use std::{collections::HashMap, sync::Arc};

use anyhow::Result;
use tokio::time::sleep;

use super::{
    Feed,
    bench::{Bench, note_faults},
};
use crate::{check::Agreement, report::Report};

pub async fn run(bench: &Bench, Feed { channel: channels }: &Feed) -> Result<Report> {
    let mut transcripts = HashMap::new();
    let protocols = bench.target.options.protocol.len();
    let member = |index: usize| {
        let channel = &channels[index / protocols % channels.len()];
        let transcript = transcripts.entry((channel, bench.target.protocol_of(index))).or_default();
        (vec![channel.clone()], Agreement::new(Arc::clone(transcript)))
    };
    let (audience, mut report) =
        bench.join(bench.crowd.subscribers, channels.len(), member).await?;

    note_faults(audience.take_tally(), &mut report);
    let window = bench.open_window(&audience);
    let delivered = || audience.ledger.delivered();
    ((), report.timeline) = bench
        .progress
        .watch("measuring", "deliveries", delivered, sleep(bench.crowd.duration))
        .await;
    bench.close_window(window, &audience, &mut report);
    if report.deliveries == 0 {
        report
            .failures
            .push("no message came: is the channel right, and does the replay loop?".into());
    }
    Ok(report)
}
