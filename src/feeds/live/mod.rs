//! A venue over the network.
//!
//! One task spreads the wanted streams over [`shards`] and sees to the books' [`snapshots`] and
//! [`audits`]. Each shard has a task of its own, in which the supervisor keeps up a [`connection`].

mod audits;
mod connection;
mod overlap;
mod pacer;
mod session;
mod shards;
mod snapshots;
mod streams;

use std::sync::Arc;

use self::{audits::Audits, shards::Shards, snapshots::Snapshots};
use super::{
    calls::{self, keys::Keys},
    intake::Intake,
    tender::Tender,
    venue::Venue,
};
use crate::{
    config::feeds::Network,
    upstream::{
        breaker::Breaker,
        pace::Pace,
        rest::{Pool, Request, Rest},
        status::{State, Status},
        tasks::Tasks,
    },
};

/// What a feed's connections share.
pub struct Live {
    name: String,
    venue: &'static dyn Venue,
    network: Network,
    intake: Intake,
    tasks: Tasks,
    rest: Rest,
    breaker: Breaker,
    pace: Pace,
    quota: Option<Pool>,
    keys: Option<Keys>,
}

impl Live {
    pub fn new(
        name: &str,
        venue: &'static dyn Venue,
        network: Network,
        intake: Intake,
        tasks: Tasks,
    ) -> Self {
        let (core, rules) = (&intake.core, venue.rules());
        Self {
            name: name.to_owned(),
            rest: core.rests.client(name, &network, rules.rest),
            breaker: core.breakers.get(&format!("feed.{name}.socket")),
            pace: core.paces.of(&network.url),
            quota: rules.quota.map(|limits| core.rests.pool(limits, &network.url, "")),
            // A key that cannot sign is refused where the feed's calls are planned.
            keys: calls::keys(&network).ok().flatten(),
            venue,
            network,
            intake,
            tasks,
        }
    }

    pub async fn run(self, mut tender: Tender, mut status: Status) {
        let live = Arc::new(self);
        let mut shards = Shards::new(live.clone(), status.clone());
        let mut snapshots = Snapshots::new(live.clone());
        let mut audits = Audits::new(live);
        loop {
            if let Some(topics) = tender.tick().await {
                shards.place(&topics);
                let placed = shards.placed();
                audits.follow(&placed);
                snapshots.follow(placed);
            }
            snapshots.tick(&mut shards);
            audits.tick(&mut shards);
            match shards.complaint().as_deref().or(snapshots.complaint()) {
                Some(complaint) => status.warn(State::Live, complaint),
                None => status.idle(),
            }
        }
    }
}

/// A request as a capture names it.
fn target_of(request: &Request) -> String {
    format!("{}?{}", request.path, request.query).trim_end_matches('?').to_owned()
}
