//! A connection's queues and session where a cluster shares them. A call answers at once from what
//! this node knows, and the connection's output waits for JetStream.

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use foldhash::HashMap;
use futures_util::{
    FutureExt,
    future::{Shared, try_join_all},
};
use wirehub_protocols::{
    Authority, Channel, Message, Pattern, Position, Qos, Refusal,
    queues::{DelayedWill, Opened, SessionRequest, Tag},
};

use super::{Pending, access, consumers::Hold};
use crate::{
    broker::{
        Receipt,
        queues::{Binding, Kind, Name},
    },
    client::Client,
    cluster::{
        NodeId,
        queues::{Opening, Queue, Queues, Seat, Session, Tap, Tenancy},
    },
};

/// How many reads' settlements may be on their way before the connection waits for them.
const MAX_UNCONFIRMED: usize = 32;
/// How long a connection's last words wait for its consumers to have left.
const LEAVE_PATIENCE: Duration = Duration::from_secs(3);

#[derive(Default)]
pub struct State {
    opening: Option<Opening>,
    /// A clean session's. A lasting one's is held until the session has wound up.
    seat: Option<Seat>,
    session: Option<Arc<Session>>,
    last_declared: Option<Arc<Queue>>,
    replies: Vec<(NodeId, Message)>,
    /// Settlements that the next acknowledgement must wait for.
    unconfirmed: Vec<Receipt>,
    /// For a subscription that began with a backlog: its tag, and the last message of that. The nodes
    /// began to collect for it one after another, so the session's queue has some of the same.
    backlogs: HashMap<Channel, (Tag, Arc<OnceLock<Position>>)>,
}

impl State {
    /// Whether a backlog gives the client this message of its session's queue.
    pub fn is_in_backlog(&self, message: &Message, tags: &[Tag]) -> bool {
        let Some((tag, last)) = self.backlogs.get(&message.channel) else { return false };
        let positions = message.extras().position.zip(last.get());
        tags == [*tag]
            && positions
                .is_some_and(|(at, last)| at.epoch == last.epoch && at.offset <= last.offset)
    }
}

impl super::State {
    pub(super) fn shared_session(&self) -> Option<Arc<Session>> {
        self.shared.as_ref()?.session.clone()
    }
}

impl Client {
    /// Sends what has been settled, to take effect after the batch that was just published.
    pub(in crate::client) fn settle_shared(&mut self) {
        let (Some(cluster), Some(_)) = (&self.core.cluster, &self.queues.shared) else { return };
        let queues = cluster.queues.clone();
        let pending = self.queues.active.as_mut().and_then(|active| active.pending.take());
        let replies = std::mem::take(&mut self.shared().replies);
        if pending.is_some() || !replies.is_empty() {
            let earlier = std::mem::take(&mut self.receipts);
            let must_wait = !earlier.is_empty();
            let after = try_join_all(earlier).map(|all| all.map(drop)).boxed().shared();
            self.receipts.extend(must_wait.then(|| after.clone().boxed()));
            if !replies.is_empty() {
                self.receipts.push(queues.send_replies(after.clone(), replies));
            }
            if let Some(pending) = pending {
                self.order(*pending, after);
            }
        }
        let has_acknowledged = self.has_acknowledged;
        let unconfirmed = &mut self.shared().unconfirmed;
        if has_acknowledged || unconfirmed.len() > MAX_UNCONFIRMED {
            let unconfirmed = std::mem::take(unconfirmed);
            self.receipts.extend(unconfirmed);
        }
    }

    pub(super) fn shared_queues(&mut self) -> Option<Arc<Queues>> {
        let queues = self.core.cluster.as_ref()?.queues.clone();
        self.shared();
        Some(queues)
    }

    pub(super) fn declare_shared(
        &mut self,
        queues: &Arc<Queues>,
        channel: &Channel,
    ) -> Result<(), Refusal> {
        let known = self.shared().last_declared.take();
        let queue = match known.filter(|queue| *queue.name.text == *channel.as_str()) {
            Some(queue) => queue,
            None => {
                self.core.access.check_publish(self.identity()?, Authority::Grant, channel)?;
                queues.queue(&Kind::Work.named(None, channel.as_str()))
            }
        };
        let binding = || Ok(access::exact(channel, self.core.broker.resolve(channel)?));
        let declared = queues.declare(&queue, binding)?;
        self.receipts.extend(declared);
        self.shared().last_declared = Some(queue);
        Ok(())
    }

    pub(super) fn reply_elsewhere(&mut self, node: NodeId, message: Message) {
        self.shared().replies.push((node, message));
    }

    pub(super) fn open_shared_session(
        &mut self,
        queues: &Arc<Queues>,
        name: Name,
        request: &SessionRequest<'_>,
    ) -> Result<Option<Opened>, Refusal> {
        let Some(opening) = &mut self.shared().opening else {
            self.shared().opening = Some(queues.open_session(&name, request, &self.outbox)?);
            return Ok(None);
        };
        let Ok(outcome) = opening.try_recv() else { return Ok(None) };
        self.shared().opening = None;
        let (opened, tenancy) = outcome?;
        self.queues.seat = Some(name);
        match tenancy {
            Tenancy::Clean(seat) => self.shared().seat = Some(seat),
            Tenancy::Lasting(session, tap, doorbell) => {
                self.shared().session = Some(session);
                self.hold_session(Hold::Shared(Box::new(tap)), doorbell);
            }
        }
        Ok(Some(opened))
    }

