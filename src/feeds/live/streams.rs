//! Brings what one connection has subscribed to into line with what is wanted, a request at a time.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use tokio::time::Instant;

use crate::feeds::venue::{Change, Request, Rules, Stream};

/// A refusal may be of the moment, such as for a market that has yet to open.
const RETRY_REFUSED: Duration = Duration::from_secs(60);

/// What one connection should have open.
pub type Orders = BTreeMap<Stream, Order>;

#[derive(Clone, PartialEq, Eq)]
pub struct Order {
    /// The key of the book that is kept from the stream.
    pub book: Option<String>,
    /// It changes when that book needs a snapshot.
    pub generation: u64,
    /// It changes when the stream must be closed and opened again.
    pub opening: u64,
}

pub struct Streams {
    rules: Rules,
    /// Asked for, and not given up or refused since.
    open: BTreeMap<Stream, Order>,
    /// With the venue's reason.
    refused: BTreeMap<Stream, String>,
    retry_at: Option<Instant>,
    /// Subscriptions only: nothing depends on the answer to an unsubscription.
    unanswered: VecDeque<(Request, Instant)>,
    pub is_ever_answered: bool,
    /// Halved by a refusal, which does not say which stream is at fault, until that one is alone.
    batch_size: usize,
    last_id: u64,
    last_change: Change,
}

/// What a refusal is about.
#[derive(Debug, PartialEq)]
pub enum Blame {
    Stream(Stream),
    OneOfSeveral,
    /// No open subscription.
    Nothing,
}

impl Streams {
    pub fn new(rules: Rules) -> Self {
        Self {
            rules,
            open: BTreeMap::new(),
            refused: BTreeMap::new(),
            retry_at: None,
            unanswered: VecDeque::new(),
            is_ever_answered: false,
            batch_size: rules.streams_a_request,
            last_id: 0,
            last_change: Change::Resubscribe,
        }
    }

    /// The next request to send, which from now on counts as sent.
    pub fn next_request(&mut self, orders: &Orders, now: Instant) -> Option<Request> {
        self.refused.retain(|stream, _| orders.contains_key(stream));
        // The kinds take turns, so that churn starves none.
        let mut kinds = [Change::Subscribe, Change::Unsubscribe, Change::Resubscribe];
        kinds.rotate_left(1 + self.last_change as usize);
        let mut requests = kinds.into_iter().map(|change| (change, self.due(change, orders)));
        let (change, streams) = requests.find(|(_, streams)| !streams.is_empty())?;

        for stream in &streams {
            match orders.get(stream).filter(|_| change != Change::Unsubscribe) {
                Some(order) => self.open.insert(stream.clone(), order.clone()),
                None => self.open.remove(stream),
            };
        }
        (self.last_id, self.last_change) = (self.last_id + 1, change);
        let request = Request { id: self.last_id, change, streams };
        if change != Change::Unsubscribe {
            self.unanswered.push_back((request.clone(), now));
        }
        Some(request)
    }

    /// Returns the streams that the answer is about.
    pub fn accepted(&mut self, id: Option<u64>) -> Vec<Stream> {
        let Some(streams) = self.answered(id) else { return Vec::new() };
        self.batch_size = (self.batch_size * 2).min(self.rules.streams_a_request);
        streams
    }

    pub fn refused(&mut self, id: Option<u64>, reason: &str, now: Instant) -> Blame {
        let Some(streams) = self.answered(id) else { return Blame::Nothing };
        self.open.retain(|stream, _| streams.binary_search(stream).is_err());
        let [alone] = &streams[..] else {
            self.batch_size = streams.len() / 2;
            return Blame::OneOfSeveral;
        };
        self.refused.insert(alone.clone(), reason.to_owned());
        self.retry_at.get_or_insert(now + RETRY_REFUSED);
        Blame::Stream(alone.clone())
    }

    /// When to [`Self::forgive`].
    pub fn retry_at(&self) -> Option<Instant> {
        self.retry_at
    }

    /// Lets the refused streams be asked for again.
    pub fn forgive(&mut self) {
        self.refused.clear();
        self.retry_at = None;
    }

    pub fn is_open(&self, stream: &str) -> bool {
        self.open.contains_key(stream)
    }

    pub fn is_empty(&self) -> bool {
        self.open.is_empty()
    }

