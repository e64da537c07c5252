//! One node goes through all channels from time to time. It drops the runs that are past their
//! limits, and tells the others how much is left.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use futures_util::{StreamExt, stream};
use wirehub_protocols::Refusal;

use super::{
    AT_ONCE, ChannelHistory, Shelf,
    run::{Body, Head, Run},
    seek::Bounds,
};
use crate::{
    broker::history::{too_many_bytes, too_many_channels},
    clock,
    cluster::claims::{Claim, Claims, Observer},
    config::{Config, channels::Policy},
    store::record::{Fields, Reader},
};

const REST: Duration = Duration::from_secs(5);
/// Censuses take at most one part of the time in this many.
const REST_FACTOR: u32 = 20;
/// A run stays this long whatever the limits, for a node that has yet to deliver it.
const GRACE_MILLIS: u64 = 5000;

/// What the last census found, and what this node has added since.
pub struct Usage {
    channels: AtomicU64,
    /// By rule.
    bytes: Box<[AtomicU64]>,
}

impl Usage {
    pub fn new(config: &Config) -> Self {
        Self {
            channels: AtomicU64::new(0),
            bytes: config.channels.iter().map(|_| AtomicU64::new(0)).collect(),
        }
    }

    pub fn admit(&self, policy: &Policy) -> Result<(), Refusal> {
        let is_full = self.bytes[policy.rule].load(Relaxed) >= policy.disk_bytes;
        if is_full { Err(too_many_bytes(policy)) } else { Ok(()) }
    }

    pub fn admit_channel(&self, limit: u64) -> Result<(), Refusal> {
        if self.channels.load(Relaxed) >= limit { Err(too_many_channels(limit)) } else { Ok(()) }
    }

    pub fn count(&self, policy: &Policy, run: &Head, is_first: bool) {
        self.channels.fetch_add(is_first.into(), Relaxed);
        // A channel that is at its own limits drops as much as it gains.
        if run.offsets.start <= policy.count && run.bytes.start < policy.bytes {
            self.bytes[policy.rule].fetch_add(run.bytes.end - run.bytes.start, Relaxed);
        }
    }

    fn is_crowded(&self, limit: u64) -> bool {
        self.channels.load(Relaxed) > limit / 2
    }
}

impl Observer for Usage {
    fn observe(&self, claim: &Claim<'_>) {
        let Some(Ok(mut fields)) = claim.value.map(Reader::value) else { return };
        let _taken_at = fields.number();
        for total in [&self.channels].into_iter().chain(&self.bytes) {
            total.store(fields.number().unwrap_or(0), Relaxed);
        }
    }
}

impl Shelf {
    pub(super) async fn take_censuses(self: Arc<Self>, claims: Arc<Claims>, kind: &'static str) {
        let lease = claims.lease(kind);
        let mut is_held = lease.watch();
        while is_held.wait_for(|is_held| *is_held).await.is_ok() {
            let started = Instant::now();
            match self.census().await {
                Ok(totals) => {
                    // With the time, it is news even if the totals are the same.
                    let fields = Fields::value().number(clock::unix_millis());
                    claims.set(
                        kind,
                        b"usage",
                        totals.into_iter().fold(fields, Fields::number).as_bytes(),
                    );
                    tokio::time::sleep(REST.max(started.elapsed() * REST_FACTOR)).await;
                }
                Err(cause) => {
                    tracing::debug!(%cause, "cannot take the census of history");
                    tokio::time::sleep(REST).await;
                }
            }
        }
    }

    /// The number of channels, and then each rule's bytes.
    async fn census(self: &Arc<Self>) -> Result<Vec<u64>, Refusal> {
        let visit = |key: String| {
            let shelf = self.clone();
            async move {
                let Some(last) = shelf.last(&key).await? else { return Ok(None) };
                let channel = shelf.found(&last.head.channel);
                Ok::<_, Refusal>(
                    channel.trim_below(&last).await?.map(|bytes| (channel.policy.rule, bytes)),
                )
            }
        };
        let mut totals = vec![0; 1 + self.usage.bytes.len()];
        let mut visits =
            stream::iter(self.chain.keys(">").await?).map(visit).buffer_unordered(AT_ONCE);
        while let Some(visit) = visits.next().await {
            let Some((rule, bytes)) = visit? else { continue };
            totals[0] += 1;
            totals[1..].get_mut(rule).into_iter().for_each(|total| *total += bytes);
        }
        Ok(totals)
    }
}

impl ChannelHistory {
    pub(super) async fn trim(&self) -> Result<(), Refusal> {
        let Some(last) = self.last().await? else { return Ok(()) };
        self.trim_below(&last).await.map(drop)
    }

    /// Returns the bytes that are kept, unless the channel is gone.
    async fn trim_below(&self, last: &Run) -> Result<Option<u64>, Refusal> {
        let (chain, key, now) = (&self.shelf.chain, &self.key, clock::unix_millis());
        let first = self.seek(last, Bounds::kept(&self.policy, &last.head, now)).await?;
        let Some(first) = first.filter(|first| first.head.bytes.start < last.head.bytes.end) else {
            return self.empty(last, now).await;
        };
        let oldest = if first.link.previous == 0 { None } else { self.shelf.next(key, 1).await? };
        let young = Bounds { offset: 0, bytes: 0, kept_at: now.saturating_sub(GRACE_MILLIS) };
        if oldest.is_some_and(|it| {
            it.link.sequence < first.link.sequence && it.head.kept_at < young.kept_at
        }) {
            let young = self.seek(&first, young).await?;
            chain.drop_before(key, &young.as_ref().unwrap_or(&first).link).await?;
        }
        Ok(Some(last.head.bytes.end - first.head.bytes.start))
    }

    /// An empty run can still tell a client that it has missed nothing, so one stays if there is room.
    async fn empty(&self, last: &Run, now: u64) -> Result<Option<u64>, Refusal> {
        let (chain, key) = (&self.shelf.chain, &self.key);
        if last.head.offsets.is_empty()
            && self.shelf.usage.is_crowded(self.shelf.broker.history.max_channels())
        {
            return chain.drop_through(key, last.link.sequence).await.map(|()| None);
        }
        if !last.head.offsets.is_empty() && last.head.kept_at + GRACE_MILLIS < now {
            let body = Body::of(&[]);
            let head = last.head.followed_by(&body, 0).write();
            if let Some(link) = chain.append(key, last.link.sequence, head, &body.bytes).await? {
                chain.drop_before(key, &link).await?;
            }
        }
        Ok(Some(0))
    }
}
