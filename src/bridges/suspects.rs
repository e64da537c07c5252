//! Finds the message over which the other side hangs up, so that it does not block the rest for ever.
//!
//! Brokers refuse much by ending the connection, and do not say which message it was. So once the
//! same one has been the oldest under way twice, those that were under way go one at a time.

use std::{collections::BTreeMap, time::Duration};

use tokio::time::Instant;
use wirehub_protocols::Channel;

const TRIES_IN_COMPANY: u32 = 2;
const MAX_TRIES: u32 = 5;
/// With the back-off this takes minutes, which a passing trouble of the other side does not.
const MAX_DURABLE_TRIES: u32 = 20;
/// A connection that ends by itself gets the time to do so before a suspect is sent.
const GRACE: Duration = Duration::from_millis(250);

#[derive(Default)]
pub struct Suspects {
    /// Sent on this connection and unconfirmed, by id.
    under_way: BTreeMap<u64, Channel>,
    /// The oldest message that was under way, and at the end of how many connections.
    oldest: Option<(u64, u32)>,
    /// The last id that must go alone.
    alone_until: Option<u64>,
    not_before: Option<Instant>,
}

pub struct Culprit {
    pub id: u64,
    pub channel: Channel,
    pub tries: u32,
}

impl Suspects {
    pub fn connected(&mut self, now: Instant) {
        self.under_way.clear();
        self.not_before = self.alone_until.map(|_| now + GRACE);
    }

    pub fn not_before(&self) -> Option<Instant> {
        self.not_before
    }

    pub fn has_room(&self) -> bool {
        self.alone_until.is_none() || self.under_way.is_empty()
    }

    pub fn sent(&mut self, id: u64, channel: Channel) {
        self.under_way.insert(id, channel);
        self.alone_until.take_if(|last| id > *last);
        self.not_before = None;
    }

    pub fn settled(&mut self, id: u64) {
        self.under_way.remove(&id);
    }

    /// The connection ends for a cause that is no fault of a message.
    pub fn excuse(&mut self) {
        *self = Self::default();
    }

    /// The connection has ended. Returns the message to give up, if it is time.
    pub fn judge(&mut self, is_durable: impl Fn(&Channel) -> bool) -> Option<Culprit> {
        let newest = *self.under_way.keys().next_back()?;
        let (id, channel) = self.under_way.pop_first()?;
        let earlier = self.oldest.filter(|(oldest, _)| *oldest == id);
        let tries = earlier.map_or(1, |(_, tries)| tries + 1);
        self.oldest = Some((id, tries));
        if tries >= TRIES_IN_COMPANY {
            self.alone_until = self.alone_until.max(Some(newest));
        }
        let allowed = if is_durable(&channel) { MAX_DURABLE_TRIES } else { MAX_TRIES };
        (tries >= allowed).then_some(Culprit { id, channel, tries })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The other side hangs up at `bad`, before it has confirmed what was sent together with that.
    fn first_given_up(bad: u64, is_durable: bool) -> (u64, u32) {
        let (mut suspects, mut first) = (Suspects::default(), 0);
        loop {
            suspects.connected(Instant::now());
            let unsettled = first..10;
            for id in unsettled {
                suspects.sent(id, Channel::parse("a").unwrap());
                if suspects.has_room() {
                    continue;
                } else if id == bad {
                    break;
                }
                suspects.settled(id);
                first = id + 1;
            }
            if let Some(culprit) = suspects.judge(|_| is_durable) {
                return (culprit.id, culprit.tries);
            }
        }
    }

    #[test]
    fn only_the_message_that_ends_connections_is_given_up() {
        for bad in [0, 4, 9] {
            assert_eq!(first_given_up(bad, false), (bad, 5));
            assert_eq!(first_given_up(bad, true), (bad, 20));
        }
    }
}
