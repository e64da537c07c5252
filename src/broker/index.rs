//! Finds the audiences of a channel.

use std::sync::{Arc, PoisonError};

use crossbeam_utils::sync::ShardedLock;
use dashmap::{DashMap, Entry};
use foldhash::fast::RandomState;
use smallvec::SmallVec;
use wirehub_protocols::{Channel, Pattern};

use super::{
    Holding, Outbox,
    audience::{Audience, Interest},
    survey::Surveyor,
    trie::Trie,
};

/// Both halves are sharded, and locked only for a look-up: publishers share no lock.
#[derive(Default)]
pub struct Index {
    exact: DashMap<Channel, Arc<Audience>, RandomState>,
    wild: ShardedLock<Trie<Arc<Audience>>>,
}

/// A snapshot of the audiences whose patterns match one channel.
pub struct Matches {
    pub exact: Option<Arc<Audience>>,
    pub wild: SmallVec<[Arc<Audience>; 2]>,
}

impl Index {
    pub fn find(&self, channel: &Channel) -> Matches {
        let exact = self.exact.get(channel).map(|audience| audience.clone());
        let mut wild = SmallVec::new();
        let trie = self.wild.read().unwrap_or_else(PoisonError::into_inner);
        trie.visit(channel, &mut |audience| wild.push(audience.clone()));
        Matches { exact, wild }
    }

    /// Up to `limit` of the channels that match `pattern` and are subscribed by name.
    pub fn channels(&self, pattern: &Pattern, limit: usize) -> Vec<Channel> {
        let matching = self.exact.iter().filter(|entry| pattern.matches(entry.key()));
        matching.map(|entry| entry.key().clone()).take(limit).collect()
    }

    pub fn survey(&self, found: &mut Surveyor<'_>) {
        for entry in &self.exact {
            found(entry.key().as_str(), Holding::Subscribers(entry.size()));
        }
        // A copy, since a subscriber that waits for this lock holds up every publisher.
        let mut wild = Vec::new();
        let trie = self.wild.read().unwrap_or_else(PoisonError::into_inner);
        trie.each(&mut |spelling, audience| wild.push((spelling, audience.size())));
        drop(trie);
        wild.into_iter().for_each(|(name, size)| found(&name, Holding::WildSubscribers(size)));
    }

    /// Adds `new` and removes `old`. Interests with the same pattern trade places in one step.
    pub fn replace(&self, outbox: &Arc<Outbox>, old: &[Interest], new: &[Interest]) {
        let mut leaving: SmallVec<[&Interest; 2]> = old.iter().collect();
        for interest in new {
            outbox.count(&interest.pattern);
            let replaced = leaving.iter().position(|old| old.pattern == interest.pattern);
            let replaced = replaced.map(|position| leaving.swap_remove(position));
            self.edit(&interest.pattern, |audience| {
                audience.add(interest, outbox);
                replaced.into_iter().for_each(|old| audience.remove(old, outbox.id));
            });
        }
        for interest in leaving {
            self.edit(&interest.pattern, |audience| audience.remove(interest, outbox.id));
        }
    }

    fn edit(&self, pattern: &Pattern, change: impl FnOnce(&mut Audience)) {
        match pattern {
            Pattern::Exact(channel) => {
                let mut entry = match self.exact.entry(channel.clone()) {
                    Entry::Occupied(entry) => entry,
                    vacant => vacant.insert_entry(Arc::default()),
                };
                change(Arc::make_mut(entry.get_mut()));
                if entry.get().is_empty() {
                    entry.remove();
                }
            }
            Pattern::Wild(wildcard) => {
                self.wild.write().unwrap_or_else(PoisonError::into_inner).edit(wildcard, |slot| {
                    change(Arc::make_mut(slot.get_or_insert_default()));
                    slot.take_if(|audience| audience.is_empty());
                });
            }
        }
    }
}
