//! The one thread that writes. Whatever arrives during a commit goes into the next.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    sync::Arc,
    thread::JoinHandle,
    time::Instant,
};

use redb::Database;
use wirehub_protocols::Refusal;

use super::{
    Shared,
    format::RECORDS,
    journal::{Change, Group},
};
use crate::telemetry::{Metric, Timer};

pub fn start(shared: Arc<Shared>) -> std::io::Result<JoinHandle<()>> {
    let syncs =
        Metric::new("store_sync_seconds", "How long commits took to reach the disk.").timer();
    let write = move || {
        let journal = &shared.journal;
        loop {
            let Group { changes, ticket, is_last } = journal.take();
            // After a failure memory and disk differ, so nothing later may be called synced.
            let outcome =
                journal.check().and_then(|()| guarded(|| store(&shared, &changes, &syncs)));
            let outcome = guarded(|| {
                for change in changes {
                    if let Change::Then(sequel) = change {
                        sequel(outcome.is_ok());
                    }
                }
                outcome
            });
            journal.report(outcome.map(|()| ticket));
            if is_last {
                break;
            }
        }
        let has_failed = journal.check().is_err();
        journal.report(Err(Refusal::Unavailable("the hub is shutting down".into())));
        let closed = shared.database.write().take().map_or(Ok(()), Database::close);
        if let (Err(error), false) = (closed, has_failed) {
            tracing::warn!(%error, "the store did not close cleanly");
        }
    };
    std::thread::Builder::new().name("store".into()).spawn(write)
}

/// With one sync. redb's checksums tell a commit that a crash has torn from a whole one.
pub fn commit(database: &Database, changes: &[Change]) -> Result<(), redb::Error> {
    let transaction = database.begin_write()?;
    let mut records = transaction.open_table(RECORDS)?;
    for change in changes {
        match change {
            Change::Put(key, value) => drop(records.insert(&key[..], &value[..])?),
            Change::Delete(key) => drop(records.remove(&key[..])?),
            Change::DeleteRange(from, to) => records.retain_in(&from[..]..&to[..], |_, _| false)?,
            Change::Then(_) => {}
        }
    }
    drop(records);
    Ok(transaction.commit()?)
}

fn store(shared: &Shared, changes: &[Change], syncs: &Timer) -> Result<(), Refusal> {
    let needs_disk = changes.iter().any(|change| !matches!(change, Change::Then(_)));
    let database = shared.database.read();
    let Some(database) = database.as_ref().filter(|_| needs_disk) else { return Ok(()) };
    let started = Instant::now();
    commit(database, changes).map_err(failure).inspect(|()| syncs.record_since(started))
}

/// redb can panic on a damaged page. If this thread ended, publishers would wait for ever.
fn guarded(work: impl FnOnce() -> Result<(), Refusal>) -> Result<(), Refusal> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| Err(failure("an internal error")))
}

fn failure(cause: impl std::fmt::Display) -> Refusal {
    tracing::error!(%cause, "the store has failed: nothing more is stored until a restart");
    Refusal::Unavailable(format!("the hub cannot write to its disk: {cause}"))
}
