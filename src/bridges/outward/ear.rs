//! A bridge's subscription to all that it sends on.

use std::{sync::Arc, task::Context};

use parking_lot::Mutex;
use wirehub_protocols::{ConnectionId, Message, Pattern, Refusal};

use crate::{
    broker::{Broker, Interest, Item, Outbox, Shared, Want, whole_messages},
    config::bridges::Rule,
};

pub struct Ear {
    broker: Arc<Broker>,
    outbox: Arc<Outbox>,
    listening: Mutex<(Vec<Interest>, Vec<Want>)>,
}

impl Ear {
    pub fn new(broker: Arc<Broker>) -> Self {
        // Far from the ids of connections, which count up. The outbox needs no limit of its own,
        // because it is emptied without waiting for anything.
        let outbox = Outbox::new(ConnectionId(rand::random::<u64>() | 1 << 63), usize::MAX);
        Self { broker, outbox, listening: Mutex::default() }
    }

    /// Moves to `rules`, with no gap where they match what the last did. Returns what sources refuse.
    /// Without `hears`, it only keeps their channels open.
    pub fn listen(&self, rules: &[Rule], hears: bool) -> Vec<(Pattern, Refusal)> {
        let interest = |Rule { pattern, .. }: &Rule| {
            whole_messages(pattern.clone(), pattern.spelled_length().try_into().unwrap_or(u8::MAX))
        };
        let (interests, mut refused): (Vec<_>, _) =
            (rules.iter().filter(|_| hears).map(interest).collect(), vec![]);
        let mut listening = self.listening.lock();
        self.broker.subscribe(&self.outbox, &listening.0, &interests, None);
        let wants = rules.iter().filter_map(|Rule { pattern, .. }| {
            self.broker
                .want(pattern)
                .map_err(|cause| refused.push((pattern.clone(), cause)))
                .ok()?
        });
        *listening = (interests, wants.collect());
        refused
    }

    /// Gives `hear` some of what has come, and has the task woken when there is more.
    pub fn poll(&self, context: &Context<'_>, hear: impl FnMut(&Arc<Message>)) {
        if let Some(Item::Shared(Shared::Personal { deliveries, .. })) = self.outbox.pull(|_| true)
        {
            deliveries.iter().map(|(message, _)| message).for_each(hear);
        }
        // Nothing closes it.
        _ = self.outbox.park(context.waker(), None);
    }
}
