//! One channel's history.

use std::{collections::VecDeque, ops::Range, sync::Arc};

use wirehub_protocols::{Channel, Message, Position};

use super::stored;
use crate::{config::channels::Policy, store::Writes};

/// JavaScript's numbers are exact below this.
pub const EPOCH_LIMIT: u64 = 1 << 53;

pub struct Log {
    pub channel: Channel,
    pub policy: Policy,
    pub epochs: Epochs,
    /// The offset of the oldest entry, or of the next if there is none.
    pub first: u64,
    /// Subscribers have been given the offsets below this.
    released: u64,
    /// How many messages wait for the disk.
    held: usize,
    entries: VecDeque<Entry>,
    pub bytes: u64,
    /// One for each entry, unless they are on the disk.
    messages: VecDeque<Arc<Message>>,
}

/// What the limits need to know of a message.
#[derive(Clone, Copy)]
pub struct Entry {
    pub bytes: u32,
    /// Unix seconds.
    pub kept_at: u32,
}

/// A restored log gives offsets out again that it gave after its backup, so it goes on in a new
/// epoch. Positions from before the backup stay good.
#[derive(Clone)]
pub struct Epochs {
    pub current: u64,
    /// The last position of each earlier epoch, oldest first.
    pub ended: Vec<Position>,
    /// The store's, when the current epoch began.
    pub incarnation: u64,
}

impl Log {
    pub fn new(channel: Channel, policy: Policy, incarnation: u64) -> Self {
        Self::starting_at(1, channel, policy, Epochs::new(incarnation))
    }

    pub fn starting_at(first: u64, channel: Channel, policy: Policy, epochs: Epochs) -> Self {
        let (entries, messages) = Default::default();
        Self {
            channel,
            policy,
            epochs,
            first,
            released: first,
            held: 0,
            entries,
            bytes: 0,
            messages,
        }
    }

    /// Notes a message that was loaded, and so is synced.
    pub fn load(&mut self, offset: u64, entry: Entry) {
        if self.entries.is_empty() {
            self.first = offset;
        }
        self.push(entry);
        self.released = self.next();
    }

    pub fn append(&mut self, message: &mut Message, now: u32, writes: &mut Writes<'_>) {
        let offset = self.next();
        // The headers of a position would be a good part of a record, and its key tells them.
        let record = self.policy.is_durable.then(|| stored::record(message, now));
        message.set_position(Some(Position { epoch: self.epochs.current, offset }));
        let bytes = record.as_ref().map_or_else(|| message.size(), Vec::len);
        self.push(Entry { bytes: u32::try_from(bytes).unwrap_or(u32::MAX), kept_at: now });
        match record {
            Some(record) => writes.put(stored::key(&self.channel, offset), record),
            None => {
                let mut copy = message.detached();
                copy.extras_mut().is_backlog = true;
                self.messages.push_back(Arc::new(copy));
                self.released = self.next();
            }
        }
    }

    /// Drops the oldest messages that are past a limit. The newest stays, however large, until it
    /// is too old.
    pub fn trim(&mut self, now: u32, writes: &mut Writes<'_>) {
        let Policy { count, bytes, seconds, .. } = self.policy;
        self.drop_while(writes, |log, oldest| {
            log.entries.len() as u64 > count
                || log.bytes > bytes && log.entries.len() > 1
                || now.saturating_sub(oldest.kept_at) > seconds
        });
    }

    pub fn shrink_to(&mut self, memory_bytes: u64, writes: &mut Writes<'_>) {
        self.drop_while(writes, |log, _| log.memory_bytes() > memory_bytes);
    }

    /// Whether `message`, on this durable channel, waits for the disk.
    pub fn hold(&mut self, message: &Message) -> bool {
        let extras = message.extras();
        let waits = extras.position.is_some() || self.is_holding() && !extras.notice;
        self.held += usize::from(waits);
        waits
    }

    pub fn release(&mut self, synced: Option<Position>) {
        self.held -= 1;
        self.released = synced.map_or(self.released, |position| position.offset + 1);
    }

    pub fn is_holding(&self) -> bool {
        self.held > 0
    }

    /// The offsets that a backlog can have.
    pub fn readable(&self) -> Range<u64> {
        self.first.min(self.released)..self.released
    }

    /// Those of `offsets` that are in memory, oldest first.
    pub fn messages(&self, offsets: Range<u64>) -> impl Iterator<Item = &Arc<Message>> {
        let place =
            |offset: u64| (offset.saturating_sub(self.first) as usize).min(self.messages.len());
        self.messages.range(place(offsets.start)..place(offsets.end))
    }

    pub fn next(&self) -> u64 {
        self.first + self.entries.len() as u64
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty() && !self.is_holding()
    }

    pub fn memory_bytes(&self) -> u64 {
        if self.policy.is_durable { 0 } else { self.bytes }
    }

    /// Rises with the time of the newest message, for a log in memory.
    pub fn freshness(&self) -> u64 {
        self.messages.back().map_or(0, |message| message.id)
    }

    pub fn store_head(&self, writes: &mut Writes<'_>) {
        if self.policy.is_durable {
            stored::put_head(self, writes);
        }
    }

    pub fn erase(&self, writes: &mut Writes<'_>) {
        if self.policy.is_durable {
            writes.delete_range(stored::head_key(&self.channel).range());
        }
    }

    fn push(&mut self, entry: Entry) {
        self.bytes += u64::from(entry.bytes);
        self.entries.push_back(entry);
    }

    fn drop_while(&mut self, writes: &mut Writes<'_>, is_over: impl Fn(&Self, Entry) -> bool) {
        let old_first = self.first;
        while let Some(oldest) =
            self.entries.front().copied().filter(|oldest| is_over(self, *oldest))
        {
            self.entries.pop_front();
            self.messages.pop_front();
            self.bytes -= u64::from(oldest.bytes);
            self.first += 1;
        }
        if self.first == old_first {
            return;
        }
        if self.entries.len() < self.entries.capacity() / 4 {
            self.entries.shrink_to_fit();
            self.messages.shrink_to_fit();
        }
        if self.policy.is_durable {
            stored::delete(&self.channel, old_first..self.first, writes);
        }
        // With no record left, only the head can tell the next offset.
        if self.entries.is_empty() {
            self.store_head(writes);
        }
    }
}

impl Epochs {
    pub fn new(incarnation: u64) -> Self {
        Self { current: new_epoch(), ended: Vec::new(), incarnation }
    }

    /// Ends the current epoch after the offsets `kept`.
    pub fn branch(&mut self, kept: Range<u64>, incarnation: u64) {
        let mut ended = std::mem::take(&mut self.ended);
        ended.push(Position { epoch: self.current, offset: kept.end - 1 });
        ended.retain(|end| end.offset + 1 >= kept.start);
        *self = Self { ended, ..Self::new(incarnation) };
    }

    pub fn position(&self, offset: u64) -> Position {
        let ended = self.ended.iter().find(|end| offset <= end.offset);
        Position { epoch: ended.map_or(self.current, |end| end.epoch), offset }
    }

    /// The last offset that this log shares with whoever saw `epoch`, if it is one of its own.
    pub fn last_of(&self, epoch: u64) -> Option<u64> {
        let ended = self.ended.iter().find(|end| end.epoch == epoch);
        ended.map(|end| end.offset).or((epoch == self.current).then_some(u64::MAX))
    }
}

pub fn new_epoch() -> u64 {
    rand::random_range(1..EPOCH_LIMIT)
}
