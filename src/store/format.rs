//! The database's tables, and the checks that it passes before a byte of it is changed.

use std::panic::{AssertUnwindSafe, catch_unwind};

use anyhow::{Context, anyhow, bail};
use redb::{
    Builder, Database, DatabaseError, ReadableDatabase, StorageBackend, StorageError,
    TableDefinition,
};

use super::rehearsal::Rehearsal;

/// Raised by any change that an older wirehub could misread.
pub const FORMAT: u64 = 1;

pub const RECORDS: TableDefinition<&[u8], &[u8]> = TableDefinition::new("records");
pub const FACTS: TableDefinition<&str, u64> = TableDefinition::new("facts");

const CACHE_BYTES: usize = 32 * 1024 * 1024;

/// An empty store, on an empty `backend`.
pub fn create(backend: impl StorageBackend) -> Result<Database, redb::Error> {
    let database = builder().create_with_backend(backend)?;
    let transaction = database.begin_write()?;
    transaction.open_table(RECORDS)?;
    let mut facts = transaction.open_table(FACTS)?;
    facts.insert("format", FORMAT)?;
    facts.insert("incarnation", rand::random::<u64>())?;
    drop(facts);
    transaction.commit()?;
    Ok(database)
}

/// Verifies the store on `backend`, and only then recovers it from any unclean stop.
pub fn open(backend: impl StorageBackend) -> anyhow::Result<Database> {
    let rehearsal = Rehearsal::new(backend)?;
    let database = rehearse(&rehearsal)?;
    rehearsal.perform()?;
    Ok(database)
}

/// Like [`open`], but the recovery stays in memory and `backend` is only read.
pub fn inspect(backend: impl StorageBackend) -> anyhow::Result<Database> {
    rehearse(&Rehearsal::new(backend)?)
}

pub fn incarnation(database: &Database) -> anyhow::Result<u64> {
    fact(database, "incarnation")
}

pub fn check(format: u64) -> anyhow::Result<()> {
    if format > FORMAT {
        bail!(
            "it has format {format}, which is newer than this wirehub's {FORMAT}: upgrade wirehub"
        );
    }
    Ok(())
}

fn rehearse(rehearsal: &Rehearsal) -> anyhow::Result<Database> {
    // redb would take this for a new database.
    if rehearsal.len()? == 0 {
        return Err(damaged("the file is empty"));
    }
    let open =
        || builder().set_check_integrity_on_open(true).create_with_backend(rehearsal.clone());
    let database = match catch_unwind(AssertUnwindSafe(open)) {
        Ok(Ok(database)) => database,
        // An error of the system, such as a failing disk, says nothing about the file.
        Ok(Err(DatabaseError::Storage(StorageError::Io(error))))
            if error.raw_os_error().is_some() =>
        {
            return Err(error.into());
        }
        Ok(Err(error)) => return Err(damaged(error)),
        Err(_) => return Err(damaged("its pages make no sense")),
    };
    check(fact(&database, "format").context("the file is a database, but not wirehub's")?)?;
    Ok(database)
}

fn fact(database: &Database, name: &str) -> anyhow::Result<u64> {
    let value = database.begin_read()?.open_table(FACTS)?.get_owned(name)?;
    Ok(value.with_context(|| format!("it has no {name}"))?.value())
}

fn damaged(cause: impl std::fmt::Display) -> anyhow::Error {
    anyhow!(
        "it is damaged ({cause}). Nothing was changed: restore a backup, or move the folder away \
         to start afresh"
    )
}

fn builder() -> Builder {
    let mut builder = Database::builder();
    builder.set_cache_size(CACHE_BYTES);
    builder
}
