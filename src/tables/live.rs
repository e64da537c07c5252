//! A table that is kept up to date on its channel.

use std::sync::Arc;

use parking_lot::Mutex;
use wirehub_protocols::{
    Message, Refusal,
    tables::{Change, Row, Table, Update},
};

use super::{
    edit::{self, Write},
    shared::SharedTable,
    storage::Storage,
    version::Version,
};
use crate::broker::{Broker, Published};

/// Each change is published with the version that it leaves, from which the broker gives new and
/// slow subscribers a snapshot. Dropping the table takes that state off its channel.
pub struct LiveTable {
    pub table: Arc<Table>,
    broker: Arc<Broker>,
    pub(super) home: Home,
}

pub(super) enum Home {
    Here {
        storage: Option<Storage>,
        /// Held while a write is published, which orders writers. Taken before any lock of the broker's.
        current: Mutex<Arc<Version>>,
    },
    Cluster(Arc<SharedTable>),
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
        let version = Arc::new(version);
        // A whole snapshot, for those who have been waiting: a stored table is opened before anyone can.
        let messages = [Update::snapshot(&table, 0, 0), Update::ready(&table, 0)];
        broker.publish(&mut messages.map(|message| edit::with_state(message, &version)).into());
        Ok(Self { table, broker, home: Home::Here { storage, current: Mutex::new(version) } })
    }

    pub(super) fn shared(shared: Arc<SharedTable>) -> Self {
        Self {
            table: shared.table.clone(),
            broker: shared.broker.clone(),
            home: Home::Cluster(shared),
        }
    }

    pub fn current(&self) -> Arc<Version> {
        match &self.home {
            Home::Here { current, .. } => current.lock().clone(),
            Home::Cluster(shared) => shared.current(),
        }
    }

    /// Whether [`Self::current`] is up to date.
    pub fn check(&self) -> Result<(), Refusal> {
        match &self.home {
            Home::Here { .. } => Ok(()),
            Home::Cluster(shared) => shared.check(),
        }
    }

    /// Applies all of `changes`, in order, or none.
    pub fn apply(&self, changes: Vec<Change>) -> Result<Published, Refusal> {
        self.apply_with(changes, Vec::new())
    }

    /// Like [`Self::apply`], with `others` published next, and on one node stored in the same commit.
    pub fn apply_with(
        &self,
        changes: Vec<Change>,
        others: Vec<Message>,
    ) -> Result<Published, Refusal> {
        self.write(Write::of(changes), others)
    }

    /// Makes `rows` the whole table. Only the differences are published.
    pub fn replace(&self, rows: Vec<Change>) -> Result<Published, Refusal> {
        self.write(Write::replacing(rows), Vec::new())
    }

    fn write(&self, write: Write, others: Vec<Message>) -> Result<Published, Refusal> {
        let (storage, mut current) = match &self.home {
            Home::Here { storage, current } => (storage, current.lock()),
            Home::Cluster(shared) => return shared.write(write, others),
        };
        let store = &self.broker.store;
        let admit = |old: Option<&Row>, new: &Row| {
            storage.iter().try_for_each(|storage| storage.admit_row(old, new, store))
        };
        let (next, effects) = write.apply(&current, admit)?;

        let mut writes = store.writes();
        if let Some(storage) = storage {
            storage.admit(&current, &next, store)?;
            // Even what changed nothing: it may repeat a write that is not yet on the disk.
            let keys = write.keys(&current);
            keys.iter().for_each(|key| storage.write(key, next.get(key), &mut writes));
            if keys.is_empty() {
                writes.then(drop);
            }
        }
        *current = Arc::new(next);
        let mut messages = edit::announce(&current, &effects);
        messages.extend(others);
        Ok(self.broker.publish_with(&mut messages, writes))
    }
}

impl Drop for LiveTable {
    fn drop(&mut self) {
        self.broker.end_state(&self.table.channel);
    }
}
