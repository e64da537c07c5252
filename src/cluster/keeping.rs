//! The path of messages that JetStream must have first: into history, among the retained values,
//! and then to the queues. Each channel has a lane, which takes all that has come in one step.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::SeqCst},
};

use foldhash::{HashMap, HashSet, fast::RandomState};
use futures_util::FutureExt;
use indexmap::IndexMap;
use parking_lot::Mutex;
use tokio::sync::{oneshot, watch};
use wirehub_protocols::{Channel, ConnectionId, Message, Qos, Refusal};

use super::{Cluster, retained::is_retained, unavailable};
use crate::broker::{Broker, Receipt};

const TOPIC: &str = "collected";
const MAX_WAITING_BYTES: usize = 128 * 1024 * 1024;

pub struct Keeping {
    cluster: Arc<Cluster>,
    broker: Arc<Broker>,
    lanes: Mutex<HashMap<Channel, Lane>>,
    /// Of all that is in the lanes.
    bytes: AtomicUsize,
}

#[derive(Default)]
struct Lane {
    waiting: Vec<Job>,
    /// Who has messages here, waiting or under way. Their plain ones must not overtake those.
    origins: HashSet<Option<ConnectionId>>,
    /// The queues have all of this node's messages before this offset of the channel's history.
    collected: watch::Sender<u64>,
}

/// One batch's messages on one channel.
struct Job {
    messages: Vec<Message>,
    outcome: oneshot::Sender<Result<(), Refusal>>,
}

impl Keeping {
    pub fn new(cluster: &Arc<Cluster>, broker: &Arc<Broker>) -> Arc<Self> {
        let (lanes, bytes) = Default::default();
        let keeping =
            Arc::new(Self { cluster: cluster.clone(), broker: broker.clone(), lanes, bytes });
        let own = keeping.clone();
        cluster.calls.answer(TOPIC, move |_, (name, offset): (String, u64)| {
            let watch =
                |channel: Channel| Some(own.lanes.lock().get(&channel)?.collected.subscribe());
            let collected = Channel::literal(&name).ok().and_then(watch);
            async move {
                if let Some(mut collected) = collected {
                    _ = collected.wait_for(|collected| *collected >= offset).await;
                }
                Ok(())
            }
        });
        keeping
    }

    pub fn admit(&self, message: &Message) -> Result<(), Refusal> {
        if self.is_kept(message) {
            self.check()?;
            self.broker.admit_retained(message)?;
            self.cluster.history.admit(&message.channel)?;
        }
        Ok(())
    }

    /// Takes out the messages that are kept, and those that must stay in order with them.
    pub fn take(self: &Arc<Self>, messages: &mut Vec<Message>) -> Vec<Receipt> {
        let kept = messages.iter().filter(|message| self.is_kept(message));
        let kept: HashSet<_> = kept.map(|message| message.channel.clone()).collect();
        if kept.is_empty() && self.bytes.load(SeqCst) == 0 {
            return Vec::new();
        }
        if !kept.is_empty()
            && let Err(refusal) = self.check()
        {
            messages.retain_mut(|message| !self.is_kept(message) || make_plain(message));
            return vec![std::future::ready(Err(refusal)).boxed()];
        }

        let mut lanes = self.lanes.lock();
        let joins_lane = |message: &mut Message| {
            let (channel, extras) = (&message.channel, message.extras());
            let is_held_up = kept.contains(channel)
                || lanes.get(channel).is_some_and(|lane| lane.origins.contains(&message.origin));
            is_held_up && (self.is_kept(message) || !extras.notice && extras.state.is_none())
        };
        let mut jobs = IndexMap::<_, Vec<_>, RandomState>::default();
        for message in messages.extract_if(.., joins_lane) {
            self.bytes.fetch_add(message.size(), SeqCst);
            jobs.entry(message.channel.clone()).or_default().push(message);
        }
        let queue = |(channel, messages): (Channel, Vec<Message>)| {
            let lane = lanes.entry(channel.clone()).or_insert_with(|| {
                self.cluster.nats.spawn(self.clone().run(channel));
                Lane::default()
            });
            let (outcome, told) = oneshot::channel();
            lane.origins.extend(messages.iter().map(|message| message.origin));
            lane.waiting.push(Job { messages, outcome });
            told.map(|told| told.unwrap_or_else(|error| Err(unavailable(error)))).boxed()
        };
        jobs.into_iter().map(queue).collect()
    }

