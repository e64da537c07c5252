//! History in JetStream: for each channel a chain of runs, each of which names its first offset.
//!
//! No node holds any of it. NATS passes each new run to the nodes that have a subscriber, in order.

mod backlog;
mod census;
mod cursor;
mod follower;
mod import;
pub(super) mod run;
mod seek;
mod writer;

use std::sync::Arc;

use async_nats::jetstream::stream::Republish;
pub use cursor::{Cursor, Opening};
use follower::Follower;
use futures_util::{FutureExt, StreamExt, TryStreamExt, future::join_all, stream};
use run::Run;
use wirehub_protocols::{Channel, Message, Pattern, Position, Refusal};

use self::{census::Usage, writer::Tails};
use super::{
    Nats,
    chain::{self, Chain, Link},
    claims::Claims,
    log::{Log, Shape},
    relay::{Relay, Stored},
    subject,
};
use crate::{
    broker::{Broker, Receipt},
    config::{Config, channels::Policy},
};

/// How many channels are looked at together.
const AT_ONCE: usize = 8;

pub struct History {
    broker: Arc<Broker>,
    /// Only those that some rule needs.
    shelves: Vec<Arc<Shelf>>,
}

/// One stream: that of the durable channels, or that of the others.
struct Shelf {
    is_durable: bool,
    /// Those of its rules.
    patterns: Vec<Pattern>,
    nats: Arc<Nats>,
    broker: Arc<Broker>,
    chain: Arc<Chain>,
    follower: Follower,
    tails: Tails,
    usage: Arc<Usage>,
}

/// The history of one channel.
#[derive(Clone)]
pub struct ChannelHistory {
    shelf: Arc<Shelf>,
    channel: Channel,
    key: String,
    policy: Policy,
}

impl History {
    pub(super) fn start(
        config: &Config,
        nats: &Arc<Nats>,
        claims: &Arc<Claims>,
        relay: &Relay,
        broker: &Arc<Broker>,
    ) -> Arc<Self> {
        let shelves = [("history", true), ("recent", false)].map(|(kind, is_durable)| {
            let patterns = broker.history.patterns(is_durable);
            if patterns.is_empty() {
                return None;
            }
            let shape = Shape { kind, is_in_memory: !is_durable, ..Shape::default() };
            let republish = Republish {
                source: nats.subject(format_args!("{kind}.{}>", chain::LINKS)),
                destination: relay.subject(">"),
                headers_only: false,
            };
            let max_bytes = if is_durable { -1 } else { config.limits.history_bytes.get() as i64 };
            let log = Log::new(nats, shape).adjusted(move |stream| {
                (stream.republish, stream.max_bytes) = (Some(republish.clone()), max_bytes);
            });
            let shelf = Arc::new(Shelf {
                is_durable,
                patterns,
                nats: nats.clone(),
                broker: broker.clone(),
                chain: Chain::start(nats, log),
                follower: Follower::default(),
                tails: Tails::default(),
                usage: Arc::new(Usage::new(config)),
            });
            claims.observe(kind, shelf.usage.clone());
            nats.spawn(shelf.clone().watch());
            tokio::spawn(shelf.clone().take_censuses(claims.clone(), kind));
            Some(shelf)
        });
        let shelves = shelves.into_iter().flatten().collect();
        let history = Arc::new(Self { broker: broker.clone(), shelves });
        relay.pass_stored_to(history.clone());
        history
    }

    /// `None` if no rule gives `channel` history.
    pub fn channel(&self, channel: &Channel) -> Option<ChannelHistory> {
        let policy = self.broker.history.policy(channel)?;
        Some(self.shelf(&policy)?.channel(channel, policy))
    }

    /// Reads what is kept after `since`, or all of it. `None` if no rule gives `channel` history.
    pub fn cursor(&self, channel: &Channel, since: Option<Position>) -> Option<Cursor> {
        Some(Cursor::new(self.channel(channel)?, since))
    }

    /// The position of the last message on `channel`, if it has had one in history.
    pub async fn latest(&self, channel: &Channel) -> Result<Option<Position>, Refusal> {
        let Some(channel) = self.channel(channel) else { return Ok(None) };
        Ok(channel.last().await?.map(|run| run.reached()))
    }

