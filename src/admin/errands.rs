//! Work that only a connection's own task can do, since that owns its state.
//!
//! Errands wait here and not in the outbox: an idle connection keeps no room for them, and one whose
//! socket is blocked, which is the kind that an administrator asks about, still gets them.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    task::Wake,
    time::{Duration, Instant},
};

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::oneshot;
use wirehub_protocols::{ConnectionId, Protocol, Refusal};

use crate::{broker::Outbox, client::Client};

pub const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Errands {
    waiting: Mutex<HashMap<ConnectionId, Vec<Errand>>>,
    /// How many connections have any. While none has, no connection takes the lock.
    count: AtomicUsize,
}

/// A connection, lent by its task.
pub struct Loan<'a> {
    pub client: &'a mut Client,
    pub protocol: &'a mut dyn Protocol,
    pub opened: Instant,
}

type Errand = Box<dyn FnOnce(&mut Loan<'_>) + Send>;

impl Errands {
    /// Called by a connection whenever something other than a delivery has woken it.
    pub fn run(client: &mut Client, protocol: &mut dyn Protocol, opened: Instant) {
        let errands = client.core.admin.errands.take(client.outbox.id);
        let mut loan = Loan { client, protocol, opened };
        errands.into_iter().for_each(|errand| errand(&mut loan));
    }

    /// Has the connection of `outbox` do `work`. `None` if it has ended.
    pub(super) async fn send<T: Send + 'static>(
        &self,
        outbox: &Arc<Outbox>,
        work: impl FnOnce(&mut Loan<'_>) -> T + Send + 'static,
    ) -> Result<Option<T>, Refusal> {
        let (sender, outcome) = oneshot::channel();
        let errand = move |loan: &mut Loan<'_>| {
            if !sender.is_closed() {
                _ = sender.send(work(loan));
            }
        };
        self.edit(|waiting| waiting.entry(outbox.id).or_default().push(Box::new(errand)));
        // One that closes after this drops its errands itself.
        if outbox.is_closed() {
            self.cancel(outbox.id);
        }
        outbox.wake_by_ref();
        match tokio::time::timeout(PATIENCE, outcome).await {
            Ok(outcome) => Ok(outcome.ok()),
            Err(_) => {
                Err(Refusal::Unavailable(format!("connection {} is too busy to answer", outbox.id)))
            }
        }
    }

    /// Dropping them tells their senders that the connection has ended.
    pub fn cancel(&self, id: ConnectionId) {
        drop(self.take(id));
    }

    fn take(&self, id: ConnectionId) -> Vec<Errand> {
        if self.count.load(SeqCst) == 0 {
            return Vec::new();
        }
        self.edit(|waiting| waiting.remove(&id)).unwrap_or_default()
    }

    fn edit<T>(&self, change: impl FnOnce(&mut HashMap<ConnectionId, Vec<Errand>>) -> T) -> T {
        let mut waiting = self.waiting.lock();
        let outcome = change(&mut waiting);
        self.count.store(waiting.len(), SeqCst);
        outcome
    }
}
