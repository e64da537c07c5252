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
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod intake;
mod live;
mod market;
mod recording;
mod replay;
mod replica;
mod screens;
mod source;
mod stale;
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
pub(crate) use self::{
    recording::Recording,
    replica::{Fit, Replica},
    source::route,
    stale::stale_notices,
};
use crate::{
    broker::Source,
    config::feeds::{FeedConfig, Origin, VenueKind},
    core::Core,
    upstream::{plan::Plan, status::Status},
};

/// A feed's channels and calls, and the tasks that wait for their users.
pub(crate) fn plan(core: &Arc<Core>, config: &FeedConfig) -> anyhow::Result<Plan> {
    let (mut plan, _) = plan_market(core, config, None)?;
    calls::offer(&mut plan, core, config)?;
    Ok(plan)
}

/// What a feed's rate budgets are shared by, if it has any.
pub(crate) fn budget_name(config: &FeedConfig) -> Option<&'static str> {
    let Origin::Live(kind, _) = config.origin else { return None };
    Some(if kind == VenueKind::BinanceCoinm { VenueKind::BinanceUsdm } else { kind }.name())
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

fn plan_market(
    core: &Arc<Core>,
    config: &FeedConfig,
    recorder: Option<Recorder>,
) -> anyhow::Result<(Plan, Intake)> {
    let FeedConfig { name, origin, pin } = config;
    let (feed, wanted) = Feed::new(name, origin);
    let status = Status::on_demand(name, core.broker.clone())?;
    let mut plan = Plan::new(status.clone());
    let tasks = &plan.tasks;
    tasks.spawn(status.clone().follow(feed.is_followed.subscribe()));
    for channel in pin {
        feed.open(&Channel::parse(&format!("{name}.{channel}"))?)
            .with_context(|| format!("cannot pin {channel:?}"))?;
    }

    let keeps_all = !matches!(origin, Origin::Live(..));
    let intake = Intake::new(core.clone(), Market::new(name, keeps_all), recorder);
    let tender = Tender::new(wanted.clone(), intake.clone());
    match origin {
        Origin::Live(kind, network) => {
            let live = Live::new(
                name,
                venues::of(*kind),
                (**network).clone(),
                intake.clone(),
                tasks.clone(),
            );
            tasks.spawn(live.run(tender, status));
        }
        Origin::Replay(kind, playback) => {
            let venue = venues::of(*kind);
            tasks
                .spawn(Replay::new(venue, playback.clone(), wanted, intake.clone(), status)?.run());
            tasks.spawn(tender.run());
        }
        Origin::Demo => {
            tasks.spawn(demo::start(wanted, intake.clone(), status));
            tasks.spawn(tender.run());
        }
    }

    plan.sources.push((name.clone(), Arc::new(feed)));
    Ok((plan, intake))
}
