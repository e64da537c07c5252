//! Between a connection and the task that serves one of its consumers.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
};

use bytes::Bytes;
use futures_util::{FutureExt, future::Shared};
use parking_lot::Mutex;
use tokio::sync::mpsc;
use wirehub_protocols::{
    Event, Refusal,
    queues::{ExchangeId, Outcome, QueueEvent},
};

use super::{
    Queue, Queues,
    lane::{Promise, promise},
    shelf::{Parts, Shelf, unreadable},
};
use crate::broker::{
    Receipt,
    queues::{Doorbell, Entry, Kind, Loss, WINDOW_BYTES, records},
};

/// The connection's end. It must be given back with [`Tap::leave`].
pub struct Tap {
    line: Arc<Line>,
    /// The connection waits before it has many of these outstanding.
    orders: mpsc::UnboundedSender<Order>,
    /// Resolves when the task has wound up.
    ended: Receipt,
}

/// What one read has settled. It takes effect if all that came before it has.
pub struct Order {
    pub after: Shared<Receipt>,
    pub outcomes: Vec<(u64, Outcome)>,
    /// With their values as they are stored.
    pub exchanges: Vec<(ExchangeId, Option<Vec<u8>>)>,
    pub done: Promise,
}

/// The task's end.
pub struct Supply {
    pub line: Arc<Line>,
    orders: mpsc::UnboundedReceiver<Order>,
    waiting: VecDeque<Order>,
    _ended: Promise,
    /// Records that have come, with whether they came before, and wait for room in the window.
    sealed: VecDeque<(u64, Bytes, bool)>,
    unsettled: BTreeMap<u64, (u64, Option<Parts>)>,
    unsettled_bytes: u64,
}

pub struct Line {
    pub queues: Arc<Queues>,
    pub queue: Arc<Queue>,
    /// The listing's, once that is known.
    pub id: AtomicU64,
    pub doorbell: Arc<Doorbell>,
    consumer: u64,
    inbox: Mutex<VecDeque<Entry>>,
    has_loss: AtomicBool,
    knows_of_loss: AtomicBool,
}

impl Queues {
    pub(super) fn tap(
        self: &Arc<Self>,
        queue: &Arc<Queue>,
        doorbell: Arc<Doorbell>,
    ) -> (Tap, Supply) {
        let line = Arc::new(Line {
            queues: self.clone(),
            queue: queue.clone(),
            id: AtomicU64::new(0),
            doorbell,
            // Far above the numbers of the consumers of reply queues, which stay on one node.
            consumer: self.broker.take_message_ids(1),
            inbox: Mutex::default(),
            has_loss: AtomicBool::new(false),
            knows_of_loss: AtomicBool::new(false),
        });
        let ((sender, orders), (_ended, ended)) = (mpsc::unbounded_channel(), promise());
        let tap = Tap { line: line.clone(), orders: sender, ended: ended.map(|_| Ok(())).boxed() };
        let (waiting, sealed, unsettled) = Default::default();
        (tap, Supply { line, orders, waiting, _ended, sealed, unsettled, unsettled_bytes: 0 })
    }
}

impl Tap {
    pub fn queue(&self) -> &Arc<Queue> {
        &self.line.queue
    }

    pub fn queue_id(&self) -> u64 {
        self.line.id.load(Relaxed)
    }

    pub fn consumer_id(&self) -> u64 {
        self.line.consumer
    }

    /// The next message, and whether there are more; if not, the doorbell rings when there are.
    pub fn take(&self) -> (Option<Entry>, bool) {
        let mut inbox = self.line.inbox.lock();
        let entry = inbox.pop_front();
        if inbox.is_empty() {
            inbox.shrink_to_fit();
        }
        (entry, !inbox.is_empty())
    }

    /// Whether a message that was taken is too old, and must be settled unseen.
    pub fn has_expired(&self, entry: &Entry, now: u64) -> bool {
        let Line { queues, queue, has_loss, .. } = &*self.line;
        let has_expired = entry.deadline(&queues.limits) < now;
        if has_expired
            && entry.is_missed_at_deadline(&queues.limits)
            && !has_loss.swap(true, Relaxed)
        {
            Loss::Oldest.log(&queue.name);
            queue.note_loss(Loss::Oldest);
        }
        has_expired
    }

    pub fn settle(
        &self,
        after: Shared<Receipt>,
        outcomes: Vec<(u64, Outcome)>,
        exchanges: Vec<(ExchangeId, Option<Vec<u8>>)>,
    ) -> Receipt {
        let (done, receipt) = promise();
        _ = self.orders.send(Order { after, outcomes, exchanges, done });
        receipt
    }

