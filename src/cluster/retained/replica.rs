//! Gives the broker what the mirror holds, and knows which of its keys are spent.

use std::{collections::BTreeMap, sync::Arc};

use foldhash::HashMap;
use parking_lot::Mutex;
use wirehub_protocols::{Gap, Message};

use super::record::{self, Key, Kind, Record};
use crate::{
    broker::Broker,
    clock,
    cluster::{
        history::History,
        mirror::{Change, Replica},
        wire,
    },
    store::record::RecordError,
};

/// A spent record stays this long, for a node that is a little behind.
const LINGER_MILLIS: u64 = 10_000;
/// How long a piece waits for its record.
const PIECE_PATIENCE_MILLIS: u64 = 120_000;

pub struct Values {
    history: Arc<History>,
    broker: Arc<Broker>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    entries: BTreeMap<Key, Entry>,
    pieces: HashMap<Vec<u8>, Piece>,
}

struct Entry {
    id: u64,
    version: u64,
    sequence: u64,
    /// How many values it holds.
    values: usize,
    /// When it holds them no longer, in Unix milliseconds.
    spent_at: u64,
}

struct Piece {
    /// The key and the id of its record.
    of: (Key, u64),
    sequence: u64,
    seen_at: u64,
    /// Until its record comes.
    bytes: Vec<u8>,
}

impl Values {
    pub fn new(history: &Arc<History>, broker: &Arc<Broker>) -> Self {
        Self { history: history.clone(), broker: broker.clone(), state: Mutex::default() }
    }

    pub fn has(&self, key: &Key) -> bool {
        self.version(key) > 0
    }

    pub fn version(&self, key: &Key) -> u64 {
        self.state.lock().entries.get(key).map_or(0, |entry| entry.version)
    }

    /// Each with its sequence. They are oldest first, so a deletion outlasts what it has deleted.
    pub fn spent_keys(&self) -> Vec<(Vec<u8>, u64)> {
        let (state, now) = (self.state.lock(), clock::unix_millis());
        let is_spent = |entry: &Entry| entry.spent_at.saturating_add(LINGER_MILLIS) < now;
        let is_loose = |Piece { of: (key, id), seen_at, bytes, .. }: &Piece| {
            (bytes.is_empty() || seen_at + PIECE_PATIENCE_MILLIS < now)
                && state.entries.get(key).is_none_or(|entry| entry.id != *id)
        };
        let records = state.entries.iter().filter(|(_, entry)| is_spent(entry));
        let pieces = state.pieces.iter().filter(|(_, piece)| is_loose(piece));
        let mut keys: Vec<_> = (records.map(|(key, entry)| (key.write(), entry.sequence)))
            .chain(pieces.map(|(key, piece)| (key.clone(), piece.sequence)))
            .collect();
        keys.sort_unstable_by_key(|(_, sequence)| *sequence);
        keys
    }

    fn follow(&self, change: &Change<'_>) -> Result<(), RecordError> {
        let (key, piece_of) = Key::read(change.key)?;
        match (piece_of, change.value) {
            (None, Some(value)) => self.put(key, Record::read(value)?, change)?,
            (None, None) => self.delete(&key),
            (Some(id), Some(bytes)) => {
                let (sequence, seen_at) = (change.sequence, clock::unix_millis());
                let piece = Piece { of: (key, id), sequence, seen_at, bytes: bytes.into() };
                self.state.lock().pieces.insert(change.key.into(), piece);
            }
            (Some(_), None) => drop(self.state.lock().pieces.remove(change.key)),
        }
        Ok(())
    }

    fn put(&self, key: Key, record: Record<'_>, change: &Change<'_>) -> Result<(), RecordError> {
        let mut state = self.state.lock();
        let mut body = record.body.to_vec();
        for place in 0..record.pieces {
            let piece = state.pieces.get_mut(&key.piece(record.id, place));
            body.extend(std::mem::take(&mut piece.ok_or(RecordError::Damaged)?.bytes));
        }
        let known = state.entries.get(&key);
        if known.is_some_and(|known| known.id == record.id) {
            return Ok(());
        }
        // Two nodes can write on the same version, so the later record need not have the higher one.
        let known_version = known.map_or(0, |known| known.version);
        let (has_missed, version) =
            (record.version > known_version + 1, record.version.max(known_version));
        let mut messages = record::read_messages(&body)?;

        let is_deletion =
            |message: &Message| super::is_retained(message) && message.payload.is_empty();
        let deletion = messages.iter().rposition(is_deletion);
        if key.kind == Kind::Listed && deletion.is_some() {
            let listed = Key { id: 0, ..key.clone() }..=Key { id: u64::MAX, ..key.clone() };
            for (_, entry) in state.entries.range_mut(listed) {
                (entry.values, entry.spent_at) = (0, entry.spent_at.min(record.kept_at));
            }
        }
        let values = messages[deletion.map_or(0, |last| last + 1)..].iter();
        let mut values = values.filter(|message| super::is_retained(message));
        let count = values.clone().count();
        let spent_at = values.next_back().map_or(record.kept_at, |last| {
            (record.kept_at + self.broker.retained_millis())
                .min(last.extras().expires_at.unwrap_or(u64::MAX))
        });
        let Record { id, kept_at, .. } = record;
        let entry = Entry { id, version, sequence: change.sequence, values: count, spent_at };
        state.entries.insert(key.clone(), entry);
        drop(state);

        if messages.iter().any(|message| message.extras().position.is_some()) {
            self.history.retain(messages, kept_at);
            return Ok(());
        }
        if has_missed && change.is_live {
            messages.insert(0, wire::live_gap(key.channel, Gap::Link));
        }

        drop(self.broker.deliver_apart(&mut messages, &[], Some(kept_at)));
        Ok(())
    }

    /// A key that still held values went while this node was away, with the deletion of those.
    fn delete(&self, key: &Key) {
        let entry = self.state.lock().entries.remove(key);
        match entry.filter(|entry| entry.values > 0 && entry.spent_at > clock::unix_millis()) {
            Some(entry) if key.kind == Kind::Listed => {
                self.broker.drop_listed(&key.channel, entry.values)
            }
            Some(_) => {
                let mut deletion = Message::new(key.channel.clone(), "");
                deletion.retain = true;
                drop(self.broker.deliver_here(&mut vec![deletion]));
            }
            None => {}
        }
    }
}

impl Replica for Values {
    fn apply(&self, change: Change<'_>) {
        if let Err(error) = self.follow(&change) {
            tracing::error!(%error, sequence = change.sequence, "skipped a retained value");
        }
    }
}
