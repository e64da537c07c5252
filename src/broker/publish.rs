//! The path of a batch: its places in history, queues, the store, retained values, the fan-out.
//!
//! Messages on durable channels stop before the last two, and the store's writer releases them once
//! they are synced. So no subscriber holds an offset that a crash could give to another message.

use std::sync::atomic::Ordering::Relaxed;

use tokio::sync::oneshot;
use wirehub_protocols::{Channel, ConnectionId, Message, Qos};

use super::{
    Broker, Published,
    congestion::Congestion,
    fanout::{self, Tally},
    retained,
};
use crate::store::{Ticket, Writes};

impl Broker {
    /// Queues every message for its subscribers, in order, and empties `messages`. It never waits
    /// for a subscriber; a publisher that can be slowed awaits the result before it goes on.
    pub fn publish(&self, messages: &mut Vec<Message>) -> Published {
        self.publish_with(messages, self.store.writes())
    }

    /// Like [`Self::publish`], with changes that are stored together with the messages or not at all.
    pub fn publish_with(&self, messages: &mut Vec<Message>, mut writes: Writes<'_>) -> Published {
        self.traffic.published.add(messages.len());
        if let Some(peers) = self.peers.get() {
            drop(writes);
            let (pace, receipts) = (peers.pace(messages), peers.publish(messages));
            return self.deliver_here(messages).after(receipts).paced_by(pace);
        }
        self.give_ids(messages);

        // Both locks are held through the fan-out, so that a new subscriber gets each of these
        // messages either as kept or live, and everyone sees them in the order in which they are kept.
        let mut logs = self.history.lock_changed_by(messages);
        logs.append(messages, &mut writes);
        let retained = self.retained.lock_changed_by(messages);
        self.queues.route(messages, self, &mut writes);
        retained.store(messages, &mut writes);
        let held = logs.hold(messages);
        let release = (!held.is_empty()).then(|| self.release_after(held, &mut writes));
        let ticket = writes.ticket();
        // No commit can start while this is open.
        drop(writes);

        let congestion = self.fan_out(messages, retained, None, |_| true);
        drop(logs);
        messages.clear();
        self.history.make_room();
        let release = release.filter(|_| self.is_release_congested.load(Relaxed));
        Published::new(congestion, &self.store, ticket, release)
    }

    /// Gives `messages` to this node's subscribers, and empties it. Nothing is stored or passed on.
    pub fn deliver_here(&self, messages: &mut Vec<Message>) -> Published {
        self.deliver_apart(messages, &[], None)
    }

    /// Like [`Self::deliver_here`], but not to the sorted connections `passed_over`. What is retained
    /// ages from `kept_at`, if that is given.
    pub fn deliver_apart(
        &self,
        messages: &mut Vec<Message>,
        passed_over: &[ConnectionId],
        kept_at: Option<u64>,
    ) -> Published {
        let is_due = |id| passed_over.binary_search(&id).is_err();
        self.give_ids(messages);
        let retained = self.retained.lock_changed_by(messages);
        let congestion = self.fan_out(messages, retained, kept_at, is_due);
        messages.clear();
        Published::new(congestion, &self.store, Ticket::default(), None)
    }

    /// Returns the first of `count` ids that no other message has.
    pub fn take_message_ids(&self, count: usize) -> u64 {
        self.next_message_id.fetch_add(count as u64, Relaxed)
    }

    /// Drops the state of a channel that its source no longer keeps up to date.
    pub fn forget(&self, channel: &Channel) {
        let logs = self.history.lock([channel]);
        if !logs.is_holding(channel) {
            return self.retained.forget_state(channel);
        }
        let (broker, channel) = (self.this.clone(), channel.clone());
        self.store.writes().then(move |_| {
            broker.upgrade().inspect(|broker| broker.retained.forget_state(&channel));
        });
    }

    pub(super) fn give_ids(&self, messages: &mut [Message]) {
        let first_id = self.take_message_ids(messages.len());
        for (message, id) in messages.iter_mut().zip(first_id..) {
            message.id = id;
        }
    }

    fn release_after(
        &self,
        held: Vec<Message>,
        writes: &mut Writes<'_>,
    ) -> oneshot::Receiver<Congestion> {
        let (broker, (sender, receiver)) = (self.this.clone(), oneshot::channel());
        writes.then(move |is_synced| {
            if let Some(broker) = broker.upgrade() {
                _ = sender.send(broker.release(held, is_synced));
            }
        });
        receiver
    }

    fn release(&self, mut messages: Vec<Message>, is_synced: bool) -> Congestion {
        let mut logs = self.history.lock(messages.iter().map(|message| &message.channel));
        logs.release(&messages, is_synced);
        if !is_synced {
            // Those whose publisher hears of the failure are dropped. The others, such as a feed's,
            // go on as plain messages.
            messages.retain(|message| message.qos == Qos::AtMostOnce);
            messages.iter_mut().for_each(|message| message.set_position(None));
        }
        let retained = self.retained.lock_changed_by(&messages);
        let congestion = self.fan_out(&mut messages, retained, None, |_| true);
        self.is_release_congested.store(!congestion.is_clear(), Relaxed);
        congestion
    }

    fn fan_out(
        &self,
        messages: &mut [Message],
        mut retained: retained::Locked<'_>,
        kept_at: Option<u64>,
        is_due: impl Fn(ConnectionId) -> bool + Copy,
    ) -> Congestion {
        retained.keep(messages, kept_at);
        // State may be conflated for a slow subscriber, but an offset must never be skipped.
        for message in messages.iter_mut().filter(|message| message.extras().position.is_some()) {
            message.extras_mut().state = None;
        }
        let mut tally = Tally::new(self.workers.as_ref());
        let _lane = self.lanes.enter();
        for batch in messages.chunk_by(|a, b| a.extras().except == b.extras().except) {
            fanout::deliver(batch, is_due, &self.index, &self.guard_depth, &mut tally);
        }
        self.traffic.delivered.add(tally.messages);
        self.traffic.delivered_bytes.add(tally.bytes);
        Congestion::after(tally, &self.waiters)
    }
}
