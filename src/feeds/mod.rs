//! Feeds: market data from outside the hub, as channels.
//!
//! Subscribers make [`demand`]. A feed's one task meets it from a venue's socket ([`live`], kept
//! up by the supervisor), from a capture ([`replay`]) or out of thin air ([`demo`]). What is
//! particular to an exchange is a [`venue::Venue`], which does no I/O.

mod account;
mod binance;
mod calls;
mod demand;
mod demo;
mod intake;
mod live;
mod replay;
mod trade;
mod venue;

use std::sync::Arc;

use anyhow::Context;
use wirehub_protocols::{Channel, Refusal};

use self::{
    demand::Demand,
    intake::Intake,
    live::Live,
    replay::Replay,
    venue::{Route, Venue},
};
use crate::{
    broker::{Broker, Source},
    config::feeds::{FeedConfig, Origin, VenueKind},
    core::Core,
    upstream::{
        status::{self, Status},
        supervisor,
    },
};

/// Gives each feed its channels, and a task that waits for their subscribers.
pub fn start(core: &Arc<Core>) -> anyhow::Result<()> {
    for_each_feed(&core.config.feeds, |config| start_feed(config, &core.broker))?;
    for_each_feed(&core.config.feeds, |config| calls::start(core, config))
}

/// Finds what only a look at the disk can tell: a capture that is missing or has a bad line.
pub fn check(configs: &[FeedConfig]) -> anyhow::Result<()> {
    for_each_feed(configs, calls::check)?;
    for_each_feed(configs, |config| match &config.origin {
        Origin::Replay(_, playback) => replay::check(&playback.path),
        Origin::Demo | Origin::Live(..) => Ok(()),
    })
}

/// What a feed makes of `channel`, which is spelled without the feed's name.
pub(crate) fn route(origin: &Origin, channel: &str) -> Result<Route, String> {
    match origin {
        _ if channel == status::CHANNEL => Ok(Route { channel: channel.to_owned(), stream: None }),
        Origin::Demo => demo::route(channel),
        Origin::Live(kind, _) | Origin::Replay(kind, _) => venue(*kind).route(channel),
    }
}

fn venue(kind: VenueKind) -> &'static dyn Venue {
    match kind {
        _ => &binance::Spot,
    }
}

fn for_each_feed(
    configs: &[FeedConfig],
    act: impl Fn(&FeedConfig) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    configs
        .iter()
        .try_for_each(|config| act(config).with_context(|| format!("feed `{}`", config.name)))
}

fn start_feed(config: &FeedConfig, broker: &Arc<Broker>) -> anyhow::Result<()> {
    let FeedConfig { name, origin, pin } = config;
    let max_streams = match origin {
        Origin::Live(kind, _) => venue(*kind).limits().streams,
        Origin::Demo | Origin::Replay(..) => usize::MAX,
    };
    let (demand, wanted) = Demand::new(max_streams);
    let feed = Arc::new(Feed { name: name.clone(), origin: origin.clone(), demand });
    for channel in pin {
        feed.open(&Channel::parse(&format!("{name}.{channel}"))?)
            .with_context(|| format!("cannot pin {channel:?}"))?;
    }

    let status = Status::new(name, broker.clone())?;
    let intake = |kind: &VenueKind| Intake::new(venue(*kind).decoder(name), broker.clone());
    match origin {
        Origin::Demo => tokio::spawn(demo::start(name, wanted, broker.clone(), status)?),
        Origin::Live(kind, network) => {
            let link = Live::new(venue(*kind), (**network).clone(), wanted, intake(kind));
            tokio::spawn(supervisor::supervise(link, status))
        }
        Origin::Replay(kind, playback) => {
            tokio::spawn(Replay::new(playback.clone(), wanted, intake(kind), status)?.run())
        }
    };
    broker.add_source(name, feed);
    Ok(())
}

/// A feed, as the broker sees it.
struct Feed {
    name: String,
    origin: Origin,
    demand: Demand,
}

impl Feed {
    fn route(&self, channel: &Channel) -> Result<Route, Refusal> {
        let (_, within_feed) = channel.as_str().split_once('.').unwrap_or_default();
        route(&self.origin, within_feed).map_err(|cause| {
            Refusal::Invalid(format!("the feed `{}` has no such channel: {cause}", self.name))
        })
    }
}

impl Source for Feed {
    fn resolve(&self, channel: &Channel) -> Result<Channel, Refusal> {
        Ok(Channel::literal(&format!("{}.{}", self.name, self.route(channel)?.channel))?)
    }

    fn open(&self, channel: &Channel) -> Result<(), Refusal> {
        self.route(channel)?.stream.map_or(Ok(()), |stream| self.demand.add(stream))
    }

    fn close(&self, channel: &Channel) {
        if let Ok(Route { stream: Some(stream), .. }) = self.route(channel) {
            self.demand.remove(&stream);
        }
    }

    fn watch(&self) {
        self.demand.add_wildcard();
    }

    fn unwatch(&self) {
        self.demand.remove_wildcard();
    }
}
