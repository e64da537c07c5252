//! For a cluster, which decides elsewhere what is kept, and tells each node's broker.

use std::sync::atomic::Ordering::Relaxed;

use wirehub_protocols::{Channel, Message, Refusal};

use super::{Broker, Published, congestion::Congestion, retained};
use crate::store::Ticket;

impl Broker {
    /// Whether there is room for the value that `message` asks to have retained.
    pub fn admit_retained(&self, message: &Message) -> Result<(), Refusal> {
        self.retained.admit(message)
    }

    /// How long a value is retained at the most.
    pub fn retained_millis(&self) -> u64 {
        self.retained.max_age_millis.load(Relaxed)
    }

    /// Retains values without delivering them.
    pub fn keep_here(&self, messages: &mut [Message], kept_at: u64) {
        self.give_ids(messages);
        self.retained.lock_changed_by(messages).keep(messages, Some(kept_at));
    }

    /// Drops the oldest `count` of the messages that `channel` keeps all of.
    pub fn drop_listed(&self, channel: &Channel, count: usize) {
        self.retained.drop_listed(channel, count);
    }

    /// Replaces a channel's state with one that does not follow from it. Each subscriber gets the
    /// snapshot as a new one would, drawn as its socket takes it.
    pub fn restate(&self, state: Message) {
        let mut state = [state];
        self.give_ids(&mut state);
        let mut retained = self.retained.lock_changed_by(&state);
        retained.keep(&state, None);
        let _lane = self.lanes.enter();
        let channel = &state[0].channel;
        let Some(kept) = retained.last(channel) else { return };
        let (matches, depth) = (self.index.find(channel), self.guard_depth(channel));
        let exact = matches.exact.iter().flat_map(|audience| audience.groups(0));
        for (voice, members) in exact.chain(matches.wild.iter().flat_map(|it| it.groups(depth))) {
            for (_, member) in members.iter() {
                member.outbox.push(retained::replay(
                    channel.as_str(),
                    voice.clone(),
                    vec![kept.clone()],
                ));
            }
        }
    }

    pub fn nothing_published(&self) -> Published {
        Published::new(Congestion::NONE, &self.store, Ticket::default(), None)
    }
}
