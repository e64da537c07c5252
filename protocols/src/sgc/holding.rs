//! What a connection has sent that must wait: for `sgc@pubrel`, or for `sgc@commit`.

use std::{
    collections::{BTreeMap, VecDeque},
    time::{Duration, Instant},
};

use serde_json::value::RawValue;

use super::Fault;
use crate::{Message, tables::Change};

const MAX_TRANSACTIONS: usize = 64;
const MAX_SCOPE_BYTES: usize = 2048;
/// For everything together, unless one message may be more than half of this.
const MAX_HELD_BYTES: usize = 8 << 20;
/// For how many releases a repeated `sgc@pubrel` is recognised.
const REMEMBERED_IDS: usize = 256;
/// Publishing to a mask searches every active channel, so it is rationed.
const MASKS_A_SECOND: u32 = 20;

#[derive(Default)]
pub struct Holding {
    transactions: Vec<Transaction>,
    /// By `id`.
    unreleased: BTreeMap<Box<str>, Unreleased>,
    acknowledged: VecDeque<Box<str>>,
    bytes: usize,
    /// When the ration of masks will be whole again.
    masks_spent_until: Option<Instant>,
}

/// What is carried out together or not at all, and the requests to acknowledge then.
#[derive(Default)]
pub struct Bundle {
    pub messages: Vec<Message>,
    pub changes: Vec<Change>,
    pub ids: Vec<Box<RawValue>>,
    pub bytes: usize,
}

pub struct Transaction {
    scope: Box<str>,
    pub bundle: Bundle,
    /// Why some part of it was refused, so that the rest must not be committed.
    pub failure: Option<String>,
}

struct Unreleased {
    channel: Box<str>,
    bundle: Bundle,
    /// The scope of the open transaction in which it was sent.
    within: Option<Box<str>>,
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
        let bundle = Bundle::default();
        self.transactions.push(Transaction { scope: scope.into(), bundle, failure: None });
        Ok(())
    }

    /// Closes a transaction. What was sent in it and awaits `sgc@pubrel` stays only if it `commits`.
    pub fn end(&mut self, scope: &str, commits: bool) -> Result<Transaction, Fault> {
        let place = self.place_of(scope);
        let place =
            place.ok_or_else(|| Fault::server(format!("no transaction on {scope:?} is open")))?;
        let mut ended = self.transactions.swap_remove(place);
        let stays = commits && ended.failure.is_none();
        let dropped = self.unreleased.extract_if(.., |_, held| {
            held.within.take_if(|within| **within == *scope).is_some() && !stays
        });
        dropped.for_each(|(_, held)| ended.bundle.append(held.bundle));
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

    /// Keeps `bundle` until its `sgc@pubrel`. A resend is kept once.
    pub fn hold(
        &mut self,
        id: &RawValue,
        channel: &str,
        bundle: Bundle,
        max_message_bytes: usize,
    ) -> Result<(), Fault> {
        if !self.unreleased.contains_key(id.get()) && !self.awaits_commit(id) {
            self.reserve(bundle.bytes, max_message_bytes)?;
            let within = self.covering(channel).map(|place| self.transactions[place].scope.clone());
            self.unreleased
                .insert(id.get().into(), Unreleased { channel: channel.into(), bundle, within });
        }
        Ok(())
    }

    /// What was held under `id`, and its channel.
    pub fn release(&mut self, id: &RawValue) -> Option<(Box<str>, Bundle)> {
        let Unreleased { channel, bundle, .. } = self.unreleased.remove(id.get())?;
        self.bytes -= bundle.bytes;
        Some((channel, bundle))
    }

    pub fn awaits_commit(&self, id: &RawValue) -> bool {
        let mut ids = self.transactions.iter().flat_map(|open| &open.bundle.ids);
        ids.any(|held| held.get() == id.get())
    }

    pub fn note_acknowledged(&mut self, id: &RawValue) {
        if self.acknowledged.len() == REMEMBERED_IDS {
            self.acknowledged.pop_front();
        }
        self.acknowledged.push_back(id.get().into());
    }

    pub fn was_acknowledged(&self, id: &RawValue) -> bool {
        self.acknowledged.iter().any(|known| **known == *id.get())
    }

    pub fn spend_mask(&mut self, now: Instant) -> Result<(), Fault> {
        let second = Duration::from_secs(1);
        let until = self.masks_spent_until.map_or(now, |until| until.max(now));
        if until >= now + second {
            let cause = format!("a connection may publish to {MASKS_A_SECOND} masks a second");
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

impl Bundle {
    fn append(&mut self, other: Self) {
        self.messages.extend(other.messages);
        self.changes.extend(other.changes);
        self.ids.extend(other.ids);
        self.bytes += other.bytes;
    }
}
