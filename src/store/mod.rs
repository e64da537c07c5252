//! The embedded store: ordered keys and values in redb, written by one thread that groups commits.

mod journal;
pub mod record;
mod writer;

use std::{ops::Bound, path::Path, sync::Arc};

use anyhow::Context;
use journal::Journal;
pub use journal::{Ticket, Writes};
use redb::{Database, ReadableDatabase, TableDefinition, backends::InMemoryBackend};
use wirehub_protocols::Refusal;

const RECORDS: TableDefinition<&[u8], &[u8]> = TableDefinition::new("records");
const CACHE_BYTES: usize = 32 * 1024 * 1024;

pub struct Store {
    database: Arc<Database>,
    journal: Arc<Journal>,
}

/// What a record belongs to: the first byte of its key. These numbers are stored, and never change.
#[derive(Debug, Clone, Copy)]
pub enum Space {
    Retained = 1,
    History = 2,
    Queues = 3,
    Sessions = 4,
    Tables = 5,
}

impl Store {
    /// Without a folder, nothing outlives the process.
    pub fn open(folder: Option<&Path>) -> anyhow::Result<Self> {
        let mut builder = Database::builder();
        builder.set_cache_size(CACHE_BYTES);
        let database = Arc::new(match folder {
            Some(folder) => {
                std::fs::create_dir_all(folder)?;
                builder.create(folder.join("wirehub.redb")).context("cannot open the store")?
            }
            None => builder.create_with_backend(InMemoryBackend::new())?,
        });
        writer::commit(&database, &[])?;
        let journal = Arc::new(Journal::default());
        writer::start(database.clone(), journal.clone())?;
        Ok(Self { database, journal })
    }

    /// Starts a set of changes that reach the disk together or not at all. It costs nothing until
    /// the first change, and never blocks, so it may be used under any lock.
    pub fn writes(&self) -> Writes<'_> {
        Writes::new(&self.journal)
    }

    /// The synced records whose keys start with `prefix`, in order, from the key `from` on.
    pub fn scan(
        &self,
        prefix: &[u8],
        from: &[u8],
    ) -> Result<
        impl Iterator<Item = Result<(Vec<u8>, Vec<u8>), redb::Error>> + Send + use<>,
        redb::Error,
    > {
        let table = self.database.begin_read()?.open_table(RECORDS)?;
        let range = table.range_owned((Bound::Included(from.max(prefix)), Bound::Unbounded))?;
        let records = range.map(|record| {
            Ok(record.map(|(key, value)| (key.value().to_vec(), value.value().to_vec()))?)
        });
        let prefix = prefix.to_vec();
        Ok(records
            .take_while(move |record| !matches!(record, Ok((key, _)) if !key.starts_with(&prefix))))
    }

    /// Refuses once the disk has failed.
    pub fn check(&self) -> Result<(), Refusal> {
        self.journal.check()
    }

    pub fn is_synced(&self, ticket: Ticket) -> bool {
        self.journal.is_synced(ticket)
    }

    /// Waits until the changes of `ticket`, and all before them, are on the disk.
    pub fn synced(
        &self,
        ticket: Ticket,
    ) -> impl Future<Output = Result<(), Refusal>> + Send + use<> {
        self.journal.synced(ticket)
    }

    /// Whether so much waits for the disk that even those who want no acknowledgement must wait.
    pub fn is_behind(&self) -> bool {
        self.journal.is_behind()
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        self.journal.stop();
    }
}
