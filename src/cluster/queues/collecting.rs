//! The publishing node stores each queue's copy of a message.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use futures_util::{FutureExt, future::try_join_all};
use wirehub_protocols::{Channel, Message, Qos, Refusal};

use super::{
    Queue, Queues,
    lane::{Promise, promise},
};
use crate::{
    broker::{
        Receipt,
        queues::{Entry, Kind, Loss},
    },
    cluster::unavailable,
};

/// How much may wait on this node for JetStream.
const MAX_WAITING_BYTES: u64 = 256 << 20;

/// What one publication of a batch gives one queue.
pub struct Batch {
    copies: Vec<Parcel>,
    /// The session that was meant. One that has started afresh since gets none of it.
    session: Option<u64>,
    stored: Promise,
}

pub struct Parcel {
    pub entry: Entry,
    /// JetStream stores it once in a queue, however often it is sent.
    pub id: u128,
}

impl Queues {
    /// Whether every queue that would take `message` can. On the path of every publication.
    pub fn admit(&self, message: &Message) -> Result<(), Refusal> {
        let (switchboard, guard) = (&self.catalog.switchboard, self.broker.guard());
        let (channel, is_acknowledged) = (&message.channel, message.qos > Qos::AtMostOnce);
        let mut outcome = Ok(());
        switchboard.others.visit(channel, guard, |route| {
            let queue = &route.queue;
            if outcome.is_err() || !queue.wants(message.qos) {
                return;
            }
            let refuses = queue.refuses();
            if refuses && queue.gauge.lock().is_surely_full() {
                outcome = Err(queue.name.full_refusal());
            } else if refuses || is_acknowledged {
                outcome = self.check_flow();
            }
        });
        // A session never refuses for want of room, so its many routes matter only in an outage.
        if is_acknowledged
            && !switchboard.sessions.is_empty()
            && let Err(failure) = self.check_flow()
        {
            switchboard.sessions.visit(channel, guard, |route| {
                if route.binding.qos > Qos::AtMostOnce {
                    outcome = Err(failure.clone());
                }
            });
        }
        outcome
    }

    /// Whether any queue is bound to `channel`.
    pub fn collects(&self, channel: &Channel) -> bool {
        let (switchboard, mut is_bound) = (&self.catalog.switchboard, false);
        for routes in [&switchboard.others, &switchboard.sessions] {
            routes.visit(channel, self.broker.guard(), |_| is_bound = true);
        }
        is_bound
    }

    /// Gives a batch to the queues that want it. On the path of every publication.
    pub fn collect(self: &Arc<Self>, messages: &[Message]) -> Option<Receipt> {
        let (mut receipts, mut marks) = (Vec::new(), None);
        self.catalog.switchboard.share_out(messages, self.broker.guard(), |share| {
            let queue = share.queue();
            let marks = marks.get_or_insert_with(|| self.marks(messages));
            let (holder, id) = {
                let view = queue.view.borrow();
                (view.holder, view.listing.as_ref().map(|listing| listing.id))
            };
            let parcel = |(source, entry)| {
                let id = marks.get(&std::ptr::from_ref(source)).copied();
                Parcel { entry, id: id.unwrap_or_else(rand::random) }
            };
            let wanted = share.entries_by_source(holder).filter(|(it, _)| queue.wants(it.qos));
            let copies: Vec<_> = wanted.map(parcel).collect();
            if copies.is_empty() {
                return;
            }
            if !is_awaited(queue, &copies)
                && let Err(cause) = self.check_flow()
            {
                return self.miss(queue, &cause);
            }
            self.waiting_bytes.fetch_add(bytes_of(&copies), Relaxed);
            let session = id.filter(|_| queue.name.kind == Kind::Session);
            let (stored, receipt) = promise();
            self.append_in_turn(queue, Batch { copies, session, stored });
            receipts.push(receipt);
        });
        (!receipts.is_empty()).then(|| try_join_all(receipts).map(|all| all.map(drop)).boxed())
    }

    pub(super) async fn append(self: &Arc<Self>, queue: &Arc<Queue>, batches: Vec<Batch>) {
        let id = queue.listing().map(|listing| listing.id);
        let meant = batches.iter().filter(|batch| batch.session.is_none_or(|it| Some(it) == id));
        let copies = meant.flat_map(|batch| &batch.copies).collect();
        let outcome = self.store(queue, copies).await;
        for Batch { copies, stored, .. } in batches {
            self.waiting_bytes.fetch_sub(bytes_of(&copies), Relaxed);
            _ = stored.send(match &outcome {
                Err(cause) if !is_awaited(queue, &copies) => {
                    self.miss(queue, cause);
                    Ok(())
                }
                outcome => outcome.clone(),
            });
        }
    }

    async fn store(
        self: &Arc<Self>,
        queue: &Arc<Queue>,
        mut copies: Vec<&Parcel>,
    ) -> Result<(), Refusal> {
        let Some(listing) = queue.listing() else { return Ok(()) };
        let refuses = queue.refuses();
        if listing.loss == Loss::Newest {
            copies.retain(|copy| refuses && copy.entry.was_admitted());
        }
        let mut rest = &copies[..];
        while let Some(first) = rest.first() {
            queue.gauge.lock().weigh(first.entry.bytes);
            if !self.finds_room(queue).await? {
                if refuses && rest.iter().any(|copy| copy.entry.was_admitted()) {
                    return Err(queue.name.full_refusal());
                }
                Loss::Newest.log(&queue.name);
                queue.note_loss(Loss::Newest);
                return self.change(queue, |_| Ok(())).await;
            }
            // What a queue has admitted it takes whole, as on one node.
            let count = queue.gauge.lock().spend(rest.iter().map(|it| it.entry.bytes), refuses);
            let shelf = self.shelf(queue.name.kind, listing.id);
            let stored = shelf.append(&rest[..count]).await;
            if queue.name.kind == Kind::Session {
                // Some may be there even after a failure.
                self.ring(queue, stored.clone().unwrap_or(u64::MAX));
            }
            stored?;
            rest = &rest[count..];
        }
        if refuses {
            self.tell_if_full(queue).await;
        }
        Ok(())
    }

    fn check_flow(&self) -> Result<(), Refusal> {
        if self.waiting_bytes.load(Relaxed) >= MAX_WAITING_BYTES {
            return Err(unavailable("too much waits for JetStream"));
        }
        self.check()
    }

    /// For messages whose publisher cannot be told. A group promises nothing of those.
    fn miss(&self, queue: &Queue, cause: &Refusal) {
        if queue.name.kind != Kind::Group {
            queue.note_loss(Loss::Oldest);
        }
        if self.missed.fetch_add(1, Relaxed) == 0 {
            let (queue, cause) = (queue.name.to_string(), cause.to_string());
            tracing::warn!(?queue, ?cause, "a queue misses messages of QoS 0");
        }
    }
}

/// Whether a publisher will hear of a failure to store these.
fn is_awaited(queue: &Queue, copies: &[Parcel]) -> bool {
    copies.iter().any(|Parcel { entry, .. }| {
        entry.message.qos > Qos::AtMostOnce || entry.was_admitted() && queue.refuses()
    })
}

fn bytes_of(copies: &[Parcel]) -> u64 {
    copies.iter().map(|copy| copy.entry.bytes).sum()
}
