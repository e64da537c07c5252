//! Keeps messages from going round.
//!
//! A header names the bridges that a message has crossed, and none carries it a second time. Not
//! every protocol has headers, so a bridge also knows its own messages by their content.

use std::{
    collections::VecDeque,
    hash::BuildHasher,
    time::{Duration, Instant},
};

use foldhash::HashMap;
use wirehub_protocols::Message;

pub const VIA: &str = "wirehub-via";
pub const EVERY_BRIDGE: &str = "*";

const ECHO_WITHIN: Duration = Duration::from_secs(60);
const MAX_ECHOES: usize = 65_536;

/// Fingerprints of what was lately sent.
#[derive(Default)]
pub struct Echoes {
    sent: VecDeque<(u64, Instant)>,
    counts: HashMap<u64, Count>,
}

#[derive(Default)]
struct Count {
    sent: usize,
    awaited: usize,
}

/// The bridges that `message` has crossed, and then `bridge`.
pub fn trail(message: &Message, bridge: &str) -> String {
    crossed(message).chain([bridge]).collect::<Vec<_>>().join(",")
}

pub fn mark(message: &mut Message, bridge: &str) {
    let trail = trail(message, bridge);
    message.headers.retain(|(name, _)| name != VIA);
    message.headers.push((VIA.into(), trail.into()));
}

pub fn has_crossed(message: &Message, bridge: &str) -> bool {
    crossed(message).any(|name| name == bridge || name == EVERY_BRIDGE)
}

fn crossed(message: &Message) -> impl Iterator<Item = &str> {
    message.headers.iter().filter(|(name, _)| name == VIA).flat_map(|(_, names)| names.split(','))
}

impl Echoes {
    pub fn expect(&mut self, name: &str, payload: &[u8], now: Instant) {
        self.forget_old(now);
        let print = self.counts.hasher().hash_one((name, payload));
        self.sent.push_back((print, now));
        let count = self.counts.entry(print).or_default();
        count.sent += 1;
        count.awaited += 1;
    }

    /// Whether this is a message coming back. Each that was sent accounts for one.
    pub fn take(&mut self, name: &str, payload: &[u8], now: Instant) -> bool {
        self.forget_old(now);
        if self.sent.is_empty() {
            return false;
        }
        let print = self.counts.hasher().hash_one((name, payload));
        let count = self.counts.get_mut(&print).filter(|count| count.awaited > 0);
        count.map(|count| count.awaited -= 1).is_some()
    }

    fn forget_old(&mut self, now: Instant) {
        while let Some(&(print, sent_at)) = self.sent.front()
            && (self.sent.len() > MAX_ECHOES || now.duration_since(sent_at) > ECHO_WITHIN)
        {
            self.sent.pop_front();
            match self.counts.get_mut(&print) {
                Some(count) if count.sent > 1 => {
                    count.sent -= 1;
                    count.awaited = count.awaited.min(count.sent);
                }
                _ => drop(self.counts.remove(&print)),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_message_sent_accounts_for_one_echo_for_a_while() {
        let (mut echoes, now) = (Echoes::default(), Instant::now());
        (0..2).for_each(|_| echoes.expect("a", b"1", now));
        echoes.expect("b", b"1", now);
        assert!(!echoes.take("a", b"2", now));
        assert_eq!([(); 3].map(|()| echoes.take("a", b"1", now)), [true, true, false]);
        assert!(!echoes.take("b", b"1", now + 2 * ECHO_WITHIN));
        assert!(echoes.counts.is_empty());
    }
}
