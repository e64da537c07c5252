//! A session's messages. Its one holder reads them from the stream, so JetStream needs no consumer
//! for it, and the publishing node rings when there are more.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use tokio::{
    sync::watch,
    time::{Instant, sleep_until},
};
use wirehub_protocols::{Refusal, queues::ExchangeId};

use super::{
    Queue, Queues, Seat, Session,
    gauge::Amount,
    journal::{Changes, Journal},
    session::lost,
    shelf::{MESSAGES, Parts},
    tap::{Order, Supply},
};

const TOPIC: &str = "ring";
const RING_PATIENCE: Duration = Duration::from_secs(1);
const RING_ATTEMPTS: usize = 5;
/// How many messages wait in memory for the connection to take them.
const PREFETCH: usize = 256;
/// For a message whose node died before it could ring. What was delivered is deleted then too.
const LOOK_EVERY: Duration = Duration::from_secs(30);
const RETRY_AFTER: Duration = Duration::from_millis(250);
/// As a goal: read until the stream's leader has no more.
const THE_END: u64 = u64::MAX;

pub struct Reader {
    session: Arc<Session>,
    supply: Supply,
    journal: Journal,
    /// The last sequence that was read, and the last that is known to be there.
    read: u64,
    goal: u64,
    look_at: Instant,
    /// What has left the queue, and is still in the stream.
    spent: Amount,
    spent_parts: Vec<Parts>,
}

impl Queues {
    /// Tells the session's holder that its queue has messages up to `sequence`.
    pub(super) fn ring(self: &Arc<Self>, queue: &Queue, sequence: u64) {
        // A holder that this node has yet to hear of starts reading only after it has.
        let Some((id, node)) = queue.listing().and_then(|it| Some((it.id, *it.nodes.first()?)))
        else {
            return;
        };
        if node == self.id {
            return self.hear_ring(id, sequence);
        }
        let calls = self.calls.clone();
        self.workers.spawn(async move {
            for _ in 0..RING_ATTEMPTS {
                let again_at = Instant::now() + RING_PATIENCE;
                if calls.ask::<()>(node, TOPIC, &(id, sequence), RING_PATIENCE).await.is_ok() {
                    return;
                }
                sleep_until(again_at).await;
            }
        });
    }

    pub(super) fn answer_rings(self: &Arc<Self>) {
        let queues = self.clone();
        self.calls.answer(TOPIC, move |_, (id, sequence): (u64, u64)| {
            queues.hear_ring(id, sequence);
            std::future::ready(Ok(()))
        });
    }

    fn hear_ring(&self, id: u64, sequence: u64) {
        if let Some(bell) = self.bells.get(&id) {
            bell.send_modify(|highest| *highest = sequence.max(*highest));
        }
    }
}

impl Reader {
    pub fn new(session: &Arc<Session>, supply: Supply, journal: Journal) -> Self {
        let (line, connection) = (&supply.line, supply.line.doorbell.outbox.id);
        line.queues.publishers.insert(connection, session.clone());
        line.queue.view.send_modify(|view| view.holder = Some(connection));
        Self {
            session: session.clone(),
            read: journal.cursor,
            goal: THE_END,
            look_at: Instant::now() + LOOK_EVERY,
            // An earlier holder may have left some.
            spent: Amount { messages: u64::from(journal.cursor > 0), bytes: 0 },
            spent_parts: Vec::new(),
            supply,
            journal,
        }
    }

    pub async fn run(mut self, seat: Seat) {
        let (line, bell) = (self.supply.line.clone(), watch::Sender::new(0));
        line.queues.bells.insert(self.session.id, bell.clone());
        match self.serve(&bell).await {
            Ok(()) => self.purge().await,
            Err(cause) => self.supply.fail(&cause).await,
        }
        line.queues.bells.remove(&self.session.id);
        line.queues.publishers.remove(&line.doorbell.outbox.id);
        line.queue.view.send_modify(|view| view.holder = None);
        // From here on the mirror's subscriptions count, which the next holder may change.
        drop(self.session);
        _ = line.queues.leave(&line.queue).await;
        drop(seat);
    }

