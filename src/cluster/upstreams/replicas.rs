//! The state of those of a feed's or a bridge's channels that this node's subscribers hear.
//!
//! The broker keeps it as it does on the owner, so late and slow subscribers fare the same.

use std::{mem::take, sync::Arc, time::Duration};

use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;
use tokio::{
    sync::Notify,
    time::{Instant, timeout_at},
};
use wirehub_protocols::{Channel, ConnectionId, Message, Pattern};

use super::originals;
use crate::{
    broker::{Broker, spelled_out},
    cluster::{Cluster, NodeId},
    feeds::{Fit, Replica, stale_notices},
    upstream::status,
};

const ASK_AGAIN_EVERY: Duration = Duration::from_secs(1);
const CHANNELS_A_QUESTION: usize = 256;
const LOST: &str = "a message between the hub's nodes was lost";

pub struct Replicas {
    name: String,
    /// `NAME.#`.
    all: Pattern,
    is_feed: bool,
    statuses: Vec<Channel>,
    broker: Arc<Broker>,
    /// Taken before any lock of the broker's.
    state: Mutex<State>,
    /// Taken after any of them.
    chores: Mutex<Chores>,
    has_chores: Notify,
}

#[derive(Default)]
struct State {
    /// Whose word counts. A node that has lost its lease may not know it yet.
    owner: Option<NodeId>,
    /// Each with its last message.
    held: HashMap<Channel, (Replica, Arc<Message>)>,
    /// Asked for, or about to be.
    awaited: HashSet<Channel>,
    /// What the statuses say while there is no owner to speak.
    outage: Option<String>,
}

#[derive(Default)]
struct Chores {
    /// Whose channels' state is to be asked for.
    patterns: HashSet<Pattern>,
    /// Some replica may have lost its last subscriber.
    needs_sweep: bool,
    ended: Vec<Channel>,
}

impl Replicas {
    pub fn new(
        name: &str,
        all: Pattern,
        is_feed: bool,
        statuses: Vec<Channel>,
        broker: Arc<Broker>,
    ) -> Self {
        let (state, chores, has_chores) = Default::default();
        Self { name: name.to_owned(), all, is_feed, statuses, broker, state, chores, has_chores }
    }

    pub fn has_state(&self, channel: &Channel) -> bool {
        self.empty(channel).is_some()
    }

    /// Starts afresh from `owner`, unless that is the one already followed.
    pub fn follow(&self, owner: NodeId) {
        let state = &mut *self.state.lock();
        if state.owner.replace(owner) != Some(owner) {
            self.drop_all(state, "the feed has moved to another node");
            self.end_outage(state);
            self.note_interest(&self.all, true);
        }
    }

    /// Nobody can be followed. With `is_shown`, the statuses say why.
    pub fn lose(&self, reason: &str, is_shown: bool) {
        let state = &mut *self.state.lock();
        state.owner = None;
        self.drop_all(state, reason);
        if !is_shown {
            self.end_outage(state);
        } else if state.outage.replace(reason.to_owned()).as_deref() != Some(reason) {
            let down = |channel: &Channel| status::down(channel.clone(), reason);
            self.deliver(self.statuses.iter().map(down).collect());
        }
    }

    /// Takes live messages that have come through the history of `channel`.
    pub fn hear_stored(&self, channel: &Channel, run: Vec<Message>, passed_over: &[ConnectionId]) {
        self.apply(&mut self.state.lock(), channel, run, passed_over);
    }

    /// Takes live messages of `channel` that a node has relayed.
    pub fn hear(&self, from: NodeId, channel: &Channel, run: Vec<Message>) {
        let state = &mut *self.state.lock();
        if Some(from) == state.owner {
            return self.apply(state, channel, run, &[]);
        }
        let Some(mut replica) = self.empty(channel) else { return };
        let is_foreign =
            |it: &Message| !originals::is_ending(it) && replica.apply(it) == Fit::Foreign;
        self.deliver(run.into_iter().filter(is_foreign).collect());
    }