    /// What it has not settled goes back to its queue. Whatever fails here is made good later.
    pub fn leave(self) -> Receipt {
        let Line { queues, queue, knows_of_loss, .. } = &*self.line;
        // A session's client is told by the end of the session, whose own task leaves the queue.
        if queue.name.kind == Kind::Session {
            return self.ended;
        }
        if knows_of_loss.load(Relaxed) {
            let news = &mut queue.own.lock().news;
            (news.loss, news.is_loss_told) = (Loss::None, true);
        }
        let ended = self.ended;
        queues.leave(queue).then(|_| ended).boxed()
    }
}

impl Line {
    pub fn shelf(&self) -> Shelf<'_> {
        self.queues.shelf(self.queue.name.kind, self.id.load(Relaxed))
    }

    /// Whether the queue has missed messages, and the consumer is yet to be told.
    pub fn must_tell_of_loss(&self) -> bool {
        if self.queue.view.borrow().listing.as_ref().is_some_and(|it| it.loss != Loss::None) {
            self.has_loss.store(true, Relaxed);
        }
        self.has_loss.load(Relaxed) && !self.knows_of_loss.load(Relaxed)
    }

    pub fn tell_of_loss(&self) {
        self.knows_of_loss.store(true, Relaxed);
        let event = QueueEvent::Overflowed { is_session: self.queue.name.kind == Kind::Session };
        self.doorbell.outbox.notify(Event::Queue(event));
    }
}

impl Supply {
    /// How many messages have come and are not settled.
    pub fn held(&self) -> usize {
        self.sealed.len() + self.unsettled.len()
    }

    pub fn is_window_full(&self) -> bool {
        self.unsettled_bytes >= WINDOW_BYTES
    }

    pub fn receive(&mut self, sequence: u64, record: Bytes, is_redelivery: bool) {
        self.sealed.push_back((sequence, record, is_redelivery));
    }

    /// Gives the connection what has come, as far as its window allows.
    pub async fn pass_on(&mut self) -> Result<(), Refusal> {
        while !self.is_window_full()
            && let Some((sequence, record, is_redelivery)) = self.sealed.pop_front()
        {
            let (value, parts) = self.line.shelf().unpack(&record).await?;
            let mut entry = records::read_entry(sequence, &value).map_err(unreadable)?;
            // The same on every node, which the publishing node's id is not sure to be.
            Arc::make_mut(&mut entry.message).id = sequence;
            self.unsettled.insert(sequence, (entry.bytes, parts));
            self.unsettled_bytes += entry.bytes;
            let mut inbox = self.line.inbox.lock();
            inbox.push_back(Entry { is_redelivery, ..entry });
            if inbox.len() == 1 {
                self.line.doorbell.ring(self.line.consumer);
            }
        }
        Ok(())
    }

    /// Makes room in the window. Returns the message's size and its parts, if it was there.
    pub fn release(&mut self, sequence: u64) -> Option<(u64, Option<Parts>)> {
        self.unsettled.remove(&sequence).inspect(|(bytes, _)| self.unsettled_bytes -= bytes)
    }

    /// The next orders that may take effect, or `None` once the connection has left. It fails if
    /// what an order follows has. Cancelling this loses nothing.
    pub async fn next_orders(&mut self) -> Result<Option<Vec<Order>>, Refusal> {
        if self.waiting.is_empty() {
            self.waiting.extend(self.orders.recv().await);
        }
        let Some(first) = self.waiting.front() else { return Ok(None) };
        first.after.clone().await?;
        self.waiting.extend(std::iter::from_fn(|| self.orders.try_recv().ok()));
        let is_due = |order: &&Order| order.after.clone().now_or_never() == Some(Ok(()));
        let count = self.waiting.iter().take_while(is_due).count();
        Ok(Some(self.waiting.drain(..count).collect()))
    }

    /// Closes the connection, and answers its orders with the cause until it has left.
    pub async fn fail(&mut self, cause: &Refusal) {
        if !self.orders.is_closed() {
            self.line.doorbell.outbox.close(cause.clone().into());
        }
        self.waiting.drain(..).for_each(|order| drop(order.done.send(Err(cause.clone()))));
        while let Some(order) = self.orders.recv().await {
            _ = order.done.send(Err(cause.clone()));
        }
    }
}
