//! Feeds and bridges in a cluster. Each runs on the one node that holds its lease, its *owner*.
//!
//! Every node has a [`Deputy`] for it, which runs it or stands in for it. [`demand`] goes to the
//! owner as claims, calls by [`calls`], and a bridge's outward messages by the [`courier`]. What the
//! owner publishes is relayed like any message. It remembers the last state of each channel
//! ([`originals`]), from which the other nodes start their [`replicas`].

mod calls;
pub(super) mod courier;
pub(super) mod cursors;
pub(super) mod demand;
mod deputy;
pub(super) mod originals;
mod replicas;

use std::sync::{Arc, Weak};

use arc_swap::ArcSwap;
use foldhash::HashMap;
use parking_lot::{Mutex, RwLockReadGuard};
use wirehub_protocols::{Channel, ConnectionId, Message, Pattern, Refusal};

use self::originals::Originals;
pub use self::{cursors::Cursors, deputy::Deputy};
use super::{Cluster, NodeId, claims::Lease};
use crate::broker::Broker;

#[derive(Default)]
pub struct Deputies {
    /// By the name of the feed or bridge.
    by_name: ArcSwap<HashMap<Box<str>, Arc<Deputy>>>,
    /// Several feeds may share one.
    leases: Mutex<HashMap<String, Weak<Lease>>>,
    originals: Originals,
    pub cursors: Arc<Cursors>,
}

impl Deputies {
    /// Called once, before any feed or bridge starts and any client connects.
    pub fn start(cluster: &Arc<Cluster>, broker: &Arc<Broker>) {
        demand::share(cluster, broker);
        deputy::answer_pulses(cluster);
        originals::answer_questions(cluster);
        courier::answer_couriers(cluster);
    }

    /// Takes note of a batch that this node publishes, which must be relayed before the result is dropped.
    pub fn note(&self, messages: &[Message]) -> Option<RwLockReadGuard<'_, ()>> {
        let deputies = self.by_name.load();
        for buffer in deputies.values().filter_map(|deputy| deputy.buffer.as_ref()) {
            buffer.collect(messages);
        }
        self.originals.note(messages, |channel| deputies.contains_key(name_of(channel)))
    }

    /// Whether messages from elsewhere on the channel of this one must go through [`Self::deliver`].
    pub fn concern(&self, message: &Message) -> bool {
        let Message { channel, .. } = message;
        originals::is_envelope(channel)
            || self.by_name.load().get(name_of(channel)).map_or_else(
                || message.extras().state.is_some(),
                |deputy| deputy.replicas.has_state(channel),
            )
    }

    /// Gives this node's subscribers another's messages of one channel, and keeps up its state.
    pub fn deliver(&self, broker: &Broker, from: NodeId, mut run: Vec<Message>) {
        let Some(channel) = run.first().map(|first| first.channel.clone()) else { return };
        if originals::is_envelope(&channel) {
            return run.iter().for_each(|envelope| self.open(from, envelope));
        }
        if let Ok(deputy) = self.find(name_of(&channel)) {
            return deputy.replicas.hear(from, &channel, run);
        }
        // This node's configuration lacks it, so nothing here would know when its state has ended.
        run.retain(|message| !originals::is_ending(message));
        run.iter_mut().for_each(|message| message.extras_mut().state = None);
        drop(broker.deliver_here(&mut run));
    }

    /// The same for what has come from history, which it takes out unless the channel has no state.
    pub fn deliver_stored(&self, run: &mut Vec<Message>, passed_over: &[ConnectionId]) {
        let Some(channel) = run.first().map(|first| first.channel.clone()) else { return };
        match self.by_name.load().get(name_of(&channel)) {
            Some(deputy) if deputy.replicas.has_state(&channel) => {
                deputy.replicas.hear_stored(&channel, std::mem::take(run), passed_over)
            }
            _ => {}
        }
    }

    /// Messages on `channel` were lost; with a `*` it stands for any that it matches. Returns whether
    /// its subscribers get its state again, in place of word of the gap.
    pub fn doubt(&self, channel: &Channel) -> bool {
        let deputies = self.by_name.load();
        if channel.as_str().contains('*') {
            deputies.values().for_each(|deputy| deputy.replicas.doubt(None));
            return false;
        }
        let deputy = deputies.get(name_of(channel)).filter(|it| it.replicas.has_state(channel));
        deputy.inspect(|it| it.replicas.doubt(Some(channel))).is_some()
            || originals::is_envelope(channel)
    }

    /// A pattern has gained its first subscriber on this node, or lost its last. The broker may be locked.
    pub fn note_interest(&self, pattern: &Pattern, is_gained: bool) {
        let deputies = self.by_name.load();
        let tell = |deputy: &Arc<Deputy>| deputy.replicas.note_interest(pattern, is_gained);
        match pattern {
            Pattern::Exact(channel) => deputies.get(name_of(channel)).into_iter().for_each(tell),
            Pattern::Wild(_) => match pattern.spelled_segments().first() {
                Some(name) => deputies.get::<str>(name).into_iter().for_each(tell),
                None => deputies.values().for_each(tell),
            },
        }
    }

    /// This node no longer keeps the state of `channel` up.
    pub fn forget(&self, cluster: &Cluster, channel: &Channel) {
        if self.originals.forget(cluster, channel)
            && let Ok(deputy) = self.find(name_of(channel))
        {
            deputy.replicas.note_ending(channel);
        }
    }

    fn open(&self, from: NodeId, envelope: &Message) {
        if let Some((channel, state)) = originals::open(envelope)
            && let Ok(deputy) = self.find(name_of(&channel))
            && envelope.channel == originals::address(deputy.cluster.id)
        {
            deputy.replicas.restart(from, &channel, state);
        }
    }

    fn find(&self, name: &str) -> Result<Arc<Deputy>, Refusal> {
        let lacking = || {
            Refusal::Unavailable(
                "the configuration of the node that holds its lease lacks it".into(),
            )
        };
        self.by_name.load().get(name).cloned().ok_or_else(lacking)
    }

    fn enlist(&self, name: &str, deputy: Option<&Arc<Deputy>>) {
        self.by_name.rcu(|all| {
            let mut all = HashMap::clone(all);
            all.remove(name);
            all.extend(deputy.map(|deputy| (name.into(), deputy.clone())));
            all
        });
    }

    fn lease(&self, cluster: &Cluster, name: &str) -> Arc<Lease> {
        let mut leases = self.leases.lock();
        leases.retain(|_, lease| lease.strong_count() > 0);
        let held = leases.get(name).and_then(Weak::upgrade);
        let lease = held.unwrap_or_else(|| Arc::new(cluster.claims.lease(name)));
        leases.insert(name.to_owned(), Arc::downgrade(&lease));
        lease
    }
}

fn name_of(channel: &Channel) -> &str {
    channel.segments().next().unwrap_or_default()
}
