//! The changes that wait for the writer thread, in the order in which they were made.

use parking_lot::{Condvar, Mutex};
use tokio::sync::watch;
use wirehub_protocols::Refusal;

const BEHIND_BYTES: usize = 16 * 1024 * 1024;

/// A place in the order of changes. The default one is before them all.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket(u64);

pub enum Change {
    Put(Vec<u8>, Vec<u8>),
    Delete(Vec<u8>),
    /// From the first key up to, but not including, the second.
    DeleteRange(Vec<u8>, Vec<u8>),
}

/// Changes that are committed together. Each takes its place in the order as it is made, so a
/// change made under a lock is ordered like the memory that the lock guards.
pub struct Writes<'a> {
    journal: &'a Journal,
    ticket: Ticket,
}

#[derive(Default)]
pub struct Journal {
    pending: Mutex<Pending>,
    has_work: Condvar,
    progress: watch::Sender<Progress>,
}

#[derive(Default)]
struct Pending {
    changes: Vec<Change>,
    bytes: usize,
    /// The unfinished [`Writes`] that have changes. Only when there are none can a commit end.
    open: usize,
    /// How many of `changes` may be committed, and the ticket that they complete.
    ready: (usize, Ticket),
    stopping: bool,
}

#[derive(Default)]
struct Progress {
    synced: Ticket,
    failure: Option<Refusal>,
}

impl<'a> Writes<'a> {
    pub(super) fn new(journal: &'a Journal) -> Self {
        Self { journal, ticket: Ticket::default() }
    }

    pub fn put(&mut self, key: Vec<u8>, value: Vec<u8>) {
        self.add(Change::Put(key, value));
    }

    pub fn delete(&mut self, key: Vec<u8>) {
        self.add(Change::Delete(key));
    }

    pub fn delete_range(&mut self, keys: std::ops::Range<Vec<u8>>) {
        self.add(Change::DeleteRange(keys.start, keys.end));
    }

    /// Covers every change made through this, once it has been dropped.
    pub fn ticket(&self) -> Ticket {
        self.ticket
    }

    fn add(&mut self, change: Change) {
        let mut pending = self.journal.pending.lock();
        if self.ticket == Ticket::default() {
            pending.open += 1;
            self.ticket = Ticket(pending.ready.1.0 + 1);
        }
        pending.bytes += change.bytes();
        pending.changes.push(change);
    }
}

impl Drop for Writes<'_> {
    fn drop(&mut self) {
        if self.ticket == Ticket::default() {
            return;
        }
        let mut pending = self.journal.pending.lock();
        pending.open -= 1;
        if pending.open == 0 {
            pending.ready = (pending.changes.len(), self.ticket);
            self.journal.has_work.notify_one();
        }
    }
}

impl Change {
    fn bytes(&self) -> usize {
        size_of::<Self>()
            + match self {
                Self::Delete(key) => key.len(),
                Self::Put(first, second) | Self::DeleteRange(first, second) => {
                    first.len() + second.len()
                }
            }
    }
}

impl Journal {
    /// Blocks until there is something to commit. `None` once the journal is stopped and empty.
    pub fn take(&self) -> Option<(Vec<Change>, Ticket)> {
        let mut pending = self.pending.lock();
        self.has_work.wait_while(&mut pending, |pending| pending.ready.0 == 0 && !pending.stopping);
        let count = std::mem::take(&mut pending.ready.0);
        let unready = pending.changes.split_off(count);
        pending.bytes = unready.iter().map(Change::bytes).sum();
        (count > 0).then(|| (std::mem::replace(&mut pending.changes, unready), pending.ready.1))
    }

    pub fn report(&self, outcome: Result<Ticket, Refusal>) {
        self.progress.send_modify(|progress| match outcome {
            Ok(ticket) => progress.synced = ticket,
            Err(refusal) => progress.failure = Some(refusal),
        });
    }

    pub fn stop(&self) {
        self.pending.lock().stopping = true;
        self.has_work.notify_one();
    }

    pub fn check(&self) -> Result<(), Refusal> {
        self.progress.borrow().failure.clone().map_or(Ok(()), Err)
    }

    pub fn is_synced(&self, ticket: Ticket) -> bool {
        ticket == Ticket::default() || self.progress.borrow().synced >= ticket
    }

    pub fn synced(
        &self,
        ticket: Ticket,
    ) -> impl Future<Output = Result<(), Refusal>> + Send + use<> {
        let mut progress = self.progress.subscribe();
        async move {
            match progress
                .wait_for(|progress| progress.synced >= ticket || progress.failure.is_some())
                .await
            {
                Ok(progress) => progress
                    .failure
                    .clone()
                    .filter(|_| progress.synced < ticket)
                    .map_or(Ok(()), Err),
                Err(_) => Err(Refusal::Unavailable("the store has closed".into())),
            }
        }
    }

    pub fn is_behind(&self) -> bool {
        self.pending.lock().bytes > BEHIND_BYTES
    }
}
