//! Moving a single node's durable history into the cluster, with its positions.

use anyhow::{Context, ensure};
use wirehub_protocols::Message;

use super::{
    ChannelHistory, History,
    run::{Body, Head, RUN_BYTES},
};
use crate::{
    broker::history::{StoredChannel, stored_channels},
    store::Store,
};

impl History {
    /// Returns how many messages were copied. A second time, it goes on from where it got to.
    pub async fn import(&self, store: &Store) -> anyhow::Result<usize> {
        let mut count = 0;
        for stored in stored_channels(store)? {
            let name = &stored.channel;
            let channel = self.channel(name).filter(|channel| channel.policy.is_durable);
            let Some(channel) = channel else {
                tracing::warn!(channel = ?name, "left out the history of a channel that no rule makes durable");
                continue;
            };
            count += (channel.import(&stored, store).await)
                .with_context(|| format!("cannot import the history of {name:?}"))?;
        }
        Ok(count)
    }
}

impl ChannelHistory {
    async fn import(&self, stored: &StoredChannel, store: &Store) -> anyhow::Result<usize> {
        let (mut head, mut previous) = match self.last().await? {
            Some(last) => (last.head, last.link.sequence),
            None => (Head::before_any(&self.channel, stored.epoch, stored.first), 0),
        };
        ensure!(head.epoch == stored.epoch, "the cluster already has another history of it");
        // A run has one time, so its messages are close enough for their age limit.
        let span = u64::from(self.policy.seconds).div_ceil(1000) * 1000;
        let mut count = 0;
        loop {
            let (mut run, mut bytes, mut times) = (Vec::<Message>::new(), 0, None);
            for record in stored.messages(store, head.offsets.end)? {
                let (message, kept_at) = record?;
                let (first_at, last_at) = times.get_or_insert((kept_at, kept_at));
                bytes += message.size();
                if !run.is_empty() && (bytes > RUN_BYTES || kept_at >= *first_at + span) {
                    break;
                }
                *last_at = kept_at;
                run.push(message);
            }
            if run.is_empty() && previous != 0 {
                return Ok(count);
            }
            let body = Body::of(&run);
            head = head.followed_by(&body, times.map_or(0, |(_, last_at)| last_at));
            let link =
                self.shelf.chain.append(&self.key, previous, head.write(), &body.bytes).await?;
            previous = link.context("a hub is publishing to it")?.sequence;
            count += run.len();
        }
    }
}
