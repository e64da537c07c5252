//! A connection's protocol, address and subject in one word, which its outbox carries. A search
//! of a million connections then has to ask only the few that may match.

use std::{hash::BuildHasher, net::IpAddr};

use foldhash::quality::FixedState;

use crate::client::Arrival;

/// Each is a hash, in its own bits of the word.
const PROTOCOL: u64 = 0xFFFF;
const ADDRESS: u64 = 0xFF_FFFF << 16;
const SUBJECT: u64 = 0xFF_FFFF << 40;

/// What is known of a connection, or asked of one.
#[derive(Clone, Copy)]
pub struct Marks<'a> {
    pub protocol: Option<&'a str>,
    pub address: Option<IpAddr>,
    pub subject: Option<&'a str>,
}

impl<'a> Marks<'a> {
    pub fn of(arrival: &'a Arrival) -> Self {
        Self {
            protocol: Some(arrival.protocol.name()),
            address: Some(arrival.peer.ip().to_canonical()),
            subject: arrival.identity.as_ref().and_then(|who| who.subject.as_deref()),
        }
    }

    pub fn to_word(self) -> u64 {
        let hasher = FixedState::default();
        hasher.hash_one(self.protocol) & PROTOCOL
            | hasher.hash_one(self.address) & ADDRESS
            | hasher.hash_one(self.subject) & SUBJECT
    }

    /// Passes the word of every connection that has these marks, and of very few others.
    pub(super) fn sieve(self) -> impl Fn(u64) -> bool {
        let asked = self.protocol.map_or(0, |_| PROTOCOL)
            | self.address.map_or(0, |_| ADDRESS)
            | self.subject.map_or(0, |_| SUBJECT);
        let wanted = self.to_word();
        move |word| (word ^ wanted) & asked == 0
    }

    pub(super) fn are_among(self, others: Marks<'_>) -> bool {
        (self.protocol.is_none() || self.protocol == others.protocol)
            && (self.address.is_none() || self.address == others.address)
            && (self.subject.is_none() || self.subject == others.subject)
    }
}
