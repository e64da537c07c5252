//! Opens a session on this node, and keeps its subscriptions.

use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
};

use foldhash::HashMap;
use tokio::sync::oneshot;
use wirehub_protocols::{
    Event, Message, Qos, Refusal,
    queues::{DelayedWill, Opened, QueueEvent, SessionRequest, Tag},
};

use super::{
    Queue, Queues, Seat, Tap,
    catalog::Preview,
    journal::Journal,
    listing::{Bindings, Draft, Listing},
    reading::Reader,
    shelf::digest_of,
};
use crate::{
    broker::{
        Outbox, Receipt,
        queues::{Binding, Doorbell, Life, Name},
    },
    clock,
    store::record::Fields,
};

/// Has the outcome by the time the connection gets [`QueueEvent::SessionFree`].
pub type Opening = oneshot::Receiver<Result<(Opened, Tenancy), Refusal>>;

pub enum Tenancy {
    Clean(Seat),
    Lasting(Arc<Session>, Tap, Arc<Doorbell>),
}

/// A lasting session whose connection is on this node.
pub struct Session {
    queues: Arc<Queues>,
    pub(super) id: u64,
    /// Has its subscriptions.
    pub(super) preview: Preview,
    has_unlisted_bindings: AtomicBool,
    /// How many QoS 2 messages its client has published.
    pub(super) published: AtomicU64,
}

impl Queues {
    /// Makes `outbox` the one connection with this client id in the cluster.
    pub fn open_session(
        self: &Arc<Self>,
        name: &Name,
        request: &SessionRequest<'_>,
        outbox: &Arc<Outbox>,
    ) -> Result<Opening, Refusal> {
        let (resumes, expiry_seconds) =
            (request.resumes, self.limits.allowed_expiry(request.expiry_seconds));
        // Refused before it displaces another connection.
        if expiry_seconds > 0 || resumes && self.listed(name).is_some() {
            self.check()?;
        }
        let (queues, name, outbox) = (self.clone(), name.clone(), outbox.clone());
        let (opened, opening) = oneshot::channel();
        self.workers.spawn(async move {
            let Some(seat) = queues.take_seat(&name, &outbox).await else { return };
            let outcome = if expiry_seconds > 0 || resumes && queues.listed(&name).is_some() {
                Box::pin(queues.open_lasting(&name, resumes, expiry_seconds, seat, &outbox)).await
            } else {
                queues.discard_session(&name).await;
                Ok((Opened::default(), Tenancy::Clean(seat)))
            };
            _ = opened.send(outcome);
            outbox.notify(Event::Queue(QueueEvent::SessionFree));
        });
        Ok(opening)
    }

    /// Ids for the QoS 2 messages of lasting sessions. A client that resumes sends again what it
    /// had no answer to, in order, so each gets the id that it had, and no queue stores it twice.
    pub(super) fn marks(&self, messages: &[Message]) -> HashMap<*const Message, u128> {
        let mark = |message: &Message| {
            let session = self.publishers.get(&message.origin?)?;
            let fields = Fields::value()
                .number(session.id)
                .number(session.published.fetch_add(1, Relaxed))
                .bytes(message.channel.as_str())
                .bytes(&message.payload);
            Some((std::ptr::from_ref(message), digest_of(fields)))
        };
        messages.iter().filter(|message| message.qos == Qos::ExactlyOnce).filter_map(mark).collect()
    }

    fn listed(&self, name: &Name) -> Option<Arc<Queue>> {
        self.catalog.find(name).filter(|queue| queue.listing().is_some())
    }

    /// While NATS is away the clean session starts all the same, and the old one ends later.
    async fn discard_session(self: &Arc<Self>, name: &Name) {
        let Some(queue) = self.listed(name) else { return };
        let end = |draft: &mut Draft| {
            draft.end();
            Ok(())
        };
        if self.check().is_err() || self.change_in_turn(&queue, end).await.is_err() {
            let sequence = queue.view.borrow().sequence;
            queue.own.lock().news.discarded = Some(sequence);
        }
    }

