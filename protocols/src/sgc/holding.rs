//! What a connection has sent that must wait: for `sgc@pubrel`, or for `sgc@commit`.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    hash::{DefaultHasher, Hash, Hasher},
    time::{Duration, Instant},
};

use serde_json::value::RawValue;

use super::Fault;
use crate::{Message, presence::Spread, tables::Change};

const MAX_TRANSACTIONS: usize = 64;
const MAX_SCOPE_BYTES: usize = 2048;
/// For everything together, unless one message may be more than half of this.
const MAX_HELD_BYTES: usize = 8 << 20;
/// For how many releases a resend, or a repeated `sgc@pubrel`, is recognised.
const REMEMBERED_IDS: usize = 256;
/// A mask that stands for its channels means a search through all, so it is rationed.
const MASKS_A_SECOND: u32 = 20;

#[derive(Default)]
pub struct Holding {
    transactions: Vec<Transaction>,
    /// By `id`.
    unreleased: BTreeMap<Box<str>, Unreleased>,
    delivered: VecDeque<(Box<str>, Digest)>,
    bytes: usize,
    /// When the ration of masks will be whole again.
    masks_spent_until: Option<Instant>,
}

/// What is carried out together or not at all, and the requests to acknowledge then.
#[derive(Default)]
pub struct Bundle {
    pub messages: Vec<Message>,
    pub spreads: Vec<Spread>,
    pub changes: Vec<Change>,
    pub ids: Vec<Box<RawValue>>,
    /// Those of `ids` that have had their `sgc@pubrel`.
    pub released: BTreeMap<Box<str>, Digest>,
    pub bytes: usize,
}

/// Tells a resend from another publication with the same `id`.
#[derive(Clone, Copy, PartialEq)]
pub struct Digest(u64);

#[derive(Default)]
pub struct Transaction {
    scope: Box<str>,
    pub bundle: Bundle,
    /// Why some part of it was refused, so that the rest must not be committed.
    pub failure: Option<String>,
    /// The ids of what was sent in it and awaits `sgc@pubrel`.
    unreleased: BTreeSet<Box<str>>,
}

struct Unreleased {
    channel: Box<str>,
    bundle: Bundle,
    digest: Digest,
}

impl Holding {
    pub fn has_transactions(&self) -> bool {
        !self.transactions.is_empty()
    }

    pub fn begin(&mut self, scope: &str) -> Result<(), Fault> {
        if scope.len() > MAX_SCOPE_BYTES {
            return Err(crate::NameError::TooLong.into());
        } else if self.place_of(scope).is_some() {
            return Err(Fault::server(format!("a transaction on {scope:?} is already open")));
        } else if self.transactions.len() == MAX_TRANSACTIONS {
            let cause =
                format!("a connection may have at most {MAX_TRANSACTIONS} open transactions");
            return Err(Fault::server(cause));
        }
        self.transactions.push(Transaction { scope: scope.into(), ..Transaction::default() });
        Ok(())
    }

    /// Closes a transaction. What was sent in it and awaits `sgc@pubrel` stays only if it `commits`.
    pub fn end(&mut self, scope: &str, commits: bool) -> Result<Transaction, Fault> {
        let place = self.place_of(scope);
        let place =
            place.ok_or_else(|| Fault::server(format!("no transaction on {scope:?} is open")))?;
        let mut ended = self.transactions.swap_remove(place);
        if !commits || ended.failure.is_some() {
            let dropped = ended.unreleased.iter().filter_map(|id| self.unreleased.remove(id));
            dropped.for_each(|held| ended.bundle.append(held.bundle));
        }
        self.bytes -= ended.bundle.bytes;
        Ok(ended)
    }

    /// Adds `bundle` to the transaction that covers `channel`, or gives it back if none does.
    pub fn defer(
        &mut self,
        channel: &str,
        bundle: Bundle,
        max_message_bytes: usize,
    ) -> Result<Option<Bundle>, Fault> {
        let Some(place) = self.covering(channel) else { return Ok(Some(bundle)) };
        self.reserve(bundle.bytes, max_message_bytes)?;
        self.transactions[place].bundle.append(bundle);
        Ok(None)
    }

