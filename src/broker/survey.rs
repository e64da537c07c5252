//! A look at everything that the broker holds, for administrators. It locks one shard at a time.

use std::sync::Arc;

use wirehub_protocols::Channel;

use super::{Broker, Outbox};

/// How many of something a channel or a wildcard has.
pub enum Holding {
    Subscribers(usize),
    WildSubscribers(usize),
    Retained(usize),
    History(usize),
}

/// Is told of each name and holding, in no order. It is called under a lock, and must be quick.
pub type Surveyor<'a> = dyn FnMut(&str, Holding) + 'a;

impl Broker {
    pub fn survey(&self, found: &mut Surveyor<'_>) {
        self.index.survey(found);
        self.retained.survey(found);
        self.history.survey(found);
    }

    /// Calls `found` for each subscription that hears `channel`.
    pub fn each_listener(&self, channel: &Channel, found: &mut impl FnMut(&Arc<Outbox>)) {
        let channel = self.resolve(channel).unwrap_or_else(|_| channel.clone());
        let (matches, depth) = (self.index.find(&channel), self.guard_depth(&channel));
        let exact = matches.exact.iter().flat_map(|audience| audience.groups(0));
        let wild = matches.wild.iter().flat_map(|audience| audience.groups(depth));
        let members = exact.chain(wild).flat_map(|(_, members)| members.values());
        members.for_each(|member| found(&member.outbox));
    }
}
