//! The limit on what all connections hold together.
//!
//! Nothing is counted as messages are queued. Instead the outboxes are weighed, as soon as enough has
//! been delivered that they could be over the limit.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use foldhash::HashSet;
use wirehub_protocols::{CloseReason, Refusal};

use crate::core::Core;

const LOOK_EVERY: Duration = Duration::from_millis(50);
/// For what grows without deliveries: replies, and frames that are half received.
const WEIGH_EVERY: Duration = Duration::from_secs(1);
/// Weighing takes no more than one part in this many of one core.
const REST_FACTOR: u32 = 20;

pub async fn enforce(core: Arc<Core>) {
    let delivered = || core.broker.traffic.delivered_bytes.get();
    let (mut weight, mut delivered_then, mut weighed_at) = (0, delivered(), Instant::now());
    loop {
        tokio::time::sleep(LOOK_EVERY).await;
        let limit = core.limits().queued_bytes.get();
        let at_most = weight as u64 + (delivered() - delivered_then);
        if at_most <= limit as u64 && weighed_at.elapsed() < WEIGH_EVERY {
            continue;
        }
        (delivered_then, weighed_at) = (delivered(), Instant::now());
        let shared = core.clone();
        let weigh = move || {
            shared.admission.sweep();
            shed(&shared, limit)
        };
        weight = tokio::task::spawn_blocking(weigh).await.unwrap_or_default();
        tokio::time::sleep((weighed_at.elapsed() * REST_FACTOR).min(WEIGH_EVERY)).await;
    }
}

/// Closes the connections that hold the most until the rest fit, and returns what the rest may hold.
fn shed(core: &Core, limit: usize) -> usize {
    let mut holders: Vec<_> = (core.connections.iter())
        .filter_map(|outbox| Some((outbox.weight()?, Arc::clone(&outbox))))
        .collect();
    let unshared = holders.iter().map(|(weight, _)| weight).sum();
    if unshared <= limit {
        return unshared;
    }

    // Subscribers share frames, which take memory only once.
    holders.sort_unstable_by_key(|(weight, _)| *weight);
    let (mut seen, mut total) = (HashSet::default(), 0);
    let fitting = holders.iter().take_while(|(_, outbox)| {
        total += outbox.weigh(&mut |address| seen.insert(address));
        total <= limit
    });
    let worst = &holders[fitting.count()..];
    for (_, outbox) in worst {
        let cause = format!(
            "slow consumer: all connections together held more than {limit} bytes, \
             and this one was among the largest"
        );
        outbox.evict(CloseReason::Refused(Refusal::Unavailable(cause)));
    }
    if !worst.is_empty() {
        tracing::warn!(limit, closed = worst.len(), "limits.queued_bytes has been reached");
    }
    total.min(limit)
}
