//! Maps by channel, split so that publishers of different channels seldom share a lock.

use std::hash::BuildHasher;

use foldhash::fast::RandomState;
use parking_lot::{Mutex, MutexGuard};
use smallvec::SmallVec;
use wirehub_protocols::Channel;

/// One bit for each shard.
type ShardSet = u64;

const SHARDS: usize = ShardSet::BITS as usize;

pub struct Shards<T> {
    shards: [Mutex<T>; SHARDS],
    hasher: RandomState,
}

/// Some shards, locked in the order of their numbers.
pub struct Locked<'a, T> {
    owner: &'a Shards<T>,
    set: ShardSet,
    guards: SmallVec<[MutexGuard<'a, T>; 2]>,
}

impl<T: Default> Default for Shards<T> {
    fn default() -> Self {
        Self { shards: std::array::from_fn(|_| Mutex::default()), hasher: RandomState::default() }
    }
}

impl<T> Shards<T> {
    pub fn lock<'c>(&self, channels: impl IntoIterator<Item = &'c Channel>) -> Locked<'_, T> {
        self.lock_set(channels.into_iter().fold(0, |set, channel| set | self.bit_of(channel)))
    }

    pub fn lock_all(&self) -> Locked<'_, T> {
        self.lock_set(ShardSet::MAX)
    }

    /// Locks each in turn.
    pub fn each(&self) -> impl Iterator<Item = MutexGuard<'_, T>> {
        self.shards.iter().map(Mutex::lock)
    }

    #[cfg(test)]
    pub fn is_locked(&self, channel: &Channel) -> bool {
        self.shards[self.bit_of(channel).trailing_zeros() as usize].is_locked()
    }

    fn lock_set(&self, set: ShardSet) -> Locked<'_, T> {
        let numbers =
            (0..SHARDS - set.leading_zeros() as usize).filter(|number| set >> number & 1 == 1);
        Locked {
            owner: self,
            set,
            guards: numbers.map(|number| self.shards[number].lock()).collect(),
        }
    }

    fn bit_of(&self, channel: &Channel) -> ShardSet {
        1 << (self.hasher.hash_one(channel) as usize % SHARDS)
    }
}

impl<T> Locked<'_, T> {
    pub fn is_empty(&self) -> bool {
        self.set == 0
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.guards.iter().map(|guard| &**guard)
    }

    /// `channel` is one of those that were locked.
    pub fn of(&self, channel: &Channel) -> &T {
        &self.guards[self.place_of(channel)]
    }

    pub fn of_mut(&mut self, channel: &Channel) -> &mut T {
        let place = self.place_of(channel);
        &mut self.guards[place]
    }

    fn place_of(&self, channel: &Channel) -> usize {
        (self.set & (self.owner.bit_of(channel) - 1)).count_ones() as usize
    }
}
