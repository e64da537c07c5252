//! Queues and sessions in a cluster.
//!
//! Every node has each queue's listing (`catalog`), so the node on which a message is published
//! routes it, and stores a copy for each queue in JetStream (`collecting`). A session's holder reads
//! its copies itself (`reading`, `journal`); JetStream deals out those of the other kinds (`pulling`).

pub(super) mod catalog;
mod changing;
mod collecting;
mod dealer;
mod gauge;
mod import;
mod janitor;
pub(super) mod journal;
mod lane;
pub(super) mod listing;
mod pulling;
mod queue;
mod reading;
mod replies;
mod seats;
mod session;
pub(super) mod shelf;
mod tap;

use std::{
    sync::{Arc, atomic::AtomicU64},
    time::Duration,
};

use async_nats::jetstream::stream::RetentionPolicy;
use dashmap::DashMap;
use foldhash::fast::RandomState;
pub use queue::Queue;
pub use seats::Seat;
pub use session::{Opening, Session, Tenancy};
pub use tap::Tap;
use tokio::{
    runtime::Handle,
    sync::{Semaphore, watch},
};
use wirehub_protocols::{ConnectionId, Refusal};

use self::{catalog::Catalog, seats::Seats};
use super::{
    Calls, Nats, NodeId,
    claims::Claims,
    log::{Log, Shape},
    mirror::{Mirror, Mirrors},
};
use crate::{broker::Broker, config::queues::QueuesConfig};

/// How long a session's QoS 2 message is known again, should its client resume and send it again.
const DUPLICATE_WINDOW: Duration = Duration::from_secs(120);

pub struct Queues {
    id: NodeId,
    nats: Arc<Nats>,
    calls: Arc<Calls>,
    claims: Arc<Claims>,
    broker: Arc<Broker>,
    workers: Handle,
    limits: QueuesConfig,
    mirror: Arc<Mirror>,
    catalog: Arc<Catalog>,
    /// The messages of sessions, with their journals, and those of the other kinds.
    sessions: Log,
    jobs: Log,
    seats: Seats,
    /// This node's lasting sessions: by connection, and by id the last sequence that was rung for.
    publishers: DashMap<ConnectionId, Arc<Session>, RandomState>,
    bells: DashMap<u64, watch::Sender<u64>, RandomState>,
    in_flight: Semaphore,
    /// What waits on this node to be stored, and what JetStream lately had of all queues.
    waiting_bytes: AtomicU64,
    total_bytes: AtomicU64,
    /// Batches that queues have missed since NATS was last there. Only the first is logged.
    missed: AtomicU64,
}

impl Queues {
    pub(super) fn start(
        nats: &Arc<Nats>,
        calls: &Arc<Calls>,
        mirrors: &Mirrors,
        claims: &Arc<Claims>,
        broker: &Arc<Broker>,
        id: NodeId,
        limits: &QueuesConfig,
    ) -> Arc<Self> {
        let log = |kind| Log::new(nats, Shape { kind, ..Shape::default() });
        let queues = Arc::new(Self {
            id,
            nats: nats.clone(),
            calls: calls.clone(),
            claims: claims.clone(),
            broker: broker.clone(),
            workers: Handle::current(),
            limits: limits.clone(),
            mirror: mirrors.open("queues", false),
            catalog: Catalog::new(limits),
            sessions: log("sessions").adjusted(|config| config.duplicate_window = DUPLICATE_WINDOW),
            jobs: log("jobs").adjusted(|config| {
                (config.duplicate_window, config.retention) =
                    (DUPLICATE_WINDOW, RetentionPolicy::WorkQueue);
            }),
            seats: Seats::default(),
            publishers: DashMap::default(),
            bells: DashMap::default(),
            in_flight: Semaphore::new(shelf::RECORDS_IN_FLIGHT),
            waiting_bytes: AtomicU64::new(0),
            total_bytes: AtomicU64::new(0),
            missed: AtomicU64::new(0),
        });
        queues.mirror.follow(nats, queues.catalog.clone());
        queues.answer_for_seats();
        queues.answer_fullness();
        queues.answer_rings();
        queues.answer_replies();
        tokio::spawn(queues.clone().tend());
        tokio::spawn(queues.clone().clear_up());
        queues
    }

    fn check(&self) -> Result<(), Refusal> {
        self.nats.check()?;
        self.mirror.check()?;
        self.claims.check()
    }
}