    /// Returns when the connection has left.
    async fn serve(&mut self, bell: &watch::Sender<u64>) -> Result<(), Refusal> {
        let line = self.supply.line.clone();
        let (mut rings, mut view) = (bell.subscribe(), line.queue.view.subscribe());
        let (mut link, mut had_loss) = (line.queues.nats.watch(), false);
        loop {
            if !line.queue.listing().is_some_and(|listing| self.session.is_held_in(&listing)) {
                return Err(lost());
            }
            self.supply.pass_on().await?;
            let has_loss = line.must_tell_of_loss();
            if has_loss && !std::mem::replace(&mut had_loss, true) {
                self.goal = THE_END;
            }
            let is_behind = self.read < self.goal;
            if has_loss && !is_behind && self.supply.held() == 0 {
                line.tell_of_loss();
            }
            let has_room = self.supply.held() <= PREFETCH / 2 && !self.supply.is_window_full();
            let (shelf, count) = (line.shelf(), PREFETCH.saturating_sub(self.supply.held()));
            // Orders wait for a read, since one that they cancelled would have been in vain.
            if is_behind && has_room && !line.doorbell.outbox.is_closed() {
                match shelf.read(MESSAGES, self.read + 1, count).await {
                    Ok(records) => {
                        if records.is_empty() {
                            self.goal = 0;
                        }
                        for record in records {
                            self.read = record.sequence;
                            self.supply.receive(record.sequence, record.payload, false);
                        }
                        continue;
                    }
                    Err(_) => self.look_at = Instant::now() + RETRY_AFTER,
                }
            }
            tokio::select! {
                            orders = self.supply.next_orders() => match orders? {
                                Some(orders) => self.settle(orders).await?,
                                None => return Ok(()),
                            },
                            _ = rings.changed() => {
                                bell.send_if_modified(|highest| {
                                    self.goal = self.goal.max(std::mem::take(highest));
                                    false
                                });
                            }
            _ = link.changed() => self.goal = THE_END,
                            _ = view.changed() => {}
                            () = sleep_until(self.look_at) => {
                                (self.goal, self.look_at) = (THE_END, Instant::now() + LOOK_EVERY);
                                self.purge().await;
                            }
                        }
        }
    }

    async fn settle(&mut self, mut orders: Vec<Order>) -> Result<(), Refusal> {
        let (line, mut changes) = (self.supply.line.clone(), Changes::new());
        for order in &mut orders {
            // A session's connection settles each message as it takes it, and so in order.
            for (sequence, _) in &order.outcomes {
                let Some((bytes, parts)) = self.supply.release(*sequence) else { continue };
                self.journal.cursor = self.journal.cursor.max(*sequence);
                (self.spent.messages, self.spent.bytes) =
                    (self.spent.messages + 1, self.spent.bytes + bytes);
                self.spent_parts.extend(parts);
            }
            for (id, value) in order.exchanges.drain(..) {
                // The connection waits for this step, so it has published nothing later.
                if matches!(id, ExchangeId::Incoming(_)) && value.is_some() {
                    self.journal.published = self.session.published.load(Relaxed);
                }
                changes.insert(id, value.map(Into::into));
            }
        }
        let written = self.journal.write(line.shelf(), changes).await;
        let outcome = written.and_then(|is_ours| is_ours.then_some(()).ok_or_else(lost));
        orders.into_iter().for_each(|order| drop(order.done.send(outcome.clone())));
        outcome?;
        let step = Amount::step(&line.queues.limits);
        if self.spent.messages >= step.messages || self.spent.bytes >= step.bytes {
            self.purge().await;
        }
        Ok(())
    }

    async fn purge(&mut self) {
        let shelf = self.supply.line.shelf();
        let (key, below) = (shelf.key(MESSAGES), Some(self.journal.cursor + 1));
        if self.spent.messages > 0 && shelf.log.purge(&key, below).await.is_ok() {
            self.spent = Amount::default();
            shelf.discard(std::mem::take(&mut self.spent_parts)).await;
        }
    }
}
