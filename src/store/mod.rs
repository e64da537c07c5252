//! The embedded store: ordered keys and values in redb, written by one thread that groups commits.

pub mod backup;
mod folder;
mod format;
mod journal;
pub mod record;
mod rehearsal;
#[cfg(test)]
pub mod test_disk;
#[cfg(test)]
mod tests;
mod writer;

use std::{ops::Bound, path::Path, sync::Arc, thread::JoinHandle};

use anyhow::Context;
use folder::Folder;
pub use folder::{create_private, replace_file};
use journal::Journal;
pub use journal::{Ticket, Writes};
use parking_lot::{Mutex, RwLock};
use redb::{Database, ReadableDatabase, StorageBackend, backends::InMemoryBackend};
use wirehub_protocols::Refusal;

pub struct Store {
    /// Changes when a backup is restored, and with it what the store once held may be gone.
    pub incarnation: u64,
    shared: Arc<Shared>,
    writer: Mutex<Option<JoinHandle<()>>>,
}

/// What the writer thread has too.
struct Shared {
    journal: Journal,
    /// `None` once it is closed.
    database: RwLock<Option<Database>>,
    /// Keeps other hubs out.
    _folder: Option<Folder>,
}

/// A key and its value.
pub type Record = (Vec<u8>, Vec<u8>);

/// What a record belongs to: the first byte of its key. These numbers are stored, and never change.
#[derive(Debug, Clone, Copy)]
pub enum Space {
    Retained = 1,
    History = 2,
    Queues = 3,
    Sessions = 4,
    Tables = 5,
    Bridges = 6,
    Revocations = 7,
}

impl Store {
    /// Without a folder, nothing outlives the process.
    pub fn open(path: Option<&Path>) -> anyhow::Result<Self> {
        let Some(path) = path else { return Self::on_backend(InMemoryBackend::new()) };
        let open = || {
            let folder = Folder::create(path)?;
            if !folder.has_store()? {
                folder.put_store(folder.draft_store(std::iter::empty())?)?;
            }
            Self::start(format::open(folder.backend()?)?, Some(folder))
        };
        open().with_context(|| format!("cannot open the store in {}", path.display()))
    }

    pub fn exists(path: &Path) -> bool {
        path.join(folder::STORE).is_file()
    }

    /// The store that `backend` holds, or a new one if it is empty.
    pub fn on_backend(backend: impl StorageBackend) -> anyhow::Result<Self> {
        let is_new = backend.len()? == 0;
        Self::start(if is_new { format::create(backend)? } else { format::open(backend)? }, None)
    }

    /// Starts a set of changes that reach the disk together or not at all. It costs nothing until
    /// the first change, and never blocks, so it may be used under any lock.
    pub fn writes(&self) -> Writes<'_> {
        Writes::new(&self.shared.journal)
    }

    /// The synced records whose keys start with `prefix`, in order, from the key `from` on.
    pub fn scan(
        &self,
        prefix: &[u8],
        from: &[u8],
    ) -> Result<impl Iterator<Item = Result<Record, redb::Error>> + Send + use<>, redb::Error> {
        let database = self.shared.database.read();
        scan(database.as_ref().ok_or(redb::Error::DatabaseClosed)?, prefix, from)
    }

    /// Refuses once the disk has failed.
    pub fn check(&self) -> Result<(), Refusal> {
        self.shared.journal.check()
    }

    pub fn is_synced(&self, ticket: Ticket) -> bool {
        self.shared.journal.is_synced(ticket)
    }

    /// Waits until the changes of `ticket`, and all before them, are on the disk.
    pub fn synced(
        &self,
        ticket: Ticket,
    ) -> impl Future<Output = Result<(), Refusal>> + Send + use<> {
        self.shared.journal.synced(ticket)
    }

    /// Whether so much waits for the disk that even those who want no acknowledgement must wait.
    pub fn is_behind(&self) -> bool {
        self.shared.journal.is_behind()
    }

    /// Blocks until all that is pending is committed and the database is closed. Later changes fail.
    pub fn close(&self) {
        self.shared.journal.stop();
        // A sequel can be the last to hold the store.
        let is_other =
            |writer: &mut JoinHandle<()>| writer.thread().id() != std::thread::current().id();
        if let Some(writer) = self.writer.lock().take_if(is_other) {
            _ = writer.join();
        }
    }

    fn start(database: Database, folder: Option<Folder>) -> anyhow::Result<Self> {
        let incarnation = format::incarnation(&database)?;
        let database = RwLock::new(Some(database));
        let shared = Arc::new(Shared { journal: Journal::default(), database, _folder: folder });
        Ok(Self { incarnation, writer: Mutex::new(Some(writer::start(shared.clone())?)), shared })
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        self.close();
    }
}

/// All of it comes from one commit, however long the reading takes.
fn scan(
    database: &Database,
    prefix: &[u8],
    from: &[u8],
) -> Result<impl Iterator<Item = Result<Record, redb::Error>> + Send + use<>, redb::Error> {
    let table = database.begin_read()?.open_table(format::RECORDS)?;
    let range = table.range_owned((Bound::Included(from.max(prefix)), Bound::Unbounded))?;
    let records = range.map(|record| {
        Ok(record.map(|(key, value)| (key.value().to_vec(), value.value().to_vec()))?)
    });
    let prefix = prefix.to_vec();
    Ok(records
        .take_while(move |record| !matches!(record, Ok((key, _)) if !key.starts_with(&prefix))))
}