    /// Takes the whole of a channel's state, which was asked for.
    pub fn restart(&self, from: NodeId, channel: &Channel, mut whole: Vec<Message>) {
        let state = &mut *self.state.lock();
        if Some(from) != state.owner {
            return;
        }
        state.awaited.remove(channel);
        let had =
            state.held.get(channel).into_iter().flat_map(|(_, last)| spelled_out(last.clone()));
        if had.map(|it| it.payload.clone()).eq(whole.iter().map(|it| it.payload.clone())) {
            return;
        } else if whole.is_empty() {
            return self.drop_one(state, channel, "it was closed");
        }
        // It stands in for what the first subscriber did not find.
        let is_first = !state.held.contains_key(channel);
        whole.iter_mut().for_each(|message| message.replayed = is_first);
        self.apply(state, channel, whole, &[]);
    }

    /// Messages were lost on `channel`, or on any.
    pub fn doubt(&self, channel: Option<&Channel>) {
        let state = &mut *self.state.lock();
        match channel {
            Some(channel) => self.drop_one(state, channel, LOST),
            None => self.drop_all(state, LOST),
        }
        self.note_interest(&channel.cloned().map_or(self.all.clone(), Pattern::Exact), true);
    }

    pub fn note_interest(&self, pattern: &Pattern, is_gained: bool) {
        if matches!(pattern, Pattern::Exact(channel) if !self.has_state(channel)) {
            return;
        }
        let mut chores = self.chores.lock();
        chores.patterns.extend(is_gained.then(|| pattern.clone()));
        chores.needs_sweep |= !is_gained;
        self.has_chores.notify_one();
    }

    /// This node is the owner, and has ended a state that it may also hear through history.
    pub fn note_ending(&self, channel: &Channel) {
        self.chores.lock().ended.push(channel.clone());
        self.has_chores.notify_one();
    }

    /// Asks for the state that subscribers lack, and drops what has none.
    pub async fn tend(&self, cluster: &Cluster) {
        let mut next_retry = Instant::now() + ASK_AGAIN_EVERY;
        loop {
            _ = timeout_at(next_retry, self.has_chores.notified()).await;
            if Instant::now() >= next_retry {
                next_retry = Instant::now() + ASK_AGAIN_EVERY;
                let awaited = self.state.lock().awaited.clone();
                self.chores.lock().patterns.extend(awaited.into_iter().map(Pattern::Exact));
            }
            let Chores { patterns, needs_sweep, ended } = take(&mut *self.chores.lock());
            let owner = self.sweep(needs_sweep, ended);
            if let Some(owner) = owner.filter(|_| !patterns.is_empty())
                && !self.ask(cluster, owner, &patterns).await
            {
                self.chores.lock().patterns.extend(patterns);
            }
        }
    }

    /// Returns the owner.
    fn sweep(&self, is_thorough: bool, ended: Vec<Channel>) -> Option<NodeId> {
        let State { owner, held, awaited, .. } = &mut *self.state.lock();
        ended.iter().for_each(|channel| drop(held.remove(channel)));
        if is_thorough {
            awaited.retain(|channel| self.broker.is_heard(channel));
            for (channel, _) in held.extract_if(|channel, _| !self.broker.is_heard(channel)) {
                self.broker.forget(&channel);
            }
        }
        *owner
    }

    /// Returns whether `owner` has answered.
    async fn ask(&self, cluster: &Cluster, owner: NodeId, patterns: &HashSet<Pattern>) -> bool {
        // What is published after the answer must reach this node.
        if let Some(listening) = self.broker.listening() {
            _ = listening.await;
        }
        let mut channels = HashSet::default();
        for pattern in patterns {
            if let Pattern::Exact(channel) = pattern {
                channels.insert(channel.clone());
            }
        }
        let wildcards: Vec<_> =
            patterns.iter().filter(|it| matches!(it, Pattern::Wild(_))).collect();
        if !wildcards.is_empty() {
            let Ok(listed) = originals::list(cluster, owner, &self.name).await else {
                return false;
            };
            let held: Vec<_> = self.state.lock().held.keys().cloned().collect();
            let is_matched = |channel: &Channel| wildcards.iter().any(|it| it.matches(channel));
            channels.extend(listed.into_iter().chain(held).filter(is_matched));
        }
        // The owner's subscribers hear the originals, unless those come round through history.
        let is_apart =
            |channel: &Channel| owner != cluster.id || cluster.history.channel(channel).is_some();
        let channels: Vec<_> =
            channels.into_iter().filter(|it| is_apart(it) && self.broker.is_heard(it)).collect();
        self.state.lock().awaited.extend(channels.iter().cloned());
        for channels in channels.chunks(CHANNELS_A_QUESTION) {
            if originals::ask(cluster, owner, channels).await.is_err() {
                return false;
            }
        }
        true
    }

