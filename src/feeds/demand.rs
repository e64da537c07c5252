//! What a feed's subscribers want from upstream.

use std::collections::BTreeMap;

use tokio::sync::watch;
use wirehub_protocols::Refusal;

use super::venue::Stream;

/// The subscribers' side. It holds a state and not a queue of changes, so churn costs no memory.
pub struct Demand {
    wants: watch::Sender<Wants>,
    max_streams: usize,
}

/// The feed's side.
pub struct Wanted(watch::Receiver<Wants>);

#[derive(Default)]
pub struct Wants {
    /// How many open channels need each stream.
    pub streams: BTreeMap<Stream, usize>,
    wildcards: usize,
}

impl Demand {
    pub fn new(max_streams: usize) -> (Self, Wanted) {
        let (wants, wanted) = watch::channel(Wants::default());
        (Self { wants, max_streams }, Wanted(wanted))
    }

    pub fn add(&self, stream: Stream) -> Result<(), Refusal> {
        let added = self.wants.send_if_modified(|Wants { streams, .. }| {
            let fits = streams.len() < self.max_streams || streams.contains_key(&stream);
            if fits {
                *streams.entry(stream).or_default() += 1;
            }
            fits
        });
        added.then_some(()).ok_or_else(|| {
            let limit = self.max_streams;
            Refusal::OverLimit(format!("the feed is at its venue's limit of {limit} streams"))
        })
    }

    pub fn remove(&self, stream: &str) {
        self.wants.send_modify(|Wants { streams, .. }| match streams.get_mut(stream) {
            Some(channels @ 2..) => *channels -= 1,
            _ => drop(streams.remove(stream)),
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
    /// Holding this blocks subscribers, so never publish while it is held.
    pub fn now(&self) -> watch::Ref<'_, Wants> {
        self.0.borrow()
    }

    pub async fn changed(&mut self) {
        if self.0.changed().await.is_err() {
            // The hub is stopping, and nothing will change again.
            std::future::pending().await
        }
    }

    pub async fn until(&mut self, holds: impl Fn(&Wants) -> bool) {
        while !holds(&self.now()) {
            self.changed().await;
        }
    }
}

impl Wants {
    pub fn has_streams(&self) -> bool {
        !self.streams.is_empty()
    }

    pub fn has_listeners(&self) -> bool {
        self.has_streams() || self.wildcards > 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn channels_that_share_a_stream_count_once_against_the_limit() {
        let (demand, wanted) = Demand::new(1);
        demand.add("a".into()).unwrap();
        demand.add("a".into()).unwrap();
        assert!(matches!(demand.add("b".into()), Err(Refusal::OverLimit(_))));
        demand.remove("a");
        assert!(wanted.now().has_streams());
        demand.remove("a");
        assert!(!wanted.now().has_listeners());
        demand.add("b".into()).unwrap();
    }
}
