//! A feed, as the broker sees it.

use std::{sync::Arc, time::Duration};

use tokio::sync::watch;
use wirehub_protocols::{Channel, Refusal, tables::Table};

use super::{
    demand::{Demand, Wanted},
    demo, screens,
    topic::{Data, Topic},
    venue::Stream,
    venues,
};
use crate::{
    broker::Source,
    config::feeds::{NO_REST_URL, Origin},
};

pub struct Feed {
    name: String,
    origin: Origin,
    demand: Demand,
    /// Whether anyone subscribes to the status by name.
    pub is_followed: watch::Sender<bool>,
}

pub struct Route {
    topic: Topic,
    /// What must be open upstream for the topic to flow.
    streams: Vec<Stream>,
}

/// What a feed makes of `channel`, which is spelled without the feed's name.
pub fn route(origin: &Origin, channel: &str) -> Result<Route, String> {
    let mut topic = Topic::parse(channel)?;
    let venue = match origin {
        Origin::Live(kind, _) | Origin::Replay(kind, _) => venues::of(*kind),
        Origin::Demo => return demo::check(&topic).map(|()| Route { topic, streams: Vec::new() }),
    };
    let streams = match &mut topic {
        Topic::Status => Vec::new(),
        Topic::Raw(name) => {
            *name = venue.stream(name)?;
            vec![name.clone()]
        }
        Topic::Symbol(key, view) => venue.streams(key, view.data())?,
        Topic::TickerTable => venue.all_tickers().map(str::to_owned).into_iter().collect(),
    };
    // A capture needs no REST, and may be older than a stream's end.
    if let Origin::Live(_, network) = origin {
        if let Some(cause) = streams.iter().find_map(|stream| venue.retired(stream)) {
            return Err(cause.to_owned());
        } else if let Topic::Symbol(key, view) = &topic
            && view.data() == Data::Book
            && network.rest_url.is_none()
            && venue.snapshot_request(key).is_some()
        {
            return Err(format!("a book needs REST, and {NO_REST_URL}"));
        }
    }
    Ok(Route { topic, streams })
}

impl Feed {
    pub fn new(name: &str, origin: &Origin) -> (Self, Wanted) {
        let (demand, wanted) = match origin {
            Origin::Live(_, network) => Demand::new(network.max_streams, network.linger),
            Origin::Demo | Origin::Replay(..) => Demand::new(usize::MAX, Duration::ZERO),
        };
        let is_followed = watch::Sender::new(false);
        (Self { name: name.to_owned(), origin: origin.clone(), demand, is_followed }, wanted)
    }

    fn route(&self, channel: &Channel) -> Result<Route, Refusal> {
        let (_, within_feed) = channel.as_str().split_once('.').unwrap_or_default();
        route(&self.origin, within_feed).map_err(|cause| {
            Refusal::Invalid(format!("the feed `{}` has no such channel: {cause}", self.name))
        })
    }

    fn channel(&self, topic: &Topic) -> Result<Channel, Refusal> {
        Ok(Channel::literal(&format!("{}.{topic}", self.name))?)
    }
}

impl Source for Feed {
    fn resolve(&self, channel: &Channel) -> Result<Channel, Refusal> {
        self.channel(&self.route(channel)?.topic)
    }

    fn open(&self, channel: &Channel) -> Result<(), Refusal> {
        match self.route(channel)? {
            Route { topic: Topic::Status, .. } => {
                self.is_followed.send_replace(true);
                Ok(())
            }
            Route { topic, streams } => self.demand.add(topic, streams),
        }
    }

    fn close(&self, channel: &Channel) {
        match self.route(channel) {
            Ok(Route { topic: Topic::Status, .. }) => _ = self.is_followed.send_replace(false),
            Ok(Route { topic, .. }) => self.demand.remove(&topic),
            Err(_) => {}
        }
    }

    fn channels_a_client(&self) -> Option<usize> {
        match &self.origin {
            Origin::Live(_, network) => Some(network.max_client_channels),
            Origin::Demo | Origin::Replay(..) => None,
        }
    }

    /// A table is named for its channel.
    fn table(&self, name: &str) -> Option<Arc<Table>> {
        let within_feed = name.strip_prefix(&self.name)?.strip_prefix('.')?;
        let topic = route(&self.origin, within_feed).ok()?.topic;
        screens::table(&topic, self.channel(&topic).ok()?)
    }

    fn watch(&self) {
        self.demand.add_wildcard();
    }

    fn unwatch(&self) {
        self.demand.remove_wildcard();
    }
}
