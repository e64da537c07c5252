//! Sessions: who holds a client's id, and the queue that is kept for it.

use std::sync::Arc;

use wirehub_protocols::{
    CloseReason, Event, Refusal,
    queues::{DelayedWill, Opened, QueueEvent, SessionRequest},
};

use super::{Doorbell, Life, Member, Name, Queues, records};
use crate::{
    broker::{Broker, Outbox},
    clock,
    store::Ticket,
};

/// How many messages wait in memory for a session's connection to take them.
const PREFETCH: usize = 256;

/// A client id that is in use. Whoever wants it waits until its holder has wound up, so a session
/// never has two writers, and an old connection's will precedes the new one's messages.
pub struct Seat {
    holder: Arc<Outbox>,
    waiting: Vec<Arc<Outbox>>,
}

pub struct OpenSession {
    pub opened: Opened,
    /// The consumer of a lasting session's queue.
    pub lasting: Option<(Member, Arc<Doorbell>)>,
    pub ticket: Ticket,
}

impl Queues {
    /// Returns whether `outbox` now holds `name`. If not, it is told when to try again.
    pub fn claim(&self, name: &Name, outbox: &Arc<Outbox>) -> bool {
        let vacant = || Seat { holder: outbox.clone(), waiting: Vec::new() };
        let mut seat = self.seats.entry(name.clone()).or_insert_with(vacant);
        let is_ours = seat.holder.id == outbox.id;
        if !is_ours {
            seat.holder.close(CloseReason::TakenOver);
            seat.waiting.push(outbox.clone());
        }
        is_ours
    }

    pub fn release(&self, name: &Name) {
        for outbox in self.seats.remove(name).into_iter().flat_map(|(_, seat)| seat.waiting) {
            outbox.notify(Event::Queue(QueueEvent::SessionFree));
        }
    }
}

impl Broker {
    /// For the holder of `name`. `None`: `outbox` is to try again when it is told.
    pub fn open_session(
        &self,
        name: &Name,
        request: &SessionRequest<'_>,
        outbox: &Arc<Outbox>,
    ) -> Result<Option<OpenSession>, Refusal> {
        let expiry_seconds = self.queues.common.limits.allowed_expiry(request.expiry_seconds);
        let (opened, ticket) = self.with_registry(|registry, writes| {
            registry.catch_up(name, clock::unix_millis(), writes);
            let mut resumed = None;
            if let Some(listing) = registry.get(name) {
                self.store.check()?;
                if !request.resumes {
                    registry.delete(name, writes);
                } else if self.store.is_synced(listing.saved) {
                    resumed = Some(self.read_exchanges(name, listing.queue.id)?);
                } else {
                    let (synced, outbox) = (self.store.synced(listing.saved), outbox.clone());
                    tokio::spawn(async move {
                        // A failure is found by trying again.
                        _ = synced.await;
                        outbox.notify(Event::Queue(QueueEvent::SessionFree));
                    });
                    return Ok(None);
                }
            }
            let mut consumer = None;
            if expiry_seconds > 0 || resumed.is_some() {
                let life = &mut registry.find_or_create(name)?.life;
                (life.expiry_seconds, life.will) = (expiry_seconds, None);
                let doorbell = Doorbell::new(outbox.clone());
                consumer =
                    Some((Member::join(registry, name, &doorbell, PREFETCH, writes)?, doorbell));
            }
            Ok::<_, Refusal>(Some((Opened { expiry_seconds, resumed }, consumer)))
        });
        Ok(opened?.map(|(opened, lasting)| OpenSession { opened, lasting, ticket }))
    }

    /// `farewell` changes the expiry that the session was opened with, and may leave a will.
    pub fn close_session(&self, session: Member, farewell: Option<(u32, Option<DelayedWill>)>) {
        let (name, now) = (session.queue.name.clone(), clock::unix_millis());
        self.with_registry(|registry, writes| {
            let may_wait = registry.check_memory().is_ok();
            if let Some((listing, (expiry_seconds, will))) = registry.get(&name).zip(farewell) {
                listing.life.expiry_seconds =
                    self.queues.common.limits.allowed_expiry(expiry_seconds);
                listing.life.will = will.map(|will| Life::will(will, may_wait, now));
            }
            session.leave(registry, now, writes);
            registry.catch_up(&name, now, writes);
        });
    }

    fn read_exchanges(&self, name: &Name, session: u64) -> Result<records::Exchanges, Refusal> {
        records::exchanges(&self.store, session).map_err(|error| {
            tracing::error!(%error, session = ?name.to_string(), "cannot read a session");
            Refusal::Unavailable(format!("cannot read {name}"))
        })
    }
}
