//! Sorts a batch by the queues that want it, on one node or in a cluster.

use std::{cell::OnceCell, sync::Arc};

use smallvec::SmallVec;
use wirehub_protocols::{ConnectionId, Message, Qos};

use super::{
    Entry, Kind,
    routes::{Route, Routes},
};
use crate::{broker::GuardDepth, clock};

pub struct Switchboard<Q> {
    /// Apart from the rest, since they take no QoS 0.
    pub sessions: Routes<Q>,
    pub others: Routes<Q>,
}

/// One queue's part in some messages of one channel.
pub struct Share<'a, Q> {
    /// Never empty, and in the order of their tags.
    routes: &'a [Route<Q>],
    is_session: bool,
    run: &'a [Message],
    /// Queues share one copy of each message.
    copies: &'a [OnceCell<Arc<Message>>],
    now: u64,
}

impl<Q> Default for Switchboard<Q> {
    fn default() -> Self {
        Self { sessions: Routes::default(), others: Routes::default() }
    }
}

impl<Q> Switchboard<Q> {
    pub fn of(&self, kind: Kind) -> &Routes<Q> {
        if kind == Kind::Session { &self.sessions } else { &self.others }
    }

    /// On the path of every publication.
    pub fn share_out(
        &self,
        messages: &[Message],
        guard: &GuardDepth,
        mut give: impl FnMut(Share<'_, Q>),
    ) {
        if self.sessions.is_empty() && self.others.is_empty() {
            return;
        }
        for run in messages.chunk_by(|a, b| a.channel == b.channel) {
            let mut routes = SmallVec::<[Route<Q>; 4]>::new();
            self.others.visit(&run[0].channel, guard, |route| routes.push(route.clone()));
            let first_session = routes.len();
            if run.iter().any(|message| message.qos > Qos::AtMostOnce) {
                self.sessions.visit(&run[0].channel, guard, |route| routes.push(route.clone()));
            }
            if routes.is_empty() {
                continue;
            }
            let (copies, now) = (&vec![OnceCell::new(); run.len()], clock::unix_millis());
            let (others, sessions) = routes.split_at_mut(first_session);
            for (routes, is_session) in [(others, false), (sessions, true)] {
                routes.sort_unstable_by_key(|route| (Arc::as_ptr(&route.queue), route.binding.tag));
                for routes in routes.chunk_by(|a, b| Arc::ptr_eq(&a.queue, &b.queue)) {
                    give(Share { routes, is_session, run, copies, now });
                }
            }
        }
    }
}

impl<Q> Share<'_, Q> {
    pub fn queue(&self) -> &Arc<Q> {
        &self.routes[0].queue
    }

    /// What the queue keeps. `holder` is the connection that consumes a private queue.
    pub fn entries(&self, holder: Option<ConnectionId>) -> impl Iterator<Item = Entry> {
        self.entries_by_source(holder).map(|(_, entry)| entry)
    }

    /// [`Self::entries`], each with the message that it is a copy of.
    pub fn entries_by_source(
        &self,
        holder: Option<ConnectionId>,
    ) -> impl Iterator<Item = (&Message, Entry)> {
        let pairs = self.run.iter().zip(self.copies);
        pairs.filter_map(move |(message, copy)| Some((message, self.entry(message, copy, holder)?)))
    }

    fn entry(
        &self,
        message: &Message,
        copy: &OnceCell<Arc<Message>>,
        holder: Option<ConnectionId>,
    ) -> Option<Entry> {
        let is_own = holder.is_some() && message.origin == holder;
        let bindings = || {
            let all = self.routes.iter().map(|route| &route.binding);
            all.filter(|binding| !(binding.no_local && is_own))
        };
        let qos = bindings().map(|binding| binding.qos).max()?.min(message.qos);
        if message.extras().notice || self.is_session && qos == Qos::AtMostOnce {
            return None;
        }
        let mut copy = copy.get_or_init(|| kept_copy(message)).clone();
        if let Some(alias) = &self.routes[0].binding.alias {
            Arc::make_mut(&mut copy).channel = alias.clone();
        }
        let tags = self.is_session.then(|| bindings().map(|binding| binding.tag).collect());
        Some(Entry { tags, ..Entry::new(copy, self.now) })
    }
}

pub(super) fn kept_copy(message: &Message) -> Arc<Message> {
    let mut copy = message.detached();
    if copy.extras().state.is_some() {
        copy.extras_mut().state = None;
    }
    Arc::new(copy)
}
