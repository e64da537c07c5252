//! Giving messages their offsets: a run is stored only on top of the one that it was numbered from.

use foldhash::HashMap;
use parking_lot::Mutex;
use wirehub_protocols::{Channel, Message, Refusal};

use super::{
    ChannelHistory,
    run::{Body, Head, RUN_BYTES},
};
use crate::{broker::history::new_epoch, clock, cluster::wire};

const MAX_TAILS: usize = 16_384;
/// A busy channel is trimmed each time that it has had this much, without waiting for the census.
const TRIM_EVERY_BYTES: u64 = 8 << 20;

/// The last run that this node wrote on each channel, which mostly is still the last.
#[derive(Default)]
pub struct Tails(Mutex<HashMap<Channel, Tail>>);

struct Tail {
    head: Head,
    sequence: u64,
    /// After a loss, the stream may be a new one that has other runs at the same sequences.
    losses: u64,
}

impl ChannelHistory {
    /// Stores `messages` in order, and gives those that are stored their positions.
    pub async fn append(&self, mut messages: &mut [Message]) -> Result<(), Refusal> {
        while !messages.is_empty() {
            let run;
            (run, messages) = messages.split_at_mut(wire::fitting(messages, RUN_BYTES));
            let head = self.append_run(&Body::of(run)).await?;
            for (message, offset) in run.iter_mut().zip(head.offsets.clone()) {
                message.set_position(Some(head.position(offset)));
            }
            if head.bytes.start / TRIM_EVERY_BYTES < head.bytes.end / TRIM_EVERY_BYTES {
                let channel = self.clone();
                // The census makes up for a failure.
                tokio::spawn(async move { channel.trim().await });
            }
        }
        Ok(())
    }

    async fn append_run(&self, body: &Body) -> Result<Head, Refusal> {
        let shelf = &self.shelf;
        let mut turn = shelf.chain.turn(&self.key).await;
        loop {
            let losses = shelf.nats.losses();
            let known = shelf.tails.0.lock().remove(&self.channel).filter(|it| it.losses == losses);
            let (last, previous) = match known {
                Some(tail) => (tail.head, tail.sequence),
                None => self.tail().await?,
            };
            let head = last.followed_by(body, clock::unix_millis());
            let Some(link) =
                shelf.chain.append(&self.key, previous, head.write(), &body.bytes).await?
            else {
                turn.lose().await?;
                continue;
            };
            shelf.usage.count(&self.policy, &head, previous == 0);
            let mut tails = shelf.tails.0.lock();
            if tails.len() >= MAX_TAILS {
                tails.clear();
            }
            tails.insert(
                self.channel.clone(),
                Tail { head: head.clone(), sequence: link.sequence, losses },
            );
            return Ok(head);
        }
    }

    async fn tail(&self) -> Result<(Head, u64), Refusal> {
        if let Some(run) = crate::cluster::patiently(&self.shelf.nats, || self.last()).await? {
            return Ok((run.head, run.link.sequence));
        }
        if self.policy.is_durable {
            self.shelf.usage.admit_channel(self.shelf.broker.history.max_channels())?;
        }
        Ok((Head::before_any(&self.channel, new_epoch(), 1), 0))
    }
}
