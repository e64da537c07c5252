//! Checks on books that have gone quiet. A lost update shows only at the next one, and a stream
//! can die on a connection that lives, so quiet alone does not mean that a book is right.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use tokio::{
    task::JoinSet,
    time::{Instant, sleep},
};

use super::{Live, shards::Shards, streams::Orders};
use crate::{
    feeds::{
        market::{Book, Market, News},
        venue::{Snapshot, Stream},
    },
    upstream::rest::Request,
};

/// Over the whole feed, so that checks leave most of the venue's allowance to what is wanted.
const BETWEEN_CHECKS: Duration = Duration::from_secs(3);

/// The share of the REST budget, in percent, beyond which a check is skipped.
const SHARE: u32 = 50;

/// How long an update that a snapshot includes may still be on its way.
const GRACE: Duration = Duration::from_secs(2);

/// A book that stays quiet is checked ever more rarely, down to this.
const LONGEST_PATIENCE: Duration = Duration::from_mins(5);

pub struct Audits {
    live: Arc<Live>,
    watches: BTreeMap<Stream, Watch>,
    next_check: Instant,
    in_flight: JoinSet<Option<Finding>>,
}

struct Watch {
    key: String,
    /// As of the last tick.
    pulse: Option<u64>,
    since: Instant,
    patience: Duration,
}

struct Finding {
    stream: Stream,
    /// The book's, when the snapshot was asked for.
    pulse: Option<u64>,
    snapshot: Snapshot,
}

impl Audits {
    pub fn new(live: Arc<Live>) -> Self {
        let (watches, in_flight) = (BTreeMap::new(), JoinSet::new());
        Self { live, watches, next_check: Instant::now(), in_flight }
    }

    pub fn follow(&mut self, orders: &Orders) {
        self.watches.retain(|stream, _| orders.get(stream).is_some_and(|it| it.book.is_some()));
        for (stream, order) in orders {
            if let Some(key) = order.book.clone() {
                let patience = self.live.network.silence_timeout;
                let watch = Watch { key, pulse: None, since: Instant::now(), patience };
                self.watches.entry(stream.clone()).or_insert(watch);
            }
        }
    }

    pub fn tick(&mut self, shards: &mut Shards) {
        let (live, now) = (self.live.clone(), Instant::now());
        live.intake.with(|desk| {
            let market = &mut desk.market;
            for watch in self.watches.values_mut() {
                let pulse = market.book(&watch.key).and_then(Book::pulse);
                if pulse.is_none() || pulse != watch.pulse {
                    (watch.pulse, watch.since) = (pulse, now);
                    watch.patience = live.network.silence_timeout;
                }
            }
            if let Some(Ok(Some(Finding { stream, pulse, snapshot }))) =
                self.in_flight.try_join_next()
                && let Some(watch) = self.watches.get(&stream).filter(|it| it.pulse == pulse)
                && let Some(book) = market.book(&watch.key)
                && book.is_behind(snapshot.position, &snapshot.sides)
            {
                start_over(&stream, &watch.key, market, shards);
            }
            self.check_quietest(now, market, shards);
        });
    }

    fn check_quietest(&mut self, now: Instant, market: &mut Market, shards: &mut Shards) {
        let due = |watch: &Watch| watch.since + watch.patience;
        let quietest = self.watches.iter_mut().min_by_key(|(_, watch)| due(watch));
        let Some((stream, watch)) = quietest.filter(|(_, watch)| due(watch) <= now) else { return };
        let venue = self.live.venue;
        if venue.repeats_books() {
            return start_over(stream, &watch.key, market, shards);
        }
        if now < self.next_check || !self.in_flight.is_empty() {
            return;
        }
        self.next_check = now + BETWEEN_CHECKS;
        watch.since = now;
        watch.patience = (watch.patience * 2).min(LONGEST_PATIENCE).max(watch.patience);
        let Some(request) = venue.snapshot_request(&watch.key) else {
            return shards.resubscribe(stream);
        };
        let (rest, stream, pulse) = (self.live.rest.clone(), stream.clone(), watch.pulse);
        // A check that fails says nothing about the book.
        self.in_flight.spawn(async move {
            let target = super::target_of(&request);
            let response = rest.send(Request { share: SHARE, ..request }).await.ok()?;
            let snapshot = venue.read_snapshot(&target, &response.body).ok()??;
            sleep(GRACE).await;
            Some(Finding { stream, pulse, snapshot })
        });
    }
}

fn start_over(stream: &str, key: &str, market: &mut Market, shards: &mut Shards) {
    market.tell_book(key, News::Closed("its stream from the venue fell silent"));
    shards.reopen(stream);
}
