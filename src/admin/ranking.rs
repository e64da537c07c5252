//! One page of a collection that is in no order, in memory that does not grow with the collection.

use std::{borrow::Borrow, collections::BTreeMap};

/// The least of the keys that it has been offered, each with a value.
pub struct Ranking<K, V> {
    limit: usize,
    entries: BTreeMap<K, V>,
}

impl<K: Ord, V> Ranking<K, V> {
    pub fn new(limit: usize) -> Self {
        Self { limit, entries: BTreeMap::new() }
    }

    /// The value of `key`, made by `new` the first time, if `key` is among the least so far.
    pub fn offer<Q>(&mut self, key: &Q, new: impl FnOnce() -> V) -> Option<&mut V>
    where
        K: Borrow<Q>,
        Q: Ord + ToOwned<Owned = K> + ?Sized,
    {
        if self.entries.len() == self.limit {
            if self.entries.last_key_value()?.0.borrow() < key {
                return None;
            } else if !self.entries.contains_key(key) {
                self.entries.pop_last();
            }
        }
        Some(self.entries.entry(key.to_owned()).or_insert_with(new))
    }

    /// The least first.
    pub fn into_entries(self) -> impl Iterator<Item = (K, V)> {
        self.entries.into_iter()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn it_keeps_the_least_keys_with_all_of_their_offers(
            keys in prop::collection::vec(0..20u8, 0..60),
            limit in 0..8usize,
        ) {
            let (mut ranking, mut all) = (Ranking::new(limit), BTreeMap::new());
            for key in keys {
                *all.entry(key).or_insert(0) += 1;
                if let Some(count) = ranking.offer(&key, || 0) {
                    *count += 1;
                }
            }
            prop_assert!(ranking.into_entries().eq(all.into_iter().take(limit)));
        }
    }
}
