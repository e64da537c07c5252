//! Feeds: market data from outside the hub, as channels.
//!
//! Subscribers make [`demand`]. A feed meets it from a venue's sockets ([`live`]), from a capture
//! ([`replay`]) or out of thin air ([`demo`]). What is particular to an exchange is a
//! [`venue::Venue`], whose decoder tells the feed's [`market`] what happened. Neither does I/O.

mod account;
mod calls;
mod capture;
mod demand;
mod demo;
mod intake;
mod live;
mod market;
mod recording;
mod replay;
mod screens;
mod source;
mod tender;
mod topic;
mod venue;
mod venues;

use std::sync::Arc;

use anyhow::Context;
use wirehub_protocols::Channel;

use self::{
    capture::Recorder, intake::Intake, live::Live, market::Market, replay::Replay, source::Feed,
    tender::Tender,
};
pub(crate) use self::{recording::Recording, source::route};
use crate::{
    broker::Source,
    config::feeds::{FeedConfig, Origin},
    core::Core,
    upstream::status::Status,
};

/// Gives each feed its channels, and a task that waits for their subscribers.
pub fn start(core: &Arc<Core>) -> anyhow::Result<()> {
    for_each_feed(&core.config.feeds, |config| start_feed(core, config, None).map(drop))?;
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

fn for_each_feed(
    configs: &[FeedConfig],
    act: impl Fn(&FeedConfig) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    configs
        .iter()
        .try_for_each(|config| act(config).with_context(|| format!("feed `{}`", config.name)))
}

fn start_feed(
    core: &Arc<Core>,
    config: &FeedConfig,
    recorder: Option<Recorder>,
) -> anyhow::Result<Intake> {
    let FeedConfig { name, origin, pin } = config;
    let (feed, wanted) = Feed::new(name, origin);
    let status = Status::on_demand(name, core.broker.clone(), feed.is_followed.subscribe())?;
    for channel in pin {
        feed.open(&Channel::parse(&format!("{name}.{channel}"))?)
            .with_context(|| format!("cannot pin {channel:?}"))?;
    }

    let keeps_all = !matches!(origin, Origin::Live(..));
    let intake = Intake::new(core.clone(), Market::new(name, keeps_all), recorder);
    let tender = Tender::new(wanted.clone(), intake.clone());
    match origin {
        Origin::Live(kind, network) => {
            let live = Live::new(name, venues::of(*kind), (**network).clone(), intake.clone());
            tokio::spawn(live.run(tender, status));
        }
        Origin::Replay(kind, playback) => {
            let venue = venues::of(*kind);
            tokio::spawn(
                Replay::new(venue, playback.clone(), wanted, intake.clone(), status)?.run(),
            );
            tokio::spawn(tender.run());
        }
        Origin::Demo => {
            tokio::spawn(demo::start(wanted, intake.clone(), status));
            tokio::spawn(tender.run());
        }
    }

    let feed = Arc::new(feed);
    core.broker.add_source(name, feed.clone());
    core.tables.add_catalog(Box::new(move |name| feed.table(name)));
    Ok(intake)
}