    /// One of the wanted streams that the venue will not give, and why.
    pub fn refusal(&self) -> Option<(&Stream, &String)> {
        self.refused.first_key_value()
    }

    /// When the oldest unanswered request was sent.
    pub fn waiting_since(&self) -> Option<Instant> {
        self.unanswered.front().map(|(_, sent)| *sent)
    }

    /// Gives up on the oldest unanswered request, and returns its streams.
    pub fn stop_waiting(&mut self) -> Vec<Stream> {
        self.answered(None).unwrap_or_default()
    }

    /// As many of the streams that need `change` as fit in a request.
    fn due(&self, change: Change, orders: &Orders) -> Vec<Stream> {
        let room = self.rules.streams_a_connection.saturating_sub(self.open.len());
        let open = self.open.iter();
        match change {
            Change::Subscribe => (orders.keys())
                .filter(|stream| {
                    !self.open.contains_key(*stream) && !self.refused.contains_key(*stream)
                })
                .take(self.batch_size.min(room))
                .cloned()
                .collect(),
            Change::Unsubscribe => open
                .filter(|(stream, ours)| {
                    orders.get(*stream).is_none_or(|it| it.opening != ours.opening)
                })
                .take(self.rules.streams_a_request)
                .map(|(stream, _)| stream.clone())
                .collect(),
            Change::Resubscribe => {
                let is_behind = |(stream, ours): &(&Stream, &Order)| {
                    orders.get(*stream).is_some_and(|it| {
                        it.book.is_some()
                            && it.generation != ours.generation
                            && it.opening == ours.opening
                    })
                };
                open.filter(is_behind).take(1).map(|(stream, _)| stream.clone()).collect()
            }
        }
    }

    fn answered(&mut self, id: Option<u64>) -> Option<Vec<Stream>> {
        let is_answered = |(request, _): &(Request, _)| id.is_none_or(|id| id == request.id);
        let index = self.unanswered.iter().position(is_answered)?;
        self.unanswered.remove(index).map(|(request, _)| request.streams)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RULES: Rules = Rules { streams_a_connection: 4, streams_a_request: 3, ..Rules::CAUTIOUS };

    /// The requests until there are no more, to a venue that refuses any that names `x`. Each
    /// letter of `wanted` is a stream, and a capital is one whose book needs a snapshot.
    fn settle(streams: &mut Streams, wanted: &str) -> Vec<String> {
        let order = |name: char| {
            let order = Order { book: Some(String::new()), generation: name.into(), opening: 0 };
            (name.to_lowercase().to_string(), order)
        };
        let (orders, mut log) = (wanted.chars().map(order).collect(), Vec::new());
        while let Some(request) = streams.next_request(&orders, Instant::now()) {
            let names = request.streams.concat();
            if names.contains('x') {
                streams.refused(None, "no", Instant::now());
            } else {
                streams.accepted(Some(request.id));
            }
            log.push(format!("{}{names}", ['+', '-', '*'][request.change as usize]));
        }
        assert_eq!(streams.waiting_since(), None);
        log
    }

    #[test]
    fn changes_are_batched_and_never_pass_the_stream_limit() {
        let mut streams = Streams::new(RULES);
        assert_eq!(settle(&mut streams, "abcd"), ["+abc", "+d"]);
        assert_eq!(settle(&mut streams, "efgh"), ["-abc", "+efg", "-d", "+h"]);
        assert_eq!(settle(&mut streams, "eFgh"), ["*f"]);
        assert_eq!(settle(&mut streams, ""), ["-efg", "-h"]);
        assert!(streams.is_empty());
    }

    #[test]
    fn one_refused_stream_does_not_cost_the_others_of_its_batch() {
        let mut streams = Streams::new(RULES);
        assert_eq!(settle(&mut streams, "axz"), ["+axz", "+a", "+xz", "+x", "+z"]);
        assert_eq!(streams.refusal(), Some((&"x".into(), &"no".to_owned())));
        streams.forgive();
        assert_eq!(settle(&mut streams, "axz"), ["+x"]);
        assert_eq!(settle(&mut streams, "a"), ["-z"]);
        assert_eq!(streams.refusal(), None);
        assert_eq!(streams.refused(None, "why", Instant::now()), Blame::Nothing);
    }
}
