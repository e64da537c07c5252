//! `FEED.account.…`: a venue's private events, each under the venue's own name for it.
//!
//! They have a connection of their own, a [`session`], so that no key ever passes where market
//! data is recorded. What is particular to a venue is a [`Dialect`].

mod binance;
mod bitmex;
mod bittrex;
pub(super) mod cexio;
#[cfg(any(test, fuzzing))]
pub(super) mod fuzzing;
mod session;

use std::sync::Arc;

use wirehub_protocols::{Channel, Refusal};

use self::session::{Dialect, Handle, Session};
use super::calls::keys::Keys;
use crate::{
    broker::Source,
    config::feeds::{Network, VenueKind},
    core::Core,
    upstream::{plan::Plan, status},
};

/// A feed whose private channels are about to be offered.
pub struct Account<'a> {
    pub plan: &'a mut Plan,
    pub core: &'a Core,
    pub feed: &'a str,
    pub venue: VenueKind,
    pub network: &'a Network,
    pub keys: Option<Arc<Keys>>,
}

struct Channels {
    /// `FEED.account`.
    name: String,
    events: &'static [&'static str],
    /// `None` without keys.
    session: Option<Handle>,
}

impl Account<'_> {
    /// Subscribers may name one of `events`. A wildcard hears any that the venue adds too.
    fn offer<D: Dialect>(
        &mut self,
        events: &'static [&'static str],
        dialect: impl FnOnce(Arc<Keys>) -> D,
    ) -> anyhow::Result<Option<Handle>> {
        let name = format!("{}.account", self.feed);
        let dialect = self.keys.clone().map(dialect);
        let session = dialect.map(|dialect| Session::start(self, &name, dialect)).transpose()?;
        let channels = Channels { name: name.clone(), events, session: session.clone() };
        self.plan.sources.push((name, Arc::new(channels)));
        Ok(session)
    }
}

impl Channels {
    fn count(&self, change: isize) {
        self.session.iter().for_each(|session| session.count_users(change));
    }
}

impl Source for Channels {
    fn resolve(&self, channel: &Channel) -> Result<Channel, Refusal> {
        let Self { name, events, session } = self;
        if session.is_none() {
            return Err(Refusal::Invalid(format!("`{name}` needs the feed's `api_key`")));
        }
        let wanted = channel.as_str().get(name.len() + 1..).unwrap_or_default();
        let mut known = events.iter().chain(&[status::CHANNEL]);
        let event = known.find(|event| event.eq_ignore_ascii_case(wanted)).ok_or_else(|| {
            Refusal::Invalid(format!("`{name}` has `status` and {events:?}, but not {wanted:?}"))
        })?;
        Ok(Channel::literal(&format!("{name}.{event}"))?)
    }

    fn open(&self, _: &Channel) -> Result<(), Refusal> {
        self.count(1);
        Ok(())
    }

    fn close(&self, _: &Channel) {
        self.count(-1);
    }

    fn watch(&self) {
        self.count(1);
    }

    fn unwatch(&self) {
        self.count(-1);
    }
}
