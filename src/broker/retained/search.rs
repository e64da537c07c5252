//! Finding the values that a wildcard matches, without holding up publishers meanwhile.
//!
//! A search locks one shard at a time, and notes what is kept and dropped while it runs. With every
//! shard locked at the end, it has only those changes to apply.

use std::{
    ops::Bound,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    thread::{self, ThreadId},
};

use foldhash::HashMap;
use parking_lot::Mutex;
use wirehub_protocols::{Channel, Message, Pattern};

use super::{GuardDepth, Interest, Locked, Retained, Shard, Value};
use crate::clock;

/// The searches that are under way. None waits for anything but locks, so a thread has at most one.
#[derive(Default)]
pub struct Searches {
    are_any: AtomicBool,
    changes: Mutex<HashMap<ThreadId, Changes>>,
}

#[derive(Default)]
struct Changes {
    kept: Vec<Value>,
    dropped: Vec<Value>,
}

/// A value beside its id and its address, so that sorting need not visit it.
type Found = ((u64, usize), Arc<Message>);

impl Retained {
    /// Locks every shard that could hold a value for these interests, and gives the live values that
    /// any of them may hear, each once, oldest first.
    pub fn search(
        &self,
        interests: &[Interest],
        guard_depth: &GuardDepth,
    ) -> (Locked<'_>, Vec<Arc<Message>>) {
        if interests.iter().all(|interest| matches!(interest.pattern, Pattern::Exact(_))) {
            let locked = self.lock_for(interests);
            let values = locked.matching(interests, guard_depth);
            return (locked, values);
        }
        let mut found = Vec::new();
        self.searches.begin();
        for shard in self.shards.each() {
            found.extend(live(heard_in(&shard, interests, guard_depth)));
        }
        found.sort_unstable_by_key(|(key, _)| *key);

        let locked = self.lock_for(interests);
        let Changes { kept, dropped } = self.searches.end();
        let is_heard = |value: &&Value| {
            interests.iter().any(|interest| hears(interest, &value.message.channel, guard_depth))
        };
        found.extend(live(kept.iter().filter(is_heard)));
        let mut dropped: Vec<_> = dropped.iter().map(key).collect();
        dropped.sort_unstable();
        found.retain(|(key, _)| dropped.binary_search(key).is_err());
        (locked, in_order(found))
    }
}

impl Locked<'_> {
    /// What [`Retained::search`] gives, from the shards that are locked.
    pub fn matching(&self, interests: &[Interest], guard_depth: &GuardDepth) -> Vec<Arc<Message>> {
        let values = self.shards.iter().flat_map(|shard| heard_in(shard, interests, guard_depth));
        in_order(live(values).collect())
    }
}

impl Searches {
    /// To be called with the value's shard locked, as is [`Self::note_dropped`].
    pub(super) fn note_kept(&self, value: &Value) {
        self.note(|changes| changes.kept.push(value.clone()));
    }

    pub(super) fn note_dropped(&self, value: &Value) {
        self.note(|changes| changes.dropped.push(value.clone()));
    }

    fn note(&self, add: impl FnMut(&mut Changes)) {
        if self.are_any.load(SeqCst) {
            self.changes.lock().values_mut().for_each(add);
        }
    }

    fn begin(&self) {
        let mut changes = self.changes.lock();
        changes.insert(thread::current().id(), Changes::default());
        self.are_any.store(true, SeqCst);
    }

    fn end(&self) -> Changes {
        let mut changes = self.changes.lock();
        let own = changes.remove(&thread::current().id());
        self.are_any.store(!changes.is_empty(), SeqCst);
        own.unwrap_or_default()
    }
}

