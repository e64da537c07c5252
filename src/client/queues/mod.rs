//! What a connection holds of queues and of its session.
//!
//! A protocol's `requests` are carried out on this node's `own` queues, or on those `shared` by a
//! cluster.

mod access;
mod consumers;
mod own;
mod requests;
mod shared;

use std::{collections::BTreeMap, sync::Arc};

use foldhash::HashMap;
use wirehub_protocols::{
    Message, Pattern, Refusal,
    queues::{DelayedWill, ExchangeId, Outcome},
};

use self::consumers::{Consuming, Hold};
use super::Client;
use crate::broker::{
    Broker,
    queues::{Doorbell, Kind, Name, Queue, SmallMap},
};

#[derive(Default)]
pub struct State {
    /// The client id that this connection holds.
    seat: Option<Name>,
    is_holding: bool,
    /// Most connections never use a queue.
    active: Option<Box<Active>>,
    /// Only in a cluster.
    shared: Option<Box<shared::State>>,
}

struct Active {
    broker: Arc<Broker>,
    doorbell: Arc<Doorbell>,
    consumers: SmallMap<u64, Consuming>,
    by_key: HashMap<Box<str>, u64>,
    /// The consumer of the lasting session's queue.
    session: Option<u64>,
    farewell: Option<Box<(u32, Option<DelayedWill>)>>,
    last_declared: Option<Arc<Queue>>,
    pending: Option<Box<Pending>>,
}

/// What takes effect with the batch.
#[derive(Default)]
struct Pending {
    /// By consumer. One that has only taken messages is here too, for its progress.
    outcomes: BTreeMap<u64, Vec<(u64, Outcome)>>,
    /// With their values as they are stored.
    exchanges: Vec<(ExchangeId, Option<Vec<u8>>)>,
    replies: Vec<(Arc<Queue>, Message)>,
}

impl State {
    pub(super) fn patterns(&self) -> impl Iterator<Item = &Pattern> {
        let consumers = self.active.iter().flat_map(|active| active.consumers.iter());
        consumers.filter_map(|(_, consumer)| consumer.pattern.as_ref())
    }
}

impl Client {
    /// Whether the protocol has no room for deliveries, which must stay in the outbox.
    pub fn is_holding_deliveries(&self) -> bool {
        self.queues.is_holding
    }

    pub(super) fn leave_queues(&mut self) {
        let (broker, mut taps, mut farewell) = (&self.core.broker, Vec::new(), None);
        if let Some(mut active) = self.queues.active.take() {
            farewell = active.farewell.take().map(|it| *it);
            while let Some((id, consumer)) = active.consumers.pop() {
                match consumer.hold {
                    Hold::Own(member) if active.session == Some(id) => {
                        broker.close_session(member, farewell.take());
                    }
                    Hold::Own(member) => broker.queues.leave(member, &mut broker.store.writes()),
                    Hold::Shared(tap) => taps.push(*tap),
                }
            }
        }
        if let Some(name) = self.queues.seat.take() {
            broker.queues.release(&name);
        }
        self.leave_shared(taps, farewell);
    }

    fn active(&mut self) -> &mut Active {
        self.queues.active.get_or_insert_with(|| {
            Box::new(Active {
                broker: self.core.broker.clone(),
                doorbell: Doorbell::new(self.outbox.clone()),
                consumers: SmallMap::new(),
                by_key: HashMap::default(),
                session: None,
                farewell: None,
                last_declared: None,
                pending: None,
            })
        })
    }

    /// Makes `hold` the consumer of the lasting session's queue.
    fn hold_session(&mut self, hold: Hold, doorbell: Arc<Doorbell>) {
        let (active, id) = (self.active(), hold.id());
        (active.doorbell, active.session) = (doorbell, Some(id));
        active.consumers.insert(id, Consuming::new(hold));
    }

    fn pending(&mut self) -> &mut Pending {
        self.active().pending.get_or_insert_default()
    }

    fn private_name(&self, kind: Kind, text: &str) -> Result<Name, Refusal> {
        Ok(kind.named(self.identity()?.subject.as_deref(), text))
    }
}
