//! Who holds a client's id. Nothing is stored for it: a new connection asks every node to give it up.

use std::{
    collections::hash_map::Entry,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
};

use foldhash::HashMap;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio_util::sync::CancellationToken;
use wirehub_protocols::CloseReason;

use super::Queues;
use crate::{
    broker::{
        Outbox,
        queues::{Kind, Name},
    },
    clock,
    cluster::NodeId,
};

const TOPIC: &str = "seat";

#[derive(Default)]
pub struct Seats(Mutex<HashMap<Name, Arc<Holder>>>);

/// A client id, until this is dropped. Whoever wants it waits for that, so a session has one writer.
pub struct Seat {
    queues: Arc<Queues>,
    name: Name,
}

struct Holder {
    outbox: Arc<Outbox>,
    /// Unix milliseconds. Of two who are still asking, the later stays.
    since: u64,
    is_asking: AtomicBool,
    has_left: CancellationToken,
}

#[derive(Serialize, Deserialize)]
struct Demand {
    owner: Option<Box<str>>,
    client_id: Box<str>,
    since: u64,
}

impl Queues {
    /// `None` if `outbox` has been closed, as it is when a later connection wants the seat too.
    pub(super) async fn take_seat(
        self: &Arc<Self>,
        name: &Name,
        outbox: &Arc<Outbox>,
    ) -> Option<Seat> {
        let holder = Arc::new(Holder {
            outbox: outbox.clone(),
            since: clock::unix_millis(),
            is_asking: AtomicBool::new(true),
            has_left: CancellationToken::new(),
        });
        while let Some(other) = self.seats.claim(name, &holder) {
            other.evict().await;
            if outbox.is_closed() {
                return None;
            }
        }
        let seat = Seat { queues: self.clone(), name: name.clone() };
        let demand =
            Demand { owner: name.owner.clone(), client_id: name.text.clone(), since: holder.since };
        // A node that cannot be reached keeps its clean session. A lasting one it can no longer write.
        let answers = self.calls.ask_others::<bool>(TOPIC, &demand).await;
        if answers.iter().any(|(_, has_yielded)| *has_yielded == Ok(false)) {
            outbox.close(CloseReason::TakenOver);
        }
        holder.is_asking.store(false, SeqCst);
        (!outbox.is_closed()).then_some(seat)
    }

    pub(super) fn answer_for_seats(self: &Arc<Self>) {
        let queues = self.clone();
        self.calls.answer(TOPIC, move |from: NodeId, demand: Demand| {
            let name = Kind::Session.named(demand.owner.as_deref(), &demand.client_id);
            let (holder, here) = (queues.seats.0.lock().get(&name).cloned(), queues.id);
            async move {
                let Some(holder) = holder else { return Ok(true) };
                let stays =
                    holder.is_asking.load(SeqCst) && (holder.since, here) > (demand.since, from);
                if !stays {
                    holder.evict().await;
                }
                Ok(!stays)
            }
        });
    }
}

impl Seats {
    /// Returns who is in the way.
    fn claim(&self, name: &Name, holder: &Arc<Holder>) -> Option<Arc<Holder>> {
        match self.0.lock().entry(name.clone()) {
            Entry::Occupied(other) => Some(other.get().clone()),
            Entry::Vacant(vacant) => {
                vacant.insert(holder.clone());
                None
            }
        }
    }
}

impl Holder {
    async fn evict(&self) {
        self.outbox.close(CloseReason::TakenOver);
        self.has_left.cancelled().await;
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        if let Some(holder) = self.queues.seats.0.lock().remove(&self.name) {
            holder.has_left.cancel();
        }
    }
}
