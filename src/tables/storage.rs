//! A stored table's records, and its limits.

use anyhow::{Context, ensure};
use wirehub_protocols::{
    Refusal, Snapshot,
    tables::{Key, Row, Table},
};

use super::version::Version;
use crate::{
    config::{Limits, datasets::DatasetConfig},
    store::{
        Space, Store, Writes,
        record::{Fields, Reader},
    },
};

/// A few bytes from a client can rewrite a whole row, so back-pressure alone does not bound what
/// waits for the disk. Rows beyond this size are not rewritten while it is behind.
const LARGE_ROW_BYTES: usize = 16 * 1024;

pub const ADVICE: &str = "restore the old definition, or give the table a new name";

pub struct Storage {
    prefix: Fields,
    max_rows: usize,
    max_bytes: usize,
    max_row_bytes: usize,
}

impl Storage {
    pub fn new(table: &Table, config: &DatasetConfig, limits: &Limits) -> Self {
        Self {
            prefix: Fields::key(Space::Tables).bytes(&*table.name),
            max_rows: config.max_rows(),
            max_bytes: config.max_bytes(),
            max_row_bytes: limits.message_bytes.get(),
        }
    }

    /// A row that no longer fits the schema stops the hub, which loses nothing.
    pub fn load(&self, store: &Store, into: &mut Version) -> anyhow::Result<()> {
        for record in store.scan(&self.prefix.clone().done(), &[])? {
            let (stored_key, value) = record?;
            let (key, row) = Row::restore(&into.table.schema, Reader::value(&value)?.text()?)
                .with_context(|| format!("a stored row does not fit its fields ({ADVICE})"))?;
            ensure!(self.key(&key) == stored_key, "its key has changed ({ADVICE})");
            into.set(&key, Some(row));
        }
        Ok(())
    }

    pub fn admit_row(&self, old: Option<&Row>, new: &Row, store: &Store) -> Result<(), Refusal> {
        let limit = self.max_row_bytes;
        if new.as_str().len() > limit {
            Err(Refusal::OverLimit(format!("a row may have at most {limit} bytes")))
        } else if old.is_some_and(|old| old.as_str().len() > LARGE_ROW_BYTES) && store.is_behind() {
            Err(Refusal::Unavailable("the disk is too far behind to rewrite a large row".into()))
        } else {
            Ok(())
        }
    }

    /// A table that is over a lowered limit may still shrink.
    pub fn admit(&self, old: &Version, new: &Version, store: &Store) -> Result<(), Refusal> {
        let full = |limit, unit| {
            let name = &new.table.name;
            Err(Refusal::OverLimit(format!("the table {name:?} may hold at most {limit} {unit}")))
        };
        if new.count() > self.max_rows.max(old.count()) {
            full(self.max_rows, "rows")
        } else if new.bytes() > self.max_bytes.max(old.bytes()) {
            full(self.max_bytes, "bytes")
        } else {
            store.check()
        }
    }

    pub fn write(&self, key: &Key, row: Option<&Row>, writes: &mut Writes<'_>) {
        match row {
            Some(row) => writes.put(self.key(key), Fields::value().bytes(row.as_str()).done()),
            None => writes.delete(self.key(key)),
        }
    }

    fn key(&self, key: &Key) -> Vec<u8> {
        self.prefix.clone().bytes(key.as_bytes()).done()
    }
}
