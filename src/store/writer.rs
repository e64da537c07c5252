//! The one thread that writes. Whatever arrives during a commit goes into the next.

use std::sync::Arc;

use redb::Database;
use wirehub_protocols::Refusal;

use super::{
    RECORDS,
    journal::{Change, Journal},
};

pub fn start(database: Arc<Database>, journal: Arc<Journal>) -> std::io::Result<()> {
    let write = move || {
        while let Some((changes, ticket)) = journal.take() {
            // After a failure memory and disk differ, so nothing later may be called synced.
            if journal.check().is_ok() {
                journal.report(commit(&database, &changes).map(|()| ticket).map_err(|error| {
                    tracing::error!(%error, "the store has failed");
                    Refusal::Unavailable(format!("the hub cannot write to its disk: {error}"))
                }));
            }
        }
    };
    std::thread::Builder::new().name("store".into()).spawn(write).map(drop)
}

pub fn commit(database: &Database, changes: &[Change]) -> Result<(), redb::Error> {
    let transaction = database.begin_write()?;
    let mut records = transaction.open_table(RECORDS)?;
    for change in changes {
        match change {
            Change::Put(key, value) => drop(records.insert(&key[..], &value[..])?),
            Change::Delete(key) => drop(records.remove(&key[..])?),
            Change::DeleteRange(from, to) => records.retain_in(&from[..]..&to[..], |_, _| false)?,
        }
    }
    drop(records);
    Ok(transaction.commit()?)
}
