//! The changes that wait for the writer thread, in the order in which they were made.

use parking_lot::{Condvar, Mutex};
use tokio::sync::watch;
use wirehub_protocols::Refusal;

/// Also about the most that one commit releases to subscribers, so well below an outbox's limit.
const BEHIND_BYTES: usize = 2 * 1024 * 1024;

/// A place in the order of changes. The default one is before them all.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket(u64);

pub enum Change {
    Put(Vec<u8>, Vec<u8>),
    Delete(Vec<u8>),
    /// From the first key up to, but not including, the second.
    DeleteRange(Vec<u8>, Vec<u8>),
    Then(Box<dyn FnOnce(bool) + Send>),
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

/// What one commit holds.
pub struct Group {
    pub changes: Vec<Change>,
    pub ticket: Ticket,
    pub is_last: bool,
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

    /// Runs `sequel` on the writer thread, in its turn, with whether the changes are on the disk.
    /// Nobody is told that they are until it returns, so it must not wait for the store.
    pub fn then(&mut self, sequel: impl FnOnce(bool) + Send + 'static) {
        self.add(Change::Then(Box::new(sequel)));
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
                Self::Then(_) => 0,
                Self::Put(first, second) | Self::DeleteRange(first, second) => {
                    first.len() + second.len()
                }
            }
    }
}

impl Journal {
    /// Blocks until there is something to commit, or the journal is stopped.
    pub fn take(&self) -> Group {
        let mut pending = self.pending.lock();
        let is_last = |pending: &Pending| pending.stopping && pending.open == 0;
        self.has_work.wait_while(&mut pending, |pending| pending.ready.0 == 0 && !is_last(pending));
        let count = std::mem::take(&mut pending.ready.0);
        let unready = pending.changes.split_off(count);
        pending.bytes = unready.iter().map(Change::bytes).sum();
        let changes = std::mem::replace(&mut pending.changes, unready);
        Group { changes, ticket: pending.ready.1, is_last: is_last(&pending) }
    }

    pub fn report(&self, outcome: Result<Ticket, Refusal>) {
        self.progress.send_modify(|progress| match outcome {
            Ok(ticket) => progress.synced = ticket,
            Err(refusal) => drop(progress.failure.get_or_insert(refusal)),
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
