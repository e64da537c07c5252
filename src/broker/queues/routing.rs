//! Gives publications to the queues that are bound to their channels.

use std::{
    cell::OnceCell,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use smallvec::SmallVec;
use wirehub_protocols::{ConnectionId, Message, Qos, Refusal};

use super::{Kind, Queue, Queues, backlog::Entry, routes::Route};
use crate::{
    broker::Broker,
    clock,
    store::{Ticket, Writes},
};

impl Queues {
    /// Whether every queue that would take `message` has room. On the path of every publication.
    pub(in crate::broker) fn admit(
        &self,
        message: &Message,
        broker: &Broker,
    ) -> Result<(), Refusal> {
        let (channel, guard) = (&message.channel, &broker.guard_depth);
        let mut outcome = Ok(());
        self.switchboard.others.visit(channel, guard, |route| {
            if outcome.is_ok() {
                outcome = route.queue.admit(message.qos);
            }
        });
        // A session never refuses for want of room, so its many routes matter only after a failure.
        let sessions = &self.switchboard.sessions;
        if message.qos > Qos::AtMostOnce
            && !sessions.is_empty()
            && let Err(failure) = self.common.store.check()
        {
            sessions.visit(channel, guard, |route| {
                if route.binding.qos > Qos::AtMostOnce {
                    outcome = Err(failure.clone());
                }
            });
        }
        outcome
    }

    /// Gives a batch, whose ids are set, to the queues that want it. On the path of every publication.
    pub(in crate::broker) fn route(
        &self,
        messages: &[Message],
        broker: &Broker,
        writes: &mut Writes<'_>,
    ) {
        let (sessions, others) = (&self.switchboard.sessions, &self.switchboard.others);
        if sessions.is_empty() && others.is_empty() {
            return;
        }
        // After a crash, an offset that was not synced goes to another message.
        let positions_synced = writes.ticket();
        for run in messages.chunk_by(|a, b| a.channel == b.channel) {
            let mut routes = SmallVec::<[Route; 4]>::new();
            let mut collect = |route: &Route| routes.push(route.clone());
            others.visit(&run[0].channel, &broker.guard_depth, &mut collect);
            if run.iter().any(|message| message.qos > Qos::AtMostOnce) {
                sessions.visit(&run[0].channel, &broker.guard_depth, &mut collect);
            }
            if routes.is_empty() {
                continue;
            }
            routes.sort_unstable_by_key(|route| (route.queue.id, route.binding.tag));
            let (copies, now) = (vec![OnceCell::new(); run.len()], clock::unix_millis());
            for routes in routes.chunk_by(|a, b| a.queue.id == b.queue.id) {
                let copies = &copies;
                let entries = |holder| {
                    run.iter().zip(copies).filter_map(move |(message, copy)| {
                        let mut entry = entry_for(routes, message, copy, holder, now)?;
                        if message.extras().position.is_some() {
                            entry.not_before = positions_synced;
                        }
                        Some(entry)
                    })
                };
                routes[0].queue.push(entries, writes);
            }
        }
    }
}

impl Broker {
    /// Gives `message` to one queue, and to no channel's subscribers.
    pub fn enqueue(&self, queue: &Arc<Queue>, mut message: Message, writes: &mut Writes<'_>) {
        message.id = self.next_message_id.fetch_add(1, Relaxed);
        let entry = Entry::new(kept_copy(&message), clock::unix_millis());
        queue.push(|_| std::iter::once(entry), writes);
    }

    /// What `session` would collect of `message`, were that published now.
    pub(super) fn entry_in(&self, session: &Queue, message: &Message) -> Option<Entry> {
        let mut routes = Vec::new();
        self.queues.switchboard.sessions.visit(&message.channel, &self.guard_depth, |route| {
            routes.extend((route.queue.id == session.id).then(|| route.clone()));
        });
        routes.sort_unstable_by_key(|route| route.binding.tag);
        entry_for(&routes, message, &OnceCell::new(), session.holder(), clock::unix_millis())
    }
}

/// What one queue, whose matching `routes` these are, keeps of `message`. Queues share one `copy`.
fn entry_for(
    routes: &[Route],
    message: &Message,
    copy: &OnceCell<Arc<Message>>,
    holder: Option<ConnectionId>,
    now: u64,
) -> Option<Entry> {
    let is_own = holder.is_some() && message.origin == holder;
    let bindings = || {
        routes.iter().map(|route| &route.binding).filter(|binding| !(binding.no_local && is_own))
    };
    let qos = bindings().map(|binding| binding.qos).max()?.min(message.qos);
    let is_session = routes[0].queue.name.kind == Kind::Session;
    if message.extras().notice || is_session && qos == Qos::AtMostOnce {
        return None;
    }
    let mut copy = copy.get_or_init(|| kept_copy(message)).clone();
    if let Some(alias) = &routes[0].binding.alias {
        Arc::make_mut(&mut copy).channel = alias.clone();
    }
    let tags = is_session.then(|| bindings().map(|binding| binding.tag).collect());
    Some(Entry { tags, ..Entry::new(copy, now) })
}

fn kept_copy(message: &Message) -> Arc<Message> {
    let mut copy = message.detached();
    if copy.extras().state.is_some() {
        copy.extras_mut().state = None;
    }
    Arc::new(copy)
}

impl Entry {
    fn new(message: Arc<Message>, now: u64) -> Self {
        Self {
            sequence: 0,
            bytes: message.size() as u64,
            message,
            tags: None,
            queued_at: now,
            is_stored: false,
            is_redelivery: false,
            not_before: Ticket::default(),
        }
    }
}
