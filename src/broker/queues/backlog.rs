//! A queue's messages in order: the first few in memory, and any more only on the disk.

use std::{collections::VecDeque, sync::Arc};

use wirehub_protocols::{Message, Qos, queues::Tag};

use super::records;
use crate::{
    config::queues::QueuesConfig,
    store::{Store, Ticket, Writes},
};

/// What waits in memory for a consumer that is behind.
const MEMORY_ENTRIES: usize = 8192;
const MEMORY_BYTES: u64 = 4 << 20;
/// What one read from the disk brings.
const LOAD_ENTRIES: usize = 512;
const LOAD_BYTES: u64 = 512 << 10;

#[derive(Clone)]
pub struct Entry {
    pub sequence: u64,
    pub message: Arc<Message>,
    pub tags: Option<Arc<[Tag]>>,
    /// What it counts for against the limits.
    pub bytes: u64,
    /// Unix milliseconds.
    pub queued_at: u64,
    pub is_stored: bool,
    pub is_redelivery: bool,
    /// No consumer may see it until this is synced.
    pub not_before: Ticket,
}

#[derive(Default)]
pub struct Backlog {
    queue: u64,
    /// Everything unsettled, also what is with a consumer.
    pub count: usize,
    pub bytes: u64,
    /// Messages below this sequence may have been delivered before.
    pub handed_out: u64,
    next_sequence: u64,
    front: VecDeque<Entry>,
    front_bytes: u64,
    /// How many follow `front` on the disk, from `disk_from` on.
    on_disk: usize,
    disk_from: u64,
    /// Covers the last change to an entry on the disk.
    written: Ticket,
    /// Until this is synced, the disk may show entries that have been settled.
    readable_after: Ticket,
}

pub enum Next {
    Entry(Entry),
    Empty,
    AfterSync(Ticket),
}

impl Entry {
    pub fn new(message: Arc<Message>, now: u64) -> Self {
        Self {
            sequence: 0,
            bytes: message.size() as u64,
            message,
            tags: None,
            queued_at: now,
            is_stored: false,
            is_redelivery: false,
            not_before: Ticket::default(),
        }
    }

    /// A feed publishes without asking, and cannot be refused.
    pub fn was_admitted(&self) -> bool {
        self.message.origin.is_some() || self.message.qos > Qos::AtMostOnce
    }

    /// When it is no longer delivered, in Unix milliseconds.
    pub fn deadline(&self, limits: &QueuesConfig) -> u64 {
        let oldest = self.queued_at + 1000 * u64::from(limits.message_seconds.get());
        self.message.extras().expires_at.map_or(oldest, |expiry| expiry.min(oldest))
    }

    /// A publisher that gave a lifetime expects it to end. One that gave none does not.
    pub fn is_missed_at_deadline(&self, limits: &QueuesConfig) -> bool {
        self.message.extras().expires_at != Some(self.deadline(limits))
    }
}

impl Backlog {
    pub fn new(queue: u64) -> Self {
        Self { queue, ..Self::default() }
    }

    /// Counts an entry that was found on the disk at the start.
    pub fn restore(&mut self, sequence: u64, bytes: u64) {
        self.count += 1;
        self.bytes += bytes;
        self.on_disk += 1;
        self.next_sequence = sequence + 1;
    }

    /// Whether all that it counts is with consumers.
    pub fn is_dealt_out(&self) -> bool {
        self.front.is_empty() && self.on_disk == 0
    }

    pub fn is_spilling(&self) -> bool {
        self.on_disk > 0 || self.front.len() >= MEMORY_ENTRIES || self.front_bytes >= MEMORY_BYTES
    }

    /// Appends `entry`, which is stored if it says so, or if it does not stay in memory.
    pub fn push(&mut self, mut entry: Entry, is_awaited: bool, writes: &mut Writes<'_>) {
        entry.sequence = self.next_sequence.max(self.handed_out);
        self.next_sequence = entry.sequence + 1;
        self.count += 1;
        self.bytes += entry.bytes;
        let stays_in_memory = is_awaited && !self.is_spilling();
        if entry.is_stored || !stays_in_memory {
            self.write(&entry, writes);
        }
        if stays_in_memory {
            self.front_bytes += entry.bytes;
            self.front.push_back(entry);
        } else {
            if self.on_disk == 0 {
                self.disk_from = entry.sequence;
            }
            self.on_disk += 1;
        }
    }

    /// The oldest entry, which still counts until it is removed.
    pub fn pop(&mut self, store: &Store) -> anyhow::Result<Next> {
        if self.front.is_empty() && self.on_disk > 0 {
            if !store.is_synced(self.readable_after) {
                return Ok(Next::AfterSync(self.readable_after));
            }
            let is_all_synced = store.is_synced(self.written);
            self.load(store)?;
            if self.front.is_empty() {
                anyhow::ensure!(!is_all_synced, "{} stored messages are missing", self.on_disk);
                return Ok(Next::AfterSync(self.written));
            }
        }
        match self.front.pop_front() {
            None => Ok(Next::Empty),
            Some(entry) if !store.is_synced(entry.not_before) => {
                let ticket = entry.not_before;
                self.front.push_front(entry);
                Ok(Next::AfterSync(ticket))
            }
            Some(entry) => {
                self.front_bytes -= entry.bytes;
                Ok(Next::Entry(entry))
            }
        }
    }

    /// Returns a popped entry to its place.
    pub fn put_back(&mut self, entry: Entry) {
        let place = self.front.partition_point(|other| other.sequence < entry.sequence);
        self.front_bytes += entry.bytes;
        self.front.insert(place, entry);
    }

    /// Forgets a popped entry.
    pub fn remove(&mut self, entry: &Entry, writes: &mut Writes<'_>) {
        self.count -= 1;
        self.bytes -= entry.bytes;
        if entry.is_stored {
            writes.delete(records::entry_key(self.queue, entry.sequence));
            self.written = writes.ticket();
        }
        if self.count == 0 {
            self.front.shrink_to_fit();
        }
    }

    /// Leaves everything to the disk. No entry may be popped at the time.
    pub fn unload(&mut self, writes: &mut Writes<'_>) {
        let front = std::mem::take(&mut self.front);
        let Some(first) = front.front() else { return };
        self.disk_from = first.sequence;
        self.on_disk += front.len();
        self.front_bytes = 0;
        front.iter().filter(|entry| !entry.is_stored).for_each(|entry| self.write(entry, writes));
        self.readable_after = self.written;
    }

    fn write(&mut self, entry: &Entry, writes: &mut Writes<'_>) {
        writes.put(records::entry_key(self.queue, entry.sequence), records::entry_value(entry));
        self.written = writes.ticket();
    }

    fn load(&mut self, store: &Store) -> anyhow::Result<()> {
        let entries = records::entries(store, self.queue, self.disk_from)?;
        for entry in entries.take(LOAD_ENTRIES.min(self.on_disk)) {
            let mut entry = entry?;
            entry.is_redelivery = entry.sequence < self.handed_out;
            self.disk_from = entry.sequence + 1;
            self.on_disk -= 1;
            self.front_bytes += entry.bytes;
            self.front.push_back(entry);
            if self.front_bytes >= LOAD_BYTES {
                break;
            }
        }
        Ok(())
    }
}