    /// The durable channels that have had a message.
    pub async fn durable_channels(&self) -> Result<Vec<Channel>, Refusal> {
        let Some(shelf) = self.shelves.iter().find(|shelf| shelf.is_durable) else {
            return Ok(Vec::new());
        };
        let last = |key: String| async move { shelf.last(&key).await };
        let runs = stream::iter(shelf.chain.keys(">").await?).map(last).buffered(AT_ONCE);
        let channels: Vec<_> = runs.map_ok(|run| Some(run?.head.channel)).try_collect().await?;
        Ok(channels.into_iter().flatten().filter(|it| self.broker.history.is_durable(it)).collect())
    }

    pub(super) fn admit(&self, channel: &Channel) -> Result<(), Refusal> {
        let policy = self.broker.history.policy(channel).filter(|policy| policy.is_durable);
        policy.map_or(Ok(()), |policy| {
            self.shelf(&policy).map_or(Ok(()), |it| it.usage.admit(&policy))
        })
    }

    /// Keeps values that the mirror has brought, and that history delivers.
    pub(super) fn retain(&self, mut values: Vec<Message>, kept_at: u64) {
        match values.first().and_then(|value| self.channel(&value.channel)) {
            Some(channel) => channel.retain(values, kept_at),
            None => drop(self.broker.deliver_apart(&mut values, &[], Some(kept_at))),
        }
    }

    pub(super) fn listen(&self, pattern: &Pattern) {
        self.shelves_under(pattern).for_each(|shelf| shelf.follower.listeners.add(pattern));
    }

    pub(super) fn unlisten(&self, pattern: &Pattern) {
        self.shelves_under(pattern).for_each(|shelf| shelf.follower.listeners.remove(pattern));
    }

    /// Resolves when it is known from where each pattern is owed its messages, unless it is already.
    pub(super) fn listening(&self) -> Option<Receipt> {
        let waits = self.shelves.iter().filter_map(|shelf| shelf.follower.listeners.placed());
        let waits: Vec<_> = waits.collect();
        (!waits.is_empty()).then(|| join_all(waits).map(|_| Ok(())).boxed())
    }

    fn shelf(&self, policy: &Policy) -> Option<&Arc<Shelf>> {
        self.shelves.iter().find(|shelf| shelf.is_durable == policy.is_durable)
    }

    fn shelves_under(&self, pattern: &Pattern) -> impl Iterator<Item = &Arc<Shelf>> {
        let overlaps = |rule: &Pattern| match pattern {
            Pattern::Exact(channel) => rule.matches(channel),
            Pattern::Wild(_) => rule.intersect(pattern).is_some(),
        };
        self.shelves.iter().filter(move |shelf| shelf.patterns.iter().any(overlaps))
    }
}

impl Stored for History {
    fn hear(&self, copies: &[async_nats::Message]) {
        for shelf in &self.shelves {
            let mut records: Vec<_> =
                copies.iter().filter_map(|copy| shelf.chain.log.record_in(copy)).collect();
            records.sort_by_key(|record| record.sequence);
            for record in &records {
                match Link::of(record).and_then(Run::of) {
                    Ok(run) => shelf.hear(&run),
                    Err(error) => tracing::error!(%error, "cannot read a run of history"),
                }
            }
        }
    }
}

impl Shelf {
    fn channel(self: &Arc<Self>, channel: &Channel, policy: Policy) -> ChannelHistory {
        let key = subject::of_channel(channel);
        ChannelHistory { shelf: self.clone(), channel: channel.clone(), key, policy }
    }

    /// A slip in the configuration must not cost acknowledged messages, so those of a channel that
    /// no rule puts here stay until they are old.
    fn found(self: &Arc<Self>, channel: &Channel) -> ChannelHistory {
        let policy =
            self.broker.history.policy(channel).filter(|it| it.is_durable == self.is_durable);
        self.channel(channel, policy.unwrap_or(Policy::AGEING_ONLY))
    }

    async fn last(&self, key: &str) -> Result<Option<Run>, Refusal> {
        self.chain.last(key).await?.map(Run::of).transpose()
    }

    async fn next(&self, key: &str, from: u64) -> Result<Option<Run>, Refusal> {
        self.chain.next(key, from).await?.map(Run::of).transpose()
    }
}

impl ChannelHistory {
    async fn last(&self) -> Result<Option<Run>, Refusal> {
        self.shelf.last(&self.key).await
    }
}
