//! Who wants which channel of a source, so that a feed fetches only what is listened to.

mod ledger;
mod states;

use std::sync::{Arc, OnceLock};

use dashmap::DashMap;
use foldhash::fast::RandomState;
use wirehub_protocols::{Channel, Pattern, Refusal, tables::Table};

use self::ledger::{Ledger, Place};
pub use self::states::whole_messages;
use super::Broker;

/// Something that publishes the channels under one name, on demand. Its methods must not block or
/// call the broker.
pub trait Source: Send + Sync {
    /// The one spelling under which the source publishes `channel`, or why there is no such channel.
    fn resolve(&self, channel: &Channel) -> Result<Channel, Refusal>;

    /// The first subscriber of a resolved channel has come, and already hears it.
    fn open(&self, channel: &Channel) -> Result<(), Refusal>;

    /// The last subscriber has gone.
    fn close(&self, channel: &Channel);

    /// How many of the source's channels one connection may have open.
    fn channels_a_client(&self) -> Option<usize> {
        None
    }

    /// The table that a Dataset client means by `name`.
    fn table(&self, _name: &str) -> Option<Arc<Table>> {
        None
    }

    /// The first subscriber with a wildcard under this source's name has come.
    fn watch(&self) {}

    /// The last of those has gone.
    fn unwatch(&self) {}
}

/// Hears that this node has begun or ceased to want a channel of the named source; `None` stands for
/// its wildcards. It must not block or call the broker.
pub type Herald = Box<dyn Fn(&str, Option<&Channel>, bool) + Send + Sync>;

#[derive(Default)]
pub struct Demand {
    /// A ledger outlasts its source, so that the next one of that name finds its subscribers.
    ledgers: DashMap<Box<str>, Arc<Ledger>, RandomState>,
    herald: Arc<OnceLock<Herald>>,
}

/// One subscriber's claim on a source's channel, until it is dropped.
pub struct Want {
    ledger: Arc<Ledger>,
    /// `None` for a wildcard.
    channel: Option<Channel>,
    place: Place,
}

impl Demand {
    pub fn resolve(&self, channel: &Channel) -> Result<Channel, Refusal> {
        match self.source(channel.as_str()) {
            Some(source) => source.resolve(channel),
            None => Ok(channel.clone()),
        }
    }

    pub fn want(&self, pattern: &Pattern) -> Result<Option<Want>, Refusal> {
        let Some(ledger) = self.find_for(pattern) else { return Ok(None) };
        let channel = match pattern {
            Pattern::Exact(channel) => Some(channel.clone()),
            Pattern::Wild(_) => None,
        };
        ledger.add(&channel)?;
        Ok(Some(Want { ledger, channel, place: Place::Here }))
    }

    fn source(&self, channel: &str) -> Option<Arc<dyn Source>> {
        self.find(channel)?.source()
    }

    fn find_for(&self, pattern: &Pattern) -> Option<Arc<Ledger>> {
        match pattern {
            Pattern::Exact(channel) => self.find(channel.as_str()),
            Pattern::Wild(_) => self.find(&pattern.spelled_segments().join(".")),
        }
    }

    /// A source is named by one segment or by two, such as `FEED.account`. The longer name wins.
    fn find(&self, name: &str) -> Option<Arc<Ledger>> {
        let named = |dots| {
            let leading = name.match_indices('.').nth(dots).map_or(name, |(end, _)| &name[..end]);
            self.ledgers.get(leading).map(|ledger| ledger.clone())
        };
        let (long, short) = (named(1), named(0)?);
        // Between two sources of a name, subscribers go where those before them went.
        let is_in_use = |long: &Arc<Ledger>| long.source().is_some() || short.source().is_none();
        long.filter(is_in_use).or(Some(short))
    }

    fn ledger(&self, name: &str) -> Arc<Ledger> {
        let new = || Arc::new(Ledger::new(name, self.herald.clone()));
        self.ledgers.entry(name.into()).or_insert_with(new).clone()
    }
}

impl Broker {
    /// Lets `source` answer for the channels under `name`, in place of any before it, and opens what
    /// is wanted there. Returns the channels that it refuses, whose subscribers stay and wait.
    pub fn set_source(
        &self,
        name: &str,
        source: Option<Arc<dyn Source>>,
    ) -> Vec<(Channel, Refusal)> {
        self.demand.ledger(name).set_source(source)
    }

    /// Whether `pattern` is under the name of a source.
    pub fn has_source(&self, pattern: &Pattern) -> bool {
        self.demand.find_for(pattern).is_some_and(|ledger| ledger.source().is_some())
    }

    /// See [`Source::table`].
    pub fn source_table(&self, name: &str) -> Option<Arc<Table>> {
        self.demand.source(name)?.table(name)
    }

    /// Only the first counts, and it must come before any want.
    pub fn set_herald(&self, herald: Herald) {
        _ = self.demand.herald.set(herald);
    }

    /// What another node's [`Herald`] has told.
    pub fn want_for_peer(&self, source: &str, channel: Option<Channel>) -> Want {
        let ledger = self.demand.ledger(source);
        ledger.add_for_peer(&channel);
        Want { ledger, channel, place: Place::Elsewhere }
    }

    /// Whether a connection that has the wants `held` may have one for `pattern` too.
    pub fn admit_want<'a>(
        &self,
        pattern: &Pattern,
        held: impl Iterator<Item = &'a Want>,
    ) -> Result<(), Refusal> {
        let Pattern::Exact(channel) = pattern else { return Ok(()) };
        let Some(ledger) = self.demand.find(channel.as_str()) else { return Ok(()) };
        let Some(limit) = ledger.source().and_then(|source| source.channels_a_client()) else {
            return Ok(());
        };
        let ours = held.filter(|want| Arc::ptr_eq(&want.ledger, &ledger));
        if ours.filter_map(|want| want.channel.as_ref()).filter(|it| *it != channel).count() < limit
        {
            return Ok(());
        }
        Err(Refusal::OverLimit(format!(
            "a connection may have at most {limit} channels of this feed"
        )))
    }
}

impl Drop for Want {
    fn drop(&mut self) {
        self.ledger.remove(&self.channel, self.place);
    }
}