    /// Fails the transaction that covers `channel`, or all if the channel is not known.
    pub fn spoil(&mut self, channel: Option<&str>, fault: &Fault) {
        let only = channel.map(|channel| self.covering(channel));
        for (place, transaction) in self.transactions.iter_mut().enumerate() {
            if only.is_none_or(|only| only == Some(place)) {
                transaction.failure.get_or_insert_with(|| fault.message.clone());
            }
        }
    }

    /// Whether this QoS 2 publication has come before. An `id` is free once it is acknowledged.
    pub fn is_resend(&mut self, id: &RawValue, digest: Digest) -> Result<bool, Fault> {
        let held = self.unreleased.get(id.get()).map(|held| held.digest);
        match held.or_else(|| self.awaiting_commit(id)) {
            Some(known) if known == digest => Ok(true),
            Some(_) => {
                Err(Fault::invalid_request("another publication with this `id` is being held"))
            }
            None => {
                self.delivered.retain(|(old, known)| **old != *id.get() || *known == digest);
                Ok(self.was_delivered(id))
            }
        }
    }

    /// Keeps `bundle` until its `sgc@pubrel`.
    pub fn hold(
        &mut self,
        (id, digest): (&RawValue, Digest),
        channel: &str,
        bundle: Bundle,
        max_message_bytes: usize,
    ) -> Result<(), Fault> {
        self.reserve(bundle.bytes, max_message_bytes)?;
        if let Some(place) = self.covering(channel) {
            self.transactions[place].unreleased.insert(id.get().into());
        }
        self.unreleased
            .insert(id.get().into(), Unreleased { channel: channel.into(), bundle, digest });
        Ok(())
    }

    /// What was held under `id`, and its channel.
    pub fn release(&mut self, id: &RawValue) -> Option<(Box<str>, Bundle)> {
        let (id, Unreleased { channel, mut bundle, digest }) =
            self.unreleased.remove_entry(id.get())?;
        self.transactions.iter_mut().for_each(|open| _ = open.unreleased.remove(&id));
        self.bytes -= bundle.bytes;
        bundle.released.insert(id, digest);
        Some((channel, bundle))
    }

    pub fn awaiting_commit(&self, id: &RawValue) -> Option<Digest> {
        self.transactions.iter().find_map(|open| open.bundle.released.get(id.get()).copied())
    }

    pub fn note_delivered(&mut self, released: BTreeMap<Box<str>, Digest>) {
        for publication in released {
            if self.delivered.len() == REMEMBERED_IDS {
                self.delivered.pop_front();
            }
            self.delivered.push_back(publication);
        }
    }

    pub fn was_delivered(&self, id: &RawValue) -> bool {
        self.delivered.iter().any(|(known, _)| **known == *id.get())
    }

    pub fn spend_mask(&mut self, now: Instant) -> Result<(), Fault> {
        let second = Duration::from_secs(1);
        let until = self.masks_spent_until.map_or(now, |until| until.max(now));
        if until >= now + second {
            let cause =
                format!("a connection may publish to or leave {MASKS_A_SECOND} masks a second");
            return Err(Fault::server(cause));
        }
        self.masks_spent_until = Some(until + second / MASKS_A_SECOND);
        Ok(())
    }

    fn place_of(&self, scope: &str) -> Option<usize> {
        self.transactions.iter().position(|open| *open.scope == *scope)
    }

    fn covering(&self, channel: &str) -> Option<usize> {
        self.place_of(channel).or_else(|| self.place_of(""))
    }

    fn reserve(&mut self, bytes: usize, max_message_bytes: usize) -> Result<(), Fault> {
        let limit = MAX_HELD_BYTES.max(2 * max_message_bytes);
        if self.bytes + bytes > limit {
            let cause = format!("at most {limit} bytes may wait for sgc@commit and sgc@pubrel");
            return Err(Fault::server(cause));
        }
        self.bytes += bytes;
        Ok(())
    }
}

impl Digest {
    pub fn of(message: &Message) -> Self {
        let mut hasher = DefaultHasher::new();
        (&message.channel, &message.event, &message.payload).hash(&mut hasher);
        Self(hasher.finish())
    }
}

impl Bundle {
    fn append(&mut self, other: Self) {
        self.messages.extend(other.messages);
        self.spreads.extend(other.spreads);
        self.changes.extend(other.changes);
        self.ids.extend(other.ids);
        self.released.extend(other.released);
        self.bytes += other.bytes;
    }
}
