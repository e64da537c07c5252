//! Brings what one connection has subscribed to into line with what is wanted, a request at a time.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use tokio::time::Instant;

use crate::feeds::venue::{Change, Limits, Request, Stream};

pub struct Streams {
    limits: Limits,
    /// Asked for, and not given up or refused since.
    open: BTreeSet<Stream>,
    /// With the venue's reason. These are not asked for again while they stay wanted.
    refused: BTreeMap<Stream, String>,
    unanswered: VecDeque<(Request, Instant)>,
    /// Halved by a refusal, which does not say which stream is at fault, until that one is alone.
    batch_size: usize,
    last_id: u64,
    last_change: Change,
}

impl Streams {
    pub fn new(limits: Limits) -> Self {
        Self {
            limits,
            open: BTreeSet::new(),
            refused: BTreeMap::new(),
            unanswered: VecDeque::new(),
            batch_size: limits.streams_a_request,
            last_id: 0,
            last_change: Change::Unsubscribe,
        }
    }

    /// The next request to send, which from now on counts as sent.
    pub fn next_request(
        &mut self,
        wanted: &BTreeMap<Stream, usize>,
        now: Instant,
    ) -> Option<Request> {
        self.refused.retain(|stream, _| wanted.contains_key(stream));
        let room = self.limits.streams.saturating_sub(self.open.len());
        let missing: Vec<_> = (wanted.keys())
            .filter(|stream| !self.open.contains(*stream) && !self.refused.contains_key(*stream))
            .take(self.batch_size.min(room))
            .cloned()
            .collect();
        let surplus: Vec<_> = (self.open.iter())
            .filter(|stream| !wanted.contains_key(*stream))
            .take(self.limits.streams_a_request)
            .cloned()
            .collect();

        // The two kinds take turns, so that churn starves neither.
        let (change, streams) = match (missing.is_empty(), surplus.is_empty(), self.last_change) {
            (true, true, _) => return None,
            (false, true, _) | (false, false, Change::Unsubscribe) => {
                self.open.extend(missing.iter().cloned());
                (Change::Subscribe, missing)
            }
            (true, false, _) | (false, false, Change::Subscribe) => {
                self.open.retain(|stream| surplus.binary_search(stream).is_err());
                (Change::Unsubscribe, surplus)
            }
        };
        self.last_id += 1;
        self.last_change = change;
        let request = Request { id: self.last_id, change, streams };
        self.unanswered.push_back((request.clone(), now));
        Some(request)
    }

    pub fn accepted(&mut self, id: u64) {
        if self.answered(Some(id)).is_some() {
            self.batch_size = (self.batch_size * 2).min(self.limits.streams_a_request);
        }
    }

    /// Gives `reason` back unless it answers a subscription: what is open upstream is then unknown.
    pub fn refused(&mut self, id: Option<u64>, reason: String) -> Result<(), String> {
        let Some(Request { change: Change::Subscribe, streams, .. }) = self.answered(id) else {
            return Err(reason);
        };
        self.open.retain(|stream| streams.binary_search(stream).is_err());
        match &streams[..] {
            [alone] => drop(self.refused.insert(alone.clone(), reason)),
            several => self.batch_size = several.len() / 2,
        }
        Ok(())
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

    fn answered(&mut self, id: Option<u64>) -> Option<Request> {
        let is_answered = |(request, _): &(Request, _)| id.is_none_or(|id| id == request.id);
        let index = self.unanswered.iter().position(is_answered)?;
        self.unanswered.remove(index).map(|(request, _)| request)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIMITS: Limits = Limits { streams: 4, frames_a_second: 5, streams_a_request: 3 };

    /// The requests until there are no more, to a venue that refuses any that names `x`. Each
    /// letter of `wanted` is a stream.
    fn settle(streams: &mut Streams, wanted: &str) -> Vec<String> {
        let wanted = wanted.chars().map(|name| (name.to_string().into(), 1)).collect();
        let mut log = Vec::new();
        while let Some(request) = streams.next_request(&wanted, Instant::now()) {
            let names = request.streams.concat();
            if names.contains('x') {
                streams.refused(None, "no".to_owned()).unwrap();
            } else {
                streams.accepted(request.id);
            }
            let sign = if request.change == Change::Subscribe { '+' } else { '-' };
            log.push(format!("{sign}{names}"));
        }
        assert_eq!(streams.waiting_since(), None);
        log
    }

    #[test]
    fn changes_are_batched_and_never_pass_the_stream_limit() {
        let mut streams = Streams::new(LIMITS);
        assert_eq!(settle(&mut streams, "abcd"), ["+abc", "+d"]);
        assert_eq!(settle(&mut streams, "efgh"), ["-abc", "+efg", "-d", "+h"]);
        assert_eq!(settle(&mut streams, ""), ["-efg", "-h"]);
        assert!(streams.is_empty());
    }

    #[test]
    fn one_refused_stream_does_not_cost_the_others_of_its_batch() {
        let mut streams = Streams::new(LIMITS);
        assert_eq!(settle(&mut streams, "axz"), ["+axz", "+a", "+xz", "+x", "+z"]);
        assert_eq!(streams.refusal(), Some((&"x".into(), &"no".to_owned())));
        assert_eq!(settle(&mut streams, "a"), ["-z"]);
        assert_eq!(streams.refusal(), None);
        assert_eq!(streams.refused(None, "why".to_owned()), Err("why".to_owned()));
    }
}