    fn apply(
        &self,
        state: &mut State,
        channel: &Channel,
        run: Vec<Message>,
        passed_over: &[ConnectionId],
    ) {
        let deliver = |messages| self.deliver_apart(messages, passed_over);
        let mut passed = Vec::with_capacity(run.len());
        let mut applied = Vec::new();
        let held = state.held.remove(channel);
        let mut last = held.as_ref().map(|(_, last)| last.clone());
        let Some(mut replica) = held.map(|(replica, _)| replica).or_else(|| self.empty(channel))
        else {
            return deliver(run);
        };
        for message in run {
            let is_ending = originals::is_ending(&message);
            // An offset must never be skipped.
            let has_offset = message.extras().position.is_some();
            let fit = if is_ending { Fit::Gap } else { replica.apply(&message) };
            if fit == Fit::Gap {
                let before = applied.last().map(|&index| &passed[index]).or(last.as_deref());
                let notices = before.filter(|_| !is_ending).map(|it| stale_notices(it, LOST));
                passed.extend(notices.into_iter().flatten());
                deliver(take(&mut passed));
                self.broker.forget(channel);
                (applied, last) = (Vec::new(), None);
                replica = self.empty(channel).unwrap_or(replica);
                if !is_ending && state.awaited.insert(channel.clone()) {
                    self.note_interest(&Pattern::Exact(channel.clone()), true);
                }
            }
            applied.extend((fit == Fit::Next).then_some(passed.len()));
            if matches!(fit, Fit::Next | Fit::Foreign) || has_offset {
                passed.push(message);
            }
        }
        if let Some(&newest) = applied.last() {
            // No subscriber starts in the middle of a batch, so each message can carry the last state.
            let after = replica.state(channel);
            applied
                .iter()
                .for_each(|&index| passed[index].extras_mut().state = Some(after.clone()));
            last = Some(Arc::new(passed[newest].clone()));
        }
        deliver(passed);
        // Its last subscriber may have gone, and been swept up after, while this was on its way.
        match last {
            Some(last) if self.broker.is_heard(channel) => {
                drop(state.held.insert(channel.clone(), (replica, last)))
            }
            Some(_) => self.broker.forget(channel),
            None => {}
        }
    }

    fn drop_one(&self, state: &mut State, channel: &Channel, reason: &str) {
        if let Some((_, last)) = state.held.remove(channel) {
            self.broker.forget(channel);
            self.deliver(stale_notices(&last, reason));
        }
    }

    fn drop_all(&self, state: &mut State, reason: &str) {
        state.awaited.clear();
        for channel in state.held.keys().cloned().collect::<Vec<_>>() {
            self.drop_one(state, &channel, reason);
        }
    }

    fn end_outage(&self, state: &mut State) {
        if state.outage.take().is_some() {
            self.statuses.iter().for_each(|channel| self.broker.forget(channel));
        }
    }

    fn empty(&self, channel: &Channel) -> Option<Replica> {
        if self.statuses.contains(channel) {
            return Some(Replica::Value);
        }
        self.is_feed.then(|| Replica::of(channel))?
    }

    fn deliver(&self, messages: Vec<Message>) {
        self.deliver_apart(messages, &[]);
    }

    /// Waiting for a slow subscriber would hold up every channel of every node.
    fn deliver_apart(&self, mut messages: Vec<Message>, passed_over: &[ConnectionId]) {
        if !messages.is_empty() {
            drop(self.broker.deliver_apart(&mut messages, passed_over, None));
        }
    }
}
