//! Checks messages that carry no stamp, such as a feed's: all subscribers must get the same ones.

use std::{
    collections::VecDeque,
    hash::BuildHasher,
    ops::Range,
    sync::{Arc, Mutex, MutexGuard},
};

use foldhash::quality::FixedState;

use super::{Batch, Check};
use crate::clock::Tick;

/// A subscriber that falls further behind than this is not checked until it catches up.
const MAX_ENTRIES: usize = 1 << 20;
/// How far from the expected place a message is looked for.
const SEARCH: usize = 1 << 14;

/// One channel's messages in one protocol, each written down by whoever got it first.
#[derive(Default)]
pub struct Transcript {
    forgotten: usize,
    /// Each message's hash, and when it first arrived.
    entries: VecDeque<(u64, Tick)>,
    followers: Vec<Follower>,
}

/// How far one subscriber has come.
#[derive(Clone, Copy, Default)]
struct Follower {
    previous: Option<u64>,
    /// The place of the next message. Subscribers join at different times, so it must be found.
    place: Option<usize>,
}

/// Follows a [`Transcript`]. Latency is the time behind the first subscriber.
pub struct Agreement {
    transcript: Arc<Mutex<Transcript>>,
    follower: usize,
    /// The places last passed over.
    gap: Range<usize>,
}

impl Transcript {
    pub fn lock(shared: &Mutex<Self>) -> MutexGuard<'_, Self> {
        shared.lock().expect("nothing panics under this lock")
    }

    pub fn end(&self) -> usize {
        self.forgotten + self.entries.len()
    }

    /// How many deliveries of the messages at `places` have yet to come.
    pub fn outstanding(&self, places: &Range<usize>) -> u64 {
        let behind = |follower: &Follower| {
            let place = follower.place.or_else(|| self.place_after(follower.previous?));
            places.end.saturating_sub(place.unwrap_or(0).max(places.start)) as u64
        };
        self.followers.iter().map(behind).sum()
    }

    fn place_after(&self, hash: u64) -> Option<usize> {
        Some(self.find(hash, (0..self.end()).rev())? + 1)
    }

    fn get(&self, place: usize) -> Option<(u64, Tick)> {
        self.entries.get(place.checked_sub(self.forgotten)?).copied()
    }

    fn find(&self, hash: u64, places: impl Iterator<Item = usize>) -> Option<usize> {
        places.take(SEARCH).find(|place| self.get(*place).is_some_and(|entry| entry.0 == hash))
    }

    fn push(&mut self, hash: u64, now: Tick) {
        if self.entries.len() == MAX_ENTRIES {
            self.entries.pop_front();
            self.forgotten += 1;
        }
        self.entries.push_back((hash, now));
    }
}

impl Agreement {
    pub fn new(transcript: Arc<Mutex<Transcript>>) -> Self {
        let follower = {
            let followers = &mut Transcript::lock(&transcript).followers;
            followers.push(Follower::default());
            followers.len() - 1
        };
        Self { transcript, follower, gap: 0..0 }
    }
}

impl Check for Agreement {
    fn delivery(&mut self, payload: &[u8], batch: &mut Batch) {
        let hash = FixedState::default().hash_one(payload);
        let mut transcript = Transcript::lock(&self.transcript);
        let unplaced = Follower { previous: Some(hash), place: None };
        let Follower { previous, place } =
            std::mem::replace(&mut transcript.followers[self.follower], unplaced);
        let end = transcript.end();
        let place = place.filter(|place| *place >= transcript.forgotten);
        let place = place.or((end == 0).then_some(0));
        let place = place.or_else(|| transcript.place_after(previous?));
        let Some(place) = place else { return batch.deliveries += 1 };

        if place == end {
            transcript.push(hash, batch.now);
        }
        let mut next = Some(place);
        if let Some((expected, first_arrival)) = transcript.get(place)
            && expected == hash
        {
            next = Some(place + 1);
            batch.deliver(first_arrival);
        } else if transcript.find(hash, self.gap.clone()).is_some() {
            batch.faults.reordered += 1;
        } else if transcript.find(hash, (0..place).rev()).is_some() {
            batch.faults.duplicated += 1;
        } else {
            // If it is nowhere, whoever wrote the transcript missed it.
            let ahead = transcript.find(hash, place..end);
            self.gap = place..ahead.unwrap_or(place);
            next = ahead.map(|ahead| ahead + 1);
            batch.faults.lost += self.gap.len().max(1) as u64;
            batch.deliveries += 1;
        }
        transcript.followers[self.follower].place = next;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::check::Faults;

    /// Each step is a subscriber and the messages, one a letter, that it reads at once.
    fn faults(steps: &[(usize, &str)]) -> Faults {
        let transcript = Arc::<Mutex<Transcript>>::default();
        let mut subscribers = [(); 2].map(|()| Agreement::new(transcript.clone()));
        let mut batch = Batch::default();
        for (subscriber, messages) in steps {
            for message in messages.bytes() {
                subscribers[*subscriber].delivery(&[message], &mut batch);
            }
        }
        batch.faults
    }

    #[test]
    fn subscribers_may_join_late_and_overtake_each_other() {
        let steps = [(0, "ab"), (1, "de"), (0, "cde"), (1, "fggh"), (0, "fggh")];
        assert_eq!(faults(&steps), Faults::default());
        assert_eq!(faults(&[(0, "cd"), (1, "abcde"), (0, "e")]), Faults::default());
    }

    #[test]
    fn every_disagreement_is_caught() {
        let none = Faults::default();
        assert_eq!(faults(&[(0, "abcdef"), (1, "abef")]), Faults { lost: 2, ..none });
        assert_eq!(faults(&[(0, "abd"), (1, "abcd")]), Faults { lost: 1, ..none });
        assert_eq!(faults(&[(0, "abcd"), (1, "abbcd")]), Faults { duplicated: 1, ..none });
        assert_eq!(faults(&[(0, "abcde"), (1, "abdce")]), Faults { lost: 1, reordered: 1, ..none });
    }
}
