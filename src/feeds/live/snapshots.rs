//! Gets snapshots for the books that lack one, and asks about symbols whose streams stay silent.
//! One request starts a tick, so that many books that lose their link do not return as a burst.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use anyhow::{Context, ensure};
use tokio::{task::JoinSet, time::Instant};

use super::{Live, shards::Shards, streams::Orders};
use crate::{
    clock,
    feeds::{
        intake::Desk,
        market::{Hunger, Market, News},
        venue::Stream,
    },
    upstream::rest::{self, Request, Response},
};

const MAX_IN_FLIGHT: usize = 4;
const FIRST_RETRY: Duration = Duration::from_millis(500);
const LONGEST_RETRY: Duration = Duration::from_secs(30);

/// How long a snapshot that comes over the socket may take.
const SOCKET_PATIENCE: Duration = Duration::from_secs(10);

/// How long a stream may be silent at first before its symbol is in doubt.
const PROBE_AFTER: Duration = Duration::from_secs(3);

/// The share of the REST budget, in percent, beyond which a probe waits.
const PROBE_SHARE: u32 = 50;

/// A symbol that is not listed may be later.
const UNLISTED_RETRY: Duration = Duration::from_mins(5);

/// Without numbers, only a change that is older than a snapshot proves that none falls between
/// them. A quiet book has none, so after this many tries the snapshot's lag is taken to be over.
const UNPROVEN_TRIES: u32 = 4;

pub struct Snapshots {
    live: Arc<Live>,
    cases: BTreeMap<Stream, Case>,
    in_flight: JoinSet<Answer>,
}

/// One open stream.
struct Case {
    book: Option<String>,
    /// The book's wait that `tries` counts for.
    hunger: Option<Hunger>,
    tries: u32,
    /// When to ask next; `None` while an answer is awaited, or once there is nothing to ask.
    due: Option<Instant>,
    complaint: Option<String>,
}

struct Answer {
    stream: Stream,
    /// `None` for a probe.
    hunger: Option<Hunger>,
    target: String,
    response: Result<Response, rest::Error>,
}

impl Snapshots {
    pub fn new(live: Arc<Live>) -> Self {
        Self { live, cases: BTreeMap::new(), in_flight: JoinSet::new() }
    }

    pub fn follow(&mut self, orders: Orders) {
        self.cases.retain(|stream, case| orders.get(stream).is_some_and(|it| it.book == case.book));
        for (stream, order) in orders {
            let wait = if order.book.is_some() { Duration::ZERO } else { PROBE_AFTER };
            let due = Some(Instant::now() + wait);
            let case = Case { book: order.book, hunger: None, tries: 0, due, complaint: None };
            self.cases.entry(stream).or_insert(case);
        }
    }

    pub fn tick(&mut self, shards: &mut Shards) {
        let live = self.live.clone();
        while let Some(joined) = self.in_flight.try_join_next() {
            if let Ok(answer) = joined {
                live.intake.with(|desk| self.take(answer, desk));
            }
        }
        if self.in_flight.len() < MAX_IN_FLIGHT {
            live.intake.with(|desk| self.ask(&desk.market, shards));
        }
    }

    pub fn complaint(&self) -> Option<&str> {
        self.cases.values().find_map(|case| case.complaint.as_deref())
    }

    /// Books come first, and the one that has waited longest.
    fn ask(&mut self, market: &Market, shards: &mut Shards) {
        let (now, venue) = (Instant::now(), self.live.venue);
        for (stream, case) in &mut self.cases {
            match &case.book {
                Some(key) => {
                    let hunger = market.book(key).and_then(|book| book.hunger());
                    if hunger != case.hunger {
                        let is_coming = venue.snapshot_request(key).is_none()
                            && hunger.is_some_and(|hunger| !hunger.is_after_gap);
                        let wait = if is_coming { SOCKET_PATIENCE } else { Duration::ZERO };
                        // Only a failure's wait carries over in full.
                        let latest =
                            now + case.complaint.as_ref().map_or(FIRST_RETRY, |_| UNLISTED_RETRY);
                        case.due = case.due.map(|due| due.min(latest).max(now + wait));
                        (case.hunger, case.tries) = (hunger, 0);
                    }
                }
                None if market.has_heard(stream) => (case.due, case.complaint) = (None, None),
                None => {}
            }
        }
        let is_due = |case: &Case| {
            case.due.is_some_and(|due| due <= now) && case.book.is_some() == case.hunger.is_some()
        };
        let due = self.cases.iter_mut().filter(|(_, case)| is_due(case));
        let Some((stream, case)) = due.min_by_key(|(_, case)| (case.book.is_none(), case.due))
        else {
            return;
        };
        (case.due, case.tries) = (None, case.tries + 1);
        let request = match &case.book {
            Some(key) => venue.snapshot_request(key),
            None => venue.probe(stream).map(|probe| Request { share: PROBE_SHARE, ..probe }),
        };
        if let Some(request) = request {
            let target = super::target_of(&request);
            let (rest, stream, hunger) = (self.live.rest.clone(), stream.clone(), case.hunger);
            self.in_flight.spawn(async move {
                Answer { stream, hunger, target, response: rest.send(request).await }
            });
        } else if case.book.is_some() {
            shards.resubscribe(stream);
            case.due = Some(now + 2 * backoff(case.tries));
        }
    }

    fn take(&mut self, answer: Answer, desk: &mut Desk) {
        let Answer { stream, hunger, target, response } = answer;
        let Some(case) = self.cases.get_mut(&stream) else { return };
        if case.book.is_some() != hunger.is_some() {
            return;
        }
        let (now, venue) = (Instant::now(), self.live.venue);
        let asked = response.as_ref().err().and_then(rest::Error::retry_in);
        match (&case.book, response) {
            (book, Ok(response)) if venue.disowns(&response) => {
                let complaint = format!("the venue does not list the symbol of {stream}");
                book.iter().for_each(|key| desk.market.tell_book(key, News::Refused(&complaint)));
                (case.due, case.complaint) = (Some(now + UNLISTED_RETRY), Some(complaint));
            }
            // Anything but a clear no counts as a yes.
            (None, _) => (case.due, case.complaint) = (asked.map(|wait| now + wait), None),
            (Some(key), response) => {
                let join = || {
                    let Response { status, body, .. } = response?;
                    ensure!(status == 200, "the venue answered HTTP {status}");
                    let snapshot = venue.read_snapshot(&target, &body)?.context("it is no book")?;
                    let is_usable = desk.market.book(key).is_some_and(|book| {
                        book.hunger() == hunger
                            && (venue.rules().shows_gaps
                                || book.has_heard_by(snapshot.position)
                                || case.tries >= UNPROVEN_TRIES)
                    });
                    if is_usable {
                        desk.market.now = clock::unix_millis();
                        desk.record(|recorder, time| recorder.fetched(time, &target, &body));
                        desk.market.join_book(
                            &snapshot.symbol,
                            snapshot.position,
                            &snapshot.sides,
                        )?;
                    }
                    Ok(())
                };
                let fault = join().err();
                case.complaint =
                    fault.map(|cause| format!("cannot fetch the book of {key}: {cause:#}"));
                case.due = Some(now + asked.unwrap_or_else(|| backoff(case.tries)));
            }
        }
    }
}

fn backoff(tries: u32) -> Duration {
    FIRST_RETRY.saturating_mul(2u32.saturating_pow(tries.saturating_sub(1))).min(LONGEST_RETRY)
}
