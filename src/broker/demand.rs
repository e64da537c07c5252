//! Who wants which channel of a source, so that a feed fetches only what is listened to.

use std::sync::Arc;

use dashmap::DashMap;
use foldhash::{HashMap, fast::RandomState};
use parking_lot::Mutex;
use wirehub_protocols::{Channel, Pattern, Refusal};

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

    /// Someone has subscribed with a wildcard under this source's name.
    fn watch(&self) {}

    /// One of those has gone.
    fn unwatch(&self) {}
}

#[derive(Default)]
pub struct Demand {
    sources: DashMap<Box<str>, Arc<Ledger>, RandomState>,
}

struct Ledger {
    source: Arc<dyn Source>,
    subscribers: Mutex<HashMap<Channel, usize>>,
}

/// One subscriber's claim on a source's channel, until it is dropped.
pub struct Want {
    ledger: Arc<Ledger>,
    /// `None` for a wildcard.
    channel: Option<Channel>,
}

impl Demand {
    pub fn add_source(&self, name: &str, source: Arc<dyn Source>) {
        self.sources
            .insert(name.into(), Arc::new(Ledger { source, subscribers: Mutex::default() }));
    }

    pub fn resolve(&self, channel: &Channel) -> Result<Channel, Refusal> {
        match self.ledger(channel.as_str()) {
            Some(ledger) => ledger.source.resolve(channel),
            None => Ok(channel.clone()),
        }
    }

    pub fn want(&self, pattern: &Pattern) -> Result<Option<Want>, Refusal> {
        let Some(ledger) = self.ledger(&pattern.spelled_segments().join(".")) else {
            return Ok(None);
        };
        let Pattern::Exact(channel) = pattern else {
            ledger.source.watch();
            return Ok(Some(Want { ledger, channel: None }));
        };
        let mut subscribers = ledger.subscribers.lock();
        if !subscribers.contains_key(channel) {
            ledger.source.open(channel)?;
        }
        *subscribers.entry(channel.clone()).or_default() += 1;
        drop(subscribers);
        Ok(Some(Want { ledger, channel: Some(channel.clone()) }))
    }

    /// A source is named by one segment or by two, such as `FEED.account`. The longer name wins.
    fn ledger(&self, name: &str) -> Option<Arc<Ledger>> {
        let leading =
            |dots| name.match_indices('.').nth(dots).map_or(name, |(end, _)| &name[..end]);
        let source = self.sources.get(leading(1)).or_else(|| self.sources.get(leading(0)));
        source.map(|ledger| ledger.clone())
    }
}

impl Broker {
    /// Whether a connection that has the wants `held` may have one for `pattern` too.
    pub fn admit_want<'a>(
        &self,
        pattern: &Pattern,
        held: impl Iterator<Item = &'a Want>,
    ) -> Result<(), Refusal> {
        let Pattern::Exact(channel) = pattern else { return Ok(()) };
        let Some(ledger) = self.demand.ledger(channel.as_str()) else { return Ok(()) };
        let Some(limit) = ledger.source.channels_a_client() else { return Ok(()) };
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
        let Some(channel) = &self.channel else { return self.ledger.source.unwatch() };
        let mut subscribers = self.ledger.subscribers.lock();
        match subscribers.get_mut(channel) {
            Some(count) if *count > 1 => *count -= 1,
            _ => {
                subscribers.remove(channel);
                self.ledger.source.close(channel);
            }
        }
    }
}