fn heard_in<'a>(
    shard: &'a Shard,
    interests: &'a [Interest],
    guard_depth: &'a GuardDepth,
) -> impl Iterator<Item = &'a Value> {
    let slots = interests.iter().flat_map(move |interest| {
        let (exact, wild) = match &interest.pattern {
            Pattern::Exact(channel) => (shard.get(channel), None),
            wild => (None, Some(wild.spelled_segments().join("."))),
        };
        let candidates = wild.into_iter().flat_map(|prefix| {
            let rest = shard.range::<str, _>((Bound::Included(&*prefix), Bound::Unbounded));
            rest.take_while(move |(channel, _)| channel.as_str().starts_with(&prefix))
        });
        let heard = candidates.filter(move |(channel, _)| hears(interest, channel, guard_depth));
        heard.map(|(_, slot)| slot).chain(exact)
    });
    slots.flat_map(|slot| slot.all.iter().chain(&slot.last))
}

fn hears(interest: &Interest, channel: &Channel, guard_depth: &GuardDepth) -> bool {
    let Interest { pattern, clearance, .. } = interest;
    pattern.matches(channel)
        && (matches!(pattern, Pattern::Exact(_)) || guard_depth(channel) <= usize::from(*clearance))
}

fn live<'a>(values: impl Iterator<Item = &'a Value>) -> impl Iterator<Item = Found> {
    let now = clock::unix_millis();
    values
        .filter(move |value| value.expires_at > now)
        .map(|value| (key(value), value.message.clone()))
}

fn key(value: &Value) -> (u64, usize) {
    (value.message.id, Arc::as_ptr(&value.message).addr())
}

fn in_order(mut found: Vec<Found>) -> Vec<Arc<Message>> {
    // This sort takes one pass where most is in order already.
    found.sort_by_key(|(key, _)| *key);
    found.dedup_by_key(|((id, _), _)| *id);
    found.into_iter().map(|(_, message)| message).collect()
}

#[cfg(test)]
mod tests {
    use wirehub_protocols::{Encoded, Encoder, Form, Framing};

    use super::*;
    use crate::{broker::Voice, config::Limits, store::Store};

    #[derive(Debug, PartialEq, Eq, Hash)]
    struct Mute;

    impl Encoder for Mute {
        fn encode(&self, _message: &Message, _out: &mut Vec<u8>) -> Encoded {
            Encoded::Skip
        }
    }

    /// Unless its shard is locked.
    fn try_keep(retained: &Retained, id: u64, name: &str, payload: &'static str) -> bool {
        let mut message = Message::new(Channel::parse(name).unwrap(), payload);
        (message.id, message.retain) = (id, true);
        let is_free = !retained.shards.is_locked(&message.channel);
        if is_free {
            retained.lock_channel(&message.channel).keep(&[message], None);
        }
        is_free
    }

    #[test]
    fn publishers_go_on_during_a_search_and_none_of_their_changes_is_missed() {
        let store = Arc::new(Store::open(None).unwrap());
        let retained = Arc::new(Retained::open(&Limits::default(), &store).unwrap());
        for id in 1..=200 {
            try_keep(&retained, id, &format!("{id}.a"), "old");
        }
        // The guard is asked about each value, so it can play a publisher in the middle of the search.
        let last_id = Arc::new(Mutex::new(200));
        let (shared, ids) = (retained.clone(), last_id.clone());
        let publisher: GuardDepth = Box::new(move |_| {
            let id = *ids.lock() + 1;
            let payload = if id % 3 == 0 { "" } else { "new" };
            *ids.lock() +=
                u64::from(try_keep(&shared, id, &format!("{}.a", id * 7 % 250), payload));
            0
        });
        let voice = Voice { form: Form::new(Mute), framing: Framing::Bare, alias: None };
        let interests = [Interest { pattern: Pattern::parse("*.a").unwrap(), voice, clearance: 0 }];

        let (locked, found) = retained.search(&interests, &publisher);
        let unguarded: GuardDepth = Box::new(|_| 0);
        let present = locked.matching(&interests, &unguarded);
        let ids = |values: &[Arc<Message>]| values.iter().map(|value| value.id).collect::<Vec<_>>();
        assert_eq!(ids(&found), ids(&present));
        assert!(*last_id.lock() > 200);
    }
}