    pub(super) fn bind_shared(
        &mut self,
        session: &Arc<Session>,
        key: &str,
        binding: Option<Binding>,
    ) -> Result<(), Refusal> {
        self.flush_batch();
        let old = session.binding(key);
        self.receipts.extend(session.bind(key, binding)?);
        if let Some(old) = old
            && let [Pattern::Exact(channel)] = &old.reaches[..]
        {
            self.shared().backlogs.remove(old.alias.as_ref().unwrap_or(channel));
        }
        Ok(())
    }

    /// Where the subscription is to one channel with history, the session also notes the offset from
    /// which it collects that: a later backlog leaves those out.
    pub(super) fn keep_shared(
        &mut self,
        session: Arc<Session>,
        key: &str,
        mut binding: Binding,
        has_backlog: bool,
    ) -> Result<(), Refusal> {
        let channel = match &binding.reaches[..] {
            [Pattern::Exact(channel)] if binding.qos > Qos::AtMostOnce => Some(channel.clone()),
            _ => None,
        };
        let channel = channel.filter(|it| self.core.broker.history.policy(it).is_some());
        let old =
            session.binding(key).filter(|old| channel.is_some() && old.reaches == binding.reaches);
        let is_new = old.as_ref().is_none_or(|old| old.qos == Qos::AtMostOnce);
        binding.first_offset = old.and_then(|old| old.first_offset);
        self.bind_shared(&session, key, Some(binding.clone()))?;
        self.subscriptions.queued_from = binding.first_offset.map(|offset| Arc::new(offset.into()));
        let (Some(channel), Some(cluster), None) =
            (channel, self.core.cluster.clone(), binding.first_offset)
        else {
            return Ok(());
        };
        let (queued_from, last) = (Arc::new(OnceLock::new()), Arc::new(OnceLock::new()));
        self.subscriptions.queued_from = Some(queued_from.clone());
        if has_backlog && is_new {
            let spelled = binding.alias.as_ref().unwrap_or(&channel).clone();
            self.shared().backlogs.insert(spelled, (binding.tag, last.clone()));
        }
        let (key, bound) = (key.to_owned(), try_join_all(std::mem::take(&mut self.receipts)));
        self.await_receipt(Box::pin(async move {
            bound.await?;
            // Every node collects by now, so the queue has all that comes after this.
            let latest = match cluster.history.latest(&channel).await {
                Ok(latest) => latest,
                Err(refusal) if has_backlog => return Err(refusal),
                // Without it, a later backlog only repeats a few messages. The next connection tries again.
                Err(_) => return Ok(()),
            };
            if let Some(latest) = latest {
                _ = last.set(latest);
            }
            let first_offset =
                Some(*queued_from.get_or_init(|| latest.map_or(1, |at| at.offset + 1)));
            if session.binding(&key).is_some_and(|now| *now == binding)
                && let Some(noted) =
                    session.bind(&key, Some(Binding { first_offset, ..binding }))?
            {
                noted.await?;
            }
            Ok(())
        }));
        Ok(())
    }

    pub(super) fn leave_shared(
        &mut self,
        taps: Vec<Tap>,
        farewell: Option<(u32, Option<DelayedWill>)>,
    ) {
        let Some(shared) = self.queues.shared.take() else { return };
        if let Some((session, (expiry_seconds, will))) = shared.session.zip(farewell) {
            session.bid_farewell(expiry_seconds, will);
        }
        if !taps.is_empty() {
            let left = try_join_all(taps.into_iter().map(Tap::leave));
            self.await_receipt(Box::pin(async {
                _ = tokio::time::timeout(LEAVE_PATIENCE, left).await;
                Ok(())
            }));
        }
    }

    fn shared(&mut self) -> &mut State {
        self.queues.shared.get_or_insert_default()
    }

    /// The session's step comes first: a group's QoS 2 message leaves the group only once it is that.
    fn order(&mut self, pending: Pending, mut after: Shared<Receipt>) {
        let Pending { mut outcomes, exchanges, .. } = pending;
        let (Some(active), Some(shared)) = (&self.queues.active, &mut self.queues.shared) else {
            return;
        };
        let tap = |id| match &active.consumers.get(&id)?.hold {
            Hold::Shared(tap) => Some(tap),
            Hold::Own(_) => None,
        };
        shared.unconfirmed.retain_mut(|receipt| match receipt.now_or_never() {
            Some(Ok(())) => false,
            Some(failure) => {
                *receipt = std::future::ready(failure).boxed();
                true
            }
            None => true,
        });
        if let Some(session) = active.session.and_then(tap) {
            let settled = outcomes.remove(&session.consumer_id()).unwrap_or_default();
            if !(settled.is_empty() && exchanges.is_empty()) {
                after = session.settle(after, settled, exchanges).shared();
                shared.unconfirmed.push(after.clone().boxed());
            }
        }
        for (id, settled) in outcomes.into_iter().filter(|(_, settled)| !settled.is_empty()) {
            shared
                .unconfirmed
                .extend(tap(id).map(|tap| tap.settle(after.clone(), settled, Vec::new())));
        }
    }
}
