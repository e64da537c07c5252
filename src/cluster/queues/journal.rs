//! How far a session has come: its place in its queue, and its unfinished exchanges.
//!
//! Each record is one step, stored only if it follows the last. So a step is whole or absent, and a
//! node that has lost the session to another can write no more.

use std::collections::BTreeMap;

use bytes::Bytes;
use wirehub_protocols::{Refusal, queues::ExchangeId};

use super::shelf::{Parts, Shelf, unreadable};
use crate::{
    broker::queues::records::{self, Exchanges},
    cluster::log::Terms,
    store::record::{Fields, Reader, RecordError},
};

const TOPIC: &str = "journal";
/// After this many steps the whole state is written, and they are deleted.
const STEPS_BETWEEN_WHOLES: usize = 256;
const BYTES_BETWEEN_WHOLES: usize = 8 << 20;

#[derive(Default)]
pub struct Journal {
    /// Messages up to this sequence have left the queue.
    pub cursor: u64,
    /// How many QoS 2 messages the client has published.
    pub published: u64,
    exchanges: BTreeMap<ExchangeId, Bytes>,
    last_sequence: u64,
    /// What has been stored since the last whole state, that included.
    steps: usize,
    bytes: usize,
    parts: Vec<Parts>,
}

/// An exchange's new value, or its end.
pub type Changes = BTreeMap<ExchangeId, Option<Bytes>>;

impl Journal {
    /// Reads it, and writes a step that shuts out whoever had it before.
    pub async fn take_over(shelf: Shelf<'_>) -> Result<Self, Refusal> {
        let mut journal = Self::default();
        for _ in 0..8 {
            while let records = shelf.read_patiently(TOPIC, journal.last_sequence + 1).await?
                && !records.is_empty()
            {
                for record in records {
                    let (step, parts) = shelf.unpack(&record.payload).await?;
                    journal.replay(&step).map_err(unreadable)?;
                    journal.count(record.sequence, step.len(), parts);
                }
            }
            if journal.write(shelf, Changes::new()).await? {
                return Ok(journal);
            }
        }
        Err(Refusal::Unavailable("another connection is still using the session".into()))
    }

    pub fn exchanges(&self) -> Result<Exchanges, Refusal> {
        let read = |(id, value): (&ExchangeId, &Bytes)| Ok((*id, records::read_exchange(value)?));
        self.exchanges.iter().map(read).collect::<Result<_, _>>().map_err(unreadable)
    }

    /// Stores `changes` with the present `cursor` and `published`. Returns false, and must not be
    /// used again, if another node has written meanwhile.
    pub async fn write(&mut self, shelf: Shelf<'_>, mut changes: Changes) -> Result<bool, Refusal> {
        changes.iter().for_each(|(id, value)| self.set(*id, value.clone()));
        let is_whole = self.steps >= STEPS_BETWEEN_WHOLES || self.bytes >= BYTES_BETWEEN_WHOLES;
        if is_whole {
            changes = self.exchanges.iter().map(|(id, it)| (*id, Some(it.clone()))).collect();
        }
        let step = Fields::value().flag(is_whole).number(self.cursor).number(self.published);
        let step = step.list(&changes, |fields, (id, value)| {
            records::add_exchange_id(fields, *id).optional(value.as_ref(), Fields::bytes)
        });
        let (record, parts) = shelf.pack(step.as_bytes()).await?;
        let (key, terms) =
            (shelf.key(TOPIC), Terms { after: Some(self.last_sequence), ..Terms::default() });
        let Some(sequence) = shelf.log.append(&key, record, terms).await? else { return Ok(false) };
        if is_whole {
            (self.steps, self.bytes) = (0, 0);
            // What a failure leaves, the next purge takes.
            if shelf.log.purge(&key, Some(sequence)).await.is_ok() {
                shelf.discard(std::mem::take(&mut self.parts)).await;
            }
        }
        self.count(sequence, if is_whole { 0 } else { step.as_bytes().len() }, parts);
        Ok(true)
    }

    pub fn replay(&mut self, step: &[u8]) -> Result<(), RecordError> {
        let fields = &mut Reader::value(step)?;
        if fields.flag()? {
            self.exchanges.clear();
        }
        (self.cursor, self.published) = (fields.amount()?, fields.amount()?);
        for _ in 0..fields.number()? {
            let id = records::read_exchange_id(fields)?;
            self.set(id, fields.optional(Reader::bytes)?.map(Bytes::copy_from_slice));
        }
        Ok(())
    }

    fn set(&mut self, id: ExchangeId, value: Option<Bytes>) {
        match value {
            Some(value) => self.exchanges.insert(id, value),
            None => self.exchanges.remove(&id),
        };
    }

    fn count(&mut self, sequence: u64, bytes: usize, parts: Option<Parts>) {
        (self.last_sequence, self.steps, self.bytes) =
            (sequence, self.steps + 1, self.bytes + bytes);
        self.parts.extend(parts);
    }
}
