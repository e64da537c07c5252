//! What a feed's subscribers want from upstream.

use std::{collections::BTreeMap, time::Duration};

use tokio::{sync::watch, time::Instant};
use wirehub_protocols::Refusal;

use super::{topic::Topic, venue::Stream};

/// The subscribers' side. It holds a state and not a queue of changes, so churn costs no memory.
pub struct Demand {
    wants: watch::Sender<Wants>,
    max_streams: usize,
    linger: Duration,
}

/// The feed's side.
#[derive(Clone)]
pub struct Wanted {
    wants: watch::Sender<Wants>,
    changes: watch::Receiver<Wants>,
}

#[derive(Default)]
pub struct Wants {
    topics: BTreeMap<Topic, Want>,
    /// How many topics need each stream.
    streams: BTreeMap<Stream, usize>,
    wildcards: usize,
    tidy_above: usize,
}

struct Want {
    streams: Vec<Stream>,
    holders: usize,
    /// Once nobody holds it, so that a page that reloads finds it as it was.
    lingers_until: Instant,
}

impl Demand {
    pub fn new(max_streams: usize, linger: Duration) -> (Self, Wanted) {
        let (wants, changes) = watch::channel(Wants::default());
        (Self { wants: wants.clone(), max_streams, linger }, Wanted { wants, changes })
    }

    pub fn add(&self, topic: Topic, streams: Vec<Stream>) -> Result<(), Refusal> {
        let (limit, mut fits) = (self.max_streams, true);
        self.wants.send_modify(|wants| {
            if let Some(want) = wants.topics.get_mut(&topic) {
                return want.holders += 1;
            }
            if wants.streams_with(&streams) > limit {
                wants.end_lingering(Instant::now() + self.linger);
            }
            fits = wants.streams_with(&streams) <= limit;
            if fits {
                streams.iter().for_each(|it| *wants.streams.entry(it.clone()).or_default() += 1);
                wants
                    .topics
                    .insert(topic, Want { streams, holders: 1, lingers_until: Instant::now() });
            }
        });
        let over = || Refusal::OverLimit(format!("the feed is at its limit of {limit} streams"));
        fits.then_some(()).ok_or_else(over)
    }

    pub fn remove(&self, topic: &Topic) {
        self.wants.send_modify(|wants| {
            if let Some(want) = wants.topics.get_mut(topic) {
                want.holders = want.holders.saturating_sub(1);
                want.lingers_until = Instant::now() + self.linger;
            }
            // Where the feed does not run, nothing else clears these away.
            if wants.topics.len() > wants.tidy_above {
                wants.end_lingering(Instant::now());
                wants.tidy_above = 2 * wants.topics.len();
            }
        });
    }

    pub fn add_wildcard(&self) {
        self.wants.send_modify(|wants| wants.wildcards += 1);
    }

    pub fn remove_wildcard(&self) {
        self.wants.send_modify(|wants| wants.wildcards = wants.wildcards.saturating_sub(1));
    }
}

impl Wanted {
    pub fn has_listeners(&self) -> bool {
        let wants = self.changes.borrow();
        wants.wildcards > 0 || wants.topics.values().any(|want| want.holders > 0)
    }

    pub async fn listeners(&mut self) {
        while !self.has_listeners() {
            // This cannot fail: we hold a sender.
            _ = self.changes.changed().await;
        }
    }

    /// Each topic with its streams, if they may have changed since the last call.
    pub fn news(&mut self) -> Option<BTreeMap<Topic, Vec<Stream>>> {
        self.wants.send_if_modified(|wants| wants.end_lingering(Instant::now()));
        let wants = self.changes.borrow_and_update();
        let topics = wants.topics.iter().map(|(topic, want)| (topic.clone(), want.streams.clone()));
        wants.has_changed().then(|| topics.collect())
    }

    /// Returns once some topic is wanted. It leaves the news to [`Self::news`].
    pub async fn topics(&self) {
        _ = self.wants.subscribe().wait_for(|wants| !wants.topics.is_empty()).await;
    }
}

impl Wants {
    fn streams_with(&self, more: &[Stream]) -> usize {
        self.streams.len() + more.iter().filter(|it| !self.streams.contains_key(*it)).count()
    }

    /// Returns whether any topic was lingering until `time`.
    fn end_lingering(&mut self, time: Instant) -> bool {
        let before = self.topics.len();
        let is_over = |_: &Topic, want: &mut Want| want.holders == 0 && want.lingers_until <= time;
        for stream in self.topics.extract_if(.., is_over).flat_map(|(_, want)| want.streams) {
            match self.streams.get_mut(&stream) {
                Some(topics @ 2..) => *topics -= 1,
                _ => drop(self.streams.remove(&stream)),
            }
        }
        self.topics.len() < before
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_topic_lingers_unless_its_room_is_needed() {
        let (demand, mut wanted) = Demand::new(1, Duration::from_secs(3));
        let topic = |name: &str| Topic::Raw(name.to_owned());
        let add = |name, stream: &str| demand.add(topic(name), vec![stream.to_owned()]);
        let mut news = || wanted.news().map(|topics| topics.into_keys().collect::<Vec<_>>());
        add("a", "x").and(add("b", "x")).unwrap();
        assert!(matches!(add("c", "y"), Err(Refusal::OverLimit(_))));
        demand.remove(&topic("a"));
        assert_eq!(news(), Some(vec![topic("a"), topic("b")]));
        assert_eq!(news(), None);
        tokio::time::advance(Duration::from_secs(3)).await;
        assert_eq!(news(), Some(vec![topic("b")]));
        demand.remove(&topic("b"));
        add("c", "y").unwrap();
        assert_eq!(news(), Some(vec![topic("c")]));
    }
}