    /// Resolves when the lanes are empty.
    pub async fn drained(&self) {
        while self.bytes.load(SeqCst) > 0 {
            tokio::time::sleep(std::time::Duration::from_millis(10)).await;
        }
    }

    fn is_kept(&self, message: &Message) -> bool {
        is_retained(message) || self.broker.history.records(message)
    }

    fn check(&self) -> Result<(), Refusal> {
        if self.bytes.load(SeqCst) > MAX_WAITING_BYTES {
            return Err(unavailable("too much waits for JetStream"));
        }
        self.cluster.check()
    }

    async fn run(self: Arc<Self>, channel: Channel) {
        let mut jobs = self.next_jobs(&channel);
        while !jobs.is_empty() {
            let (messages, outcomes): (Vec<_>, Vec<_>) =
                jobs.into_iter().map(|job| (job.messages, job.outcome)).unzip();
            let messages: Vec<_> = messages.into_iter().flatten().collect();
            let bytes = messages.iter().map(Message::size).sum();
            let outcome = self.step(&channel, messages).await;
            if let Err(cause) = &outcome {
                tracing::warn!(%cause, ?channel, "cannot keep a channel's messages");
            }
            // First, so that a publisher who is told finds the lane clear.
            jobs = self.next_jobs(&channel);
            self.bytes.fetch_sub(bytes, SeqCst);
            outcomes.into_iter().for_each(|told| drop(told.send(outcome.clone())));
        }
    }

    /// If there are none, the lane ends.
    fn next_jobs(&self, channel: &Channel) -> Vec<Job> {
        let mut lanes = self.lanes.lock();
        let Some(lane) = lanes.get_mut(channel) else { return Vec::new() };
        let jobs = std::mem::take(&mut lane.waiting);
        lane.origins = jobs.iter().flat_map(|job| &job.messages).map(|it| it.origin).collect();
        if jobs.is_empty() {
            lanes.remove(channel);
        }
        jobs
    }

    async fn step(&self, channel: &Channel, mut messages: Vec<Message>) -> Result<(), Refusal> {
        let Cluster { history, retained, relay, queues, .. } = &*self.cluster;
        let mut offsets = None;
        let (stored, outcome) = if let Some(channel) = history.channel(channel) {
            let appended = channel.append(&mut messages).await;
            let stored = messages.partition_point(|message| message.extras().position.is_some());
            let first = messages.first().and_then(|message| message.extras().position);
            offsets = first.map(|first| first.offset..first.offset + stored as u64);
            let values = messages[..stored].iter().filter(|message| is_retained(message));
            let (_, kept) = retained.store(&values.cloned().collect::<Vec<_>>()).await;
            (stored, appended.and(kept))
        } else {
            relay.settle(channel).await;
            let end = messages.iter().rposition(is_retained).map_or(0, |last| last + 1);
            retained.store(&messages[..end]).await
        };

        if let Some(offsets) = &offsets {
            self.await_turn_at_queues(channel, offsets.start).await;
        }
        let mut rest = messages.split_off(stored);
        rest.retain_mut(|message| !self.is_kept(message) || make_plain(message));
        let mut receipts = Vec::from_iter(queues.collect(&messages));
        receipts.extend(self.cluster.pass_on(&rest));
        drop(self.broker.deliver_here(&mut rest));
        futures_util::future::try_join_all(receipts).await?;
        if let Some(offsets) = offsets {
            self.note_collected(channel, offsets.end);
        }
        outcome
    }

    /// Each node stores the queues' copies of its own messages, so those with earlier offsets go first.
    async fn await_turn_at_queues(&self, channel: &Channel, offset: u64) {
        self.note_collected(channel, offset);
        if self.cluster.queues.collects(channel) {
            self.cluster.calls.ask_others::<()>(TOPIC, &(channel.as_str(), offset)).await;
        }
    }

    fn note_collected(&self, channel: &Channel, offset: u64) {
        if let Some(lane) = self.lanes.lock().get(channel) {
            lane.collected.send_replace(offset);
        }
    }
}

/// Whether a message that cannot be kept goes on all the same, as one does whose publisher, such as
/// a feed, expects no answer.
fn make_plain(message: &mut Message) -> bool {
    message.retain = false;
    message.extras_mut().keep_all = false;
    message.set_position(None);
    message.qos == Qos::AtMostOnce
}