    async fn open_lasting(
        self: &Arc<Self>,
        name: &Name,
        resumes: bool,
        expiry_seconds: u32,
        seat: Seat,
        outbox: &Arc<Outbox>,
    ) -> Result<(Opened, Tenancy), Refusal> {
        let preview = self.catalog.preview(name)?;
        if !resumes {
            preview.bind_only(&Bindings::new());
        }

        let (queues, queue) = (self.clone(), preview.queue.clone());
        let listed = self.in_turn(&preview.queue, async move {
            let listed = queues
                .change(&queue, |draft| Ok(queues.list_session(draft, resumes, expiry_seconds)));
            let listed = listed.await?;
            queue.own.lock().consumers += usize::from(listed.is_some());
            Ok(listed)
        });
        let Some((listing, is_resumed)) = listed.await? else {
            return Ok((Opened::default(), Tenancy::Clean(seat)));
        };
        preview.bind_only(&listing.bindings);

        let (mut journal, mut resumed) = (Journal::default(), None);
        if is_resumed {
            let read = Journal::take_over(self.shelf(name.kind, listing.id)).await;
            let read = read.and_then(|journal| Ok((Some(journal.exchanges()?), journal)));
            (resumed, journal) = read.inspect_err(|_| drop(self.leave(&preview.queue)))?;
        }
        let doorbell = Doorbell::new(outbox.clone());
        let (tap, supply) = self.tap(&preview.queue, doorbell.clone());
        supply.line.id.store(listing.id, Relaxed);
        let session = Arc::new(Session {
            queues: self.clone(),
            id: listing.id,
            preview,
            has_unlisted_bindings: AtomicBool::new(false),
            published: AtomicU64::new(journal.published),
        });
        self.workers.spawn(Reader::new(&session, supply, journal).run(seat));
        Ok((Opened { expiry_seconds, resumed }, Tenancy::Lasting(session, tap, doorbell)))
    }

    /// Returns the listing, if the session is a lasting one, and whether it was there before.
    fn list_session(
        &self,
        draft: &mut Draft,
        resumes: bool,
        expiry_seconds: u32,
    ) -> Option<(Listing, bool)> {
        if !resumes {
            draft.end();
        }
        let is_resumed = draft.listing.is_some();
        if !is_resumed && expiry_seconds > 0 {
            draft.listing = Some(Listing::new(expiry_seconds, draft.now));
        }
        let listing = draft.listing.as_mut()?;
        listing.life = Life { expiry_seconds, left_at: None, will: None };
        listing.nodes = vec![self.id];
        Some((listing.clone(), is_resumed))
    }
}

impl Session {
    pub fn binding(&self, key: &str) -> Option<Arc<Binding>> {
        self.preview.binding(key)
    }

    pub fn bindings(&self) -> Vec<(Box<str>, Tag)> {
        self.preview.bindings().into_iter().map(|(key, binding)| (key, binding.tag)).collect()
    }

    /// Sets or removes a subscription. Only setting one can be refused.
    pub fn bind(
        self: &Arc<Self>,
        key: &str,
        binding: Option<Binding>,
    ) -> Result<Option<Receipt>, Refusal> {
        if binding.is_some() {
            self.queues.check()?;
            if self.binding(key).is_none() {
                self.queues.catalog.check_memory()?;
            }
        }
        if !self.preview.bind(key, binding.map(Arc::new)) {
            return Ok(None);
        }
        self.has_unlisted_bindings.store(true, Relaxed);
        let session = self.clone();
        Ok(Some(
            self.queues.in_turn(&self.preview.queue, async move { session.list_bindings().await }),
        ))
    }

    /// Says what becomes of the session when its connection leaves.
    pub fn bid_farewell(&self, expiry_seconds: u32, will: Option<DelayedWill>) {
        let (queues, now) = (&self.queues, clock::unix_millis());
        let may_wait = queues.catalog.check_memory().is_ok();
        self.preview.queue.own.lock().news.farewell = Some(Life {
            expiry_seconds: queues.limits.allowed_expiry(expiry_seconds),
            left_at: Some(now),
            will: will.map(|will| Life::will(will, may_wait, now)),
        });
    }

    /// Whether `listing` still gives the session to this node.
    pub(super) fn is_held_in(&self, listing: &Listing) -> bool {
        listing.id == self.id && listing.nodes.contains(&self.queues.id)
    }

    /// One change serves all the filters of a read.
    async fn list_bindings(&self) -> Result<(), Refusal> {
        if !self.has_unlisted_bindings.swap(false, Relaxed) {
            return Ok(());
        }
        let bindings = self.preview.bindings();
        let list = |draft: &mut Draft| {
            let listing = draft.listing.as_mut().filter(|listing| self.is_held_in(listing));
            listing.ok_or_else(lost)?.bindings = bindings.clone();
            Ok(())
        };
        self.queues.change(&self.preview.queue, list).await
    }
}

pub(super) fn lost() -> Refusal {
    Refusal::Unavailable(
        "this node has lost the session, having been cut off from the others".into(),
    )
}
