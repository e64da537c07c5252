//! How full a queue is. Any node may add to it, so each adds only a little before it counts again.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use wirehub_protocols::Refusal;

use super::{Queue, Queues, listing::Listing, shelf::unreadable};
use crate::config::queues::QueuesConfig;

const TOPIC: &str = "full";
/// A queue with consumers and no more than this many messages is spared by `total_bytes`.
const FLOWING_MESSAGES: u64 = 8192;
const RECOUNT_EVERY: Duration = Duration::from_millis(200);
const RECOUNTS_BEFORE_REFUSAL: usize = 3;

pub struct Gauge {
    /// What may be added before the next count.
    allowance: Amount,
    /// Of this node's recent messages. JetStream counts a subject's messages, but not their bytes.
    mean_bytes: u64,
    last_count: u64,
    fullness: Fullness,
}

#[derive(Default, Clone, Copy)]
pub struct Amount {
    pub messages: u64,
    pub bytes: u64,
}

/// Of a queue that refuses. It is counted again and again for as long as this is not `No`.
#[derive(PartialEq)]
enum Fullness {
    No,
    Perhaps,
    Yes,
}

impl Amount {
    /// How far a node's knowledge of a queue's size may be behind.
    pub fn step(limits: &QueuesConfig) -> Self {
        Self { messages: limits.messages.get() as u64, bytes: limits.bytes.get() }.part()
    }

    fn part(self) -> Self {
        Self { messages: (self.messages / 8).min(4096), bytes: (self.bytes / 8).min(16 << 20) }
    }

    fn is_spent(self) -> bool {
        self.messages == 0 || self.bytes == 0
    }
}

impl Gauge {
    pub fn new(limits: &QueuesConfig) -> Self {
        let allowance = Amount::step(limits);
        Self { allowance, mean_bytes: 0, last_count: 0, fullness: Fullness::No }
    }

    pub fn is_surely_full(&self) -> bool {
        self.fullness == Fullness::Yes
    }

    /// Lets the next message through to a fresh count, since a consumer may just have made room.
    pub fn doubt(&mut self) {
        if self.is_surely_full() {
            self.fullness = Fullness::Perhaps;
        }
    }

    pub fn weigh(&mut self, bytes: u64) {
        self.mean_bytes =
            if self.mean_bytes == 0 { bytes } else { (self.mean_bytes * 63 + bytes) / 64 };
    }

    /// Returns how many of the messages of these sizes may be added: at least one.
    pub fn spend(&mut self, sizes: impl Iterator<Item = u64>, takes_all: bool) -> usize {
        let mut count = 0;
        for bytes in sizes {
            if count > 0 && !takes_all && self.allowance.is_spent() {
                break;
            }
            self.weigh(bytes);
            self.allowance.messages = self.allowance.messages.saturating_sub(1);
            self.allowance.bytes = self.allowance.bytes.saturating_sub(bytes);
            count += 1;
        }
        count
    }

    /// Returns whether there is room.
    fn note_count(&mut self, count: u64, limits: &QueuesConfig) -> bool {
        let room = Amount {
            messages: (limits.messages.get() as u64).saturating_sub(count),
            bytes: limits.bytes.get().saturating_sub(count.saturating_mul(self.mean_bytes)),
        };
        (self.last_count, self.allowance) = (count, room.part());
        !room.is_spent()
    }
}

impl Queues {
    /// A consumer's last acknowledgements may still be on their way, so a publisher is refused only
    /// after a moment.
    pub(super) async fn finds_room(self: &Arc<Self>, queue: &Arc<Queue>) -> Result<bool, Refusal> {
        let is_consumed = queue.listing().is_some_and(|listing| !listing.nodes.is_empty());
        for _ in 0..if is_consumed && queue.refuses() { RECOUNTS_BEFORE_REFUSAL } else { 0 } {
            if self.measure(queue).await? {
                break;
            }
            tokio::time::sleep(RECOUNT_EVERY).await;
        }
        self.has_room(queue).await
    }

    /// If `queue` has just been filled, has every node count it, so that each refuses its next publisher at once.
    pub(super) async fn tell_if_full(self: &Arc<Self>, queue: &Arc<Queue>) {
        if self.has_room(queue).await == Ok(false) {
            let news = (Listing::key(&queue.name), queue.gauge.lock().mean_bytes);
            // One that does not hear finds out when it stores.
            self.calls.ask_others::<()>(TOPIC, &news).await;
        }
    }

    pub(super) fn answer_fullness(self: &Arc<Self>) {
        let queues = self.clone();
        self.calls.answer(TOPIC, move |_, (key, mean_bytes): (Vec<u8>, u64)| {
            queues.clone().hear_of_fullness(key, mean_bytes)
        });
    }

    async fn hear_of_fullness(
        self: Arc<Self>,
        key: Vec<u8>,
        mean_bytes: u64,
    ) -> Result<(), Refusal> {
        let name = Listing::read_key(&key).map_err(unreadable)?;
        let Some(queue) = self.catalog.find(&name) else { return Ok(()) };
        {
            let mut gauge = queue.gauge.lock();
            (gauge.allowance, gauge.mean_bytes) = (Amount::default(), mean_bytes);
        }
        self.has_room(&queue).await.map(drop)
    }

    async fn has_room(self: &Arc<Self>, queue: &Arc<Queue>) -> Result<bool, Refusal> {
        let has_room = self.measure(queue).await?;
        let mut gauge = queue.gauge.lock();
        if has_room {
            gauge.doubt();
        } else if queue.refuses()
            && std::mem::replace(&mut gauge.fullness, Fullness::Yes) == Fullness::No
        {
            self.workers.spawn(self.clone().await_room(queue.clone()));
        }
        Ok(has_room)
    }

    async fn await_room(self: Arc<Self>, queue: Arc<Queue>) {
        while queue.refuses() && self.measure(&queue).await == Ok(false) {
            tokio::time::sleep(RECOUNT_EVERY).await;
        }
        queue.gauge.lock().fullness = Fullness::No;
    }

    /// Whether it has room.
    async fn measure(&self, queue: &Queue) -> Result<bool, Refusal> {
        let Some(listing) = queue.listing() else { return Ok(true) };
        let is_crowded = self.total_bytes.load(Relaxed) >= self.limits.total_bytes.get();
        if is_crowded && listing.nodes.is_empty() {
            return Ok(false);
        }
        let is_spared = |count| !is_crowded || count < FLOWING_MESSAGES;
        let is_known = |gauge: &Gauge| !gauge.allowance.is_spent() && is_spared(gauge.last_count);
        if is_known(&queue.gauge.lock()) {
            return Ok(true);
        }
        let count = self.shelf(queue.name.kind, listing.id).count().await?;
        Ok(queue.gauge.lock().note_count(count, &self.limits) && is_spared(count))
    }
}
