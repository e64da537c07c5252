//! The subscribers of one pattern, grouped by the bytes that they get.

use std::{borrow::Cow, sync::Arc};

use foldhash::fast::RandomState;
use indexmap::IndexMap;
use wirehub_protocols::{Channel, ConnectionId, Form, Framing, Message, Pattern};

use super::Outbox;

/// What a subscriber hears, and how.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Interest {
    pub pattern: Pattern,
    pub voice: Voice,
    /// The deepest guard that a wildcard passes. See [`super::GuardDepth`].
    pub clearance: u8,
}

/// Everything that decides a message's bytes on the wire. Equal voices share one encoding.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Voice {
    pub form: Form,
    pub framing: Framing,
    /// The subscriber's own spelling of the channel, where its source spells it otherwise.
    pub alias: Option<Channel>,
}

/// Shared by `Arc` and copied on write, so that a fan-out needs no lock while it walks one.
#[derive(Clone, Default)]
pub struct Audience {
    groups: IndexMap<(Voice, u8), Members, RandomState>,
}

pub type Members = IndexMap<ConnectionId, Member, RandomState>;

#[derive(Clone)]
pub struct Member {
    pub outbox: Arc<Outbox>,
    /// A grant can narrow two subscriptions of one connection to the same interest.
    times: u32,
}

impl Voice {
    pub fn respell<'a>(&self, message: &'a Message) -> Cow<'a, Message> {
        let mut message = Cow::Borrowed(message);
        if let Some(alias) = &self.alias {
            message.to_mut().channel = alias.clone();
        }
        message
    }
}

impl Audience {
    pub fn add(&mut self, interest: &Interest, outbox: &Arc<Outbox>) {
        // Most audiences have one group, and many groups one member: the usual growth would triple them.
        if self.groups.is_empty() {
            self.groups.reserve_exact(1);
        }
        let group = self.groups.entry((interest.voice.clone(), interest.clearance));
        let members =
            group.or_insert_with(|| Members::with_capacity_and_hasher(1, RandomState::default()));
        members
            .entry(outbox.id)
            .or_insert_with(|| Member { outbox: outbox.clone(), times: 0 })
            .times += 1;
    }

    pub fn remove(&mut self, interest: &Interest, id: ConnectionId) {
        let key = (interest.voice.clone(), interest.clearance);
        let Some(members) = self.groups.get_mut(&key) else { return };
        match members.get_mut(&id) {
            Some(member) if member.times > 1 => member.times -= 1,
            _ => drop(members.swap_remove(&id)),
        }
        if members.is_empty() {
            self.groups.swap_remove(&key);
        } else if members.len() < members.capacity() / 8 {
            members.shrink_to_fit();
        }
    }

    pub fn is_empty(&self) -> bool {
        self.groups.is_empty()
    }

    /// A connection counts once for each voice in which it hears.
    pub fn size(&self) -> usize {
        self.groups.values().map(Members::len).sum()
    }

    /// The groups whose clearance passes a guard of this depth.
    pub fn groups(&self, guard_depth: usize) -> impl Iterator<Item = (&Voice, &Members)> {
        let cleared = self
            .groups
            .iter()
            .filter(move |((_, clearance), _)| usize::from(*clearance) >= guard_depth);
        cleared.map(|((voice, _), members)| (voice, members))
    }
}
