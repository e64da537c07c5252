//! A table that is kept up to date on its channel.

use std::sync::Arc;

use foldhash::HashSet;
use parking_lot::Mutex;
use wirehub_protocols::{
    Message, Refusal, State,
    tables::{Change, Table, Update, UpdateKind},
};

use super::{storage::Storage, version::Version};
use crate::broker::{Broker, Published};

/// The messages of one write are in memory together.
const MAX_WRITE_BYTES: usize = 64 << 20;

/// Each change is published with the version that it leaves, from which the broker gives new and
/// slow subscribers a snapshot. Dropping the table takes that state off its channel.
pub struct LiveTable {
    pub table: Arc<Table>,
    broker: Arc<Broker>,
    storage: Option<Storage>,
    /// Held while a write is published, which orders writers. Taken before any lock of the broker's.
    current: Mutex<Arc<Version>>,
}

impl LiveTable {
    /// Without `storage` the table starts empty and has no limits, and this cannot fail.
    pub fn open(
        table: Arc<Table>,
        broker: Arc<Broker>,
        storage: Option<Storage>,
    ) -> anyhow::Result<Self> {
        let mut version = Version::empty(table.clone());
        if let Some(storage) = &storage {
            storage.load(&broker.store, &mut version)?;
        }
        let opened = Self { table, broker, storage, current: Mutex::new(Arc::new(version)) };
        // A whole snapshot, for those who have been waiting: a stored table is opened before anyone can.
        let mut messages =
            vec![Update::snapshot(&opened.table, 0, 0), Update::ready(&opened.table, 0)];
        attach(&opened.current(), &mut messages);
        opened.broker.publish(&mut messages);
        Ok(opened)
    }

    pub fn current(&self) -> Arc<Version> {
        self.current.lock().clone()
    }

    /// Applies all of `changes`, in order, or none.
    pub fn apply(&self, changes: Vec<Change>) -> Result<Published, Refusal> {
        self.apply_with(changes, Vec::new())
    }

    /// Like [`Self::apply`], with `others` published next and stored in the same commit.
    pub fn apply_with(
        &self,
        changes: Vec<Change>,
        others: Vec<Message>,
    ) -> Result<Published, Refusal> {
        self.write(&mut self.current.lock(), changes, others, true)
    }

    /// Makes `rows` the whole table. Only the differences are published.
    pub fn replace(&self, rows: Vec<Change>) -> Result<Published, Refusal> {
        let mut current = self.current.lock();
        let kept: HashSet<_> = rows.iter().map(Change::key).collect();
        let gone = current.keys().filter(|key| !kept.contains(key)).cloned();
        let mut changes: Vec<_> = gone.map(Change::delete_key).collect();
        changes.extend(rows.into_iter().map(Change::whole));
        self.write(&mut current, changes, Vec::new(), false)
    }

    fn write(
        &self,
        current: &mut Arc<Version>,
        changes: Vec<Change>,
        others: Vec<Message>,
        announces_repeats: bool,
    ) -> Result<Published, Refusal> {
        let (table, store) = (&self.table, &self.broker.store);
        let mut next = Version::clone(current);
        let (mut messages, mut bytes) = (Vec::new(), 0);
        for change in &changes {
            let (row, changed) = change.apply(&table.schema, next.get(change.key()))?.unzip();
            let (old, changed) = (next.set(change.key(), row.clone()), changed.unwrap_or_default());
            if let (Some(storage), Some(row)) = (&self.storage, &row) {
                storage.admit_row(old.as_ref(), row, store)?;
            }
            let (kind, row) = match (old, row) {
                (None, Some(row)) => (UpdateKind::Insert, row),
                (Some(_), Some(row)) if announces_repeats || !changed.is_empty() => {
                    (UpdateKind::Update, row)
                }
                (Some(old), None) => (UpdateKind::Delete, old),
                _ => continue,
            };
            next.seq += 1;
            let message = Update::change(table, kind, next.seq, &row, &changed);
            bytes += message.size();
            if bytes > MAX_WRITE_BYTES {
                let cause = format!("one write may change at most {MAX_WRITE_BYTES} bytes of rows");
                return Err(Refusal::OverLimit(cause));
            }
            messages.push(message);
        }

        let mut writes = store.writes();
        if let Some(storage) = &self.storage {
            storage.admit(current, &next, store)?;
            // Even what changed nothing: it may repeat a write that is not yet on the disk.
            for key in changes.iter().map(Change::key).collect::<HashSet<_>>() {
                storage.write(key, next.get(key), &mut writes);
            }
            if changes.is_empty() {
                writes.then(drop);
            }
        }
        *current = Arc::new(next);
        attach(current, &mut messages);
        messages.extend(others);
        Ok(self.broker.publish_with(&mut messages, writes))
    }
}

impl Drop for LiveTable {
    fn drop(&mut self) {
        self.broker.forget(&self.table.channel);
    }
}

/// No subscriber starts in the middle of a batch, so each message can carry the last state.
fn attach(version: &Arc<Version>, messages: &mut [Message]) {
    for message in messages {
        message.extras_mut().state = Some(State::Snapshot(version.clone()));
    }
}
