//! Subscribing from a position: the join of a channel's history with its live traffic.

use std::sync::Arc;

use wirehub_protocols::{Message, Pattern, Position, Qos, Refusal, State};

use super::{Broker, Interest, Item, Outbox, Replay, retained};

pub struct Resumption<'a> {
    pub key: &'a str,
    pub since: Position,
    pub wants_retained: bool,
    /// For a subscriber whose QoS 1 and 2 messages come through a queue, and not live: the first
    /// offset that the queue has. The outbox must not be read until all before it are synced.
    pub queued_from: Option<u64>,
}

impl Broker {
    /// Like [`Self::subscribe`], for an interest in one channel, with what has been published there
    /// after a position queued first. Returns how many retained values are among that.
    pub fn resume(
        &self,
        outbox: &Arc<Outbox>,
        old: &[Interest],
        new: &[Interest],
        Resumption { key, since, wants_retained, queued_from }: Resumption<'_>,
    ) -> Result<usize, Refusal> {
        let [Interest { pattern: Pattern::Exact(channel), voice, .. }] = new else {
            return Err(Refusal::Invalid("only one channel can resume from a position".into()));
        };
        let mut logs = self.history.lock([channel]);
        let retained = self.retained.lock_for(new);
        let mut backlog = logs.backlog(channel, Some(since))?;
        let live_from = backlog.end().map_or(0, |end| end.offset + 1);
        let queued_from = queued_from.unwrap_or(live_from);
        backlog.extend_to(queued_from);
        let comes_no_other_way = move |mut message: Arc<Message>| {
            let offset = message.extras().position.map(|position| position.offset);
            if message.qos == Qos::AtMostOnce {
                return (offset < Some(live_from)).then_some(message);
            }
            // The form skips these like live ones, a turn's worth at a time: there may be millions.
            if offset >= Some(queued_from) {
                Arc::make_mut(&mut message).extras_mut().is_backlog = false;
            }
            Some(message)
        };

        let mut values = retained.matching(new, &self.guard_depth);
        let is_covered =
            |value: &Message| value.extras().position.is_some_and(|at| backlog.covers(at));
        values.retain(|value| wants_retained && !is_covered(value));
        let count = values.len();
        // What the history lacks is older than it, but for a snapshot, which is of the present.
        let is_snapshot =
            |value: &Arc<Message>| matches!(value.extras().state, Some(State::Snapshot(_)));
        let (snapshot, older): (Vec<_>, Vec<_>) = values.into_iter().partition(is_snapshot);

        let messages = (backlog.take_gap().into_iter().chain(older))
            .chain(backlog.filter_map(comes_no_other_way))
            .chain(snapshot.into_iter().flat_map(retained::spelled_out));
        let bytes = size_of_val(&messages) + count * size_of::<Arc<Message>>();
        let replay =
            Replay { key: key.into(), voice: voice.clone(), messages: Box::new(messages), bytes };
        outbox.push(Item::Replay(Box::new(replay)));
        self.reindex(outbox, old, new);
        drop((retained, logs));
        self.retire(outbox, old);
        Ok(count)
    }
}
