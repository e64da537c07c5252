//! Several hubs as one, on NATS, which does all replication and agreement.
//!
//! Plain messages cross by core NATS (`relay`). What must last is in JetStream streams (`log`), some
//! of which every node follows (`mirror`). What is true only while a node lives is in `claims`.

mod calls;
pub mod chain;
pub mod claims;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
pub mod history;
mod keeping;
pub mod log;
mod masks;
pub mod mirror;
mod nats;
mod parcels;
mod pieces;
pub mod presence;
mod publishing;
pub mod queues;
mod relay;
mod retained;
mod revocations;
pub mod rooms;
mod rpc;
pub mod subject;
pub mod upstreams;
mod usage;
pub mod wire;

use std::{
    fmt,
    sync::{Arc, OnceLock},
    time::Duration,
};

pub use calls::Calls;
use claims::Claims;
use history::History;
use keeping::Keeping;
pub use log::patiently;
use mirror::Mirrors;
pub use nats::Nats;
use parking_lot::RwLock;
use queues::Queues;
use relay::Relay;
use retained::Retained;
pub use revocations::SharedRevocations;
use rpc::Rpc;
use serde::{Deserialize, Serialize};
use upstreams::Deputies;
use wirehub_protocols::{Message, Refusal};

use crate::{
    broker::{Broker, Receipt},
    config::Config,
};

/// How long a starting node waits to be ready before it serves without the cluster.
const START_PATIENCE: Duration = Duration::from_secs(15);
const LEAVE_PATIENCE: Duration = Duration::from_secs(3);

pub struct Cluster {
    pub id: NodeId,
    pub nats: Arc<Nats>,
    pub calls: Arc<Calls>,
    pub mirrors: Arc<Mirrors>,
    pub claims: Arc<Claims>,
    pub relay: Arc<Relay>,
    pub history: Arc<History>,
    pub queues: Arc<Queues>,
    pub retained: Arc<Retained>,
    pub rpc: Arc<Rpc>,
    pub upstreams: Arc<Deputies>,
    keeping: OnceLock<Arc<Keeping>>,
    conditions: RwLock<Vec<Condition>>,
}

/// Something else that must hold for a node to be ready.
type Condition = Box<dyn Fn() -> Result<(), Refusal> + Send + Sync>;

/// Random for each process, and exact as a JavaScript number.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct NodeId(pub u64);

impl Cluster {
    /// Starts joining the cluster, if `config` names one. It never waits for NATS.
    pub fn join(config: &Config, broker: &Arc<Broker>) -> anyhow::Result<Option<Arc<Self>>> {
        let id = NodeId(rand::random_range(1..1 << 48));
        let Some(nats) = Nats::connect(&config.cluster, id)? else { return Ok(None) };
        let calls = Calls::start(&nats, id);
        let mirrors = Mirrors::new(&nats, &calls, id);
        let claims = Claims::start(&nats, &calls, &mirrors, id, &config.cluster);
        let upstreams = Arc::<Deputies>::default();
        let relay = Relay::start(&nats, &calls, broker, &upstreams, id, &config.limits);
        let rpc = Rpc::start(&nats, &calls, &claims, broker, id, config);
        masks::answer(&calls, broker);
        let history = History::start(config, &nats, &claims, &relay, broker);
        let retained = Retained::start(&nats, &mirrors, &claims, &history, broker);
        let queues = Queues::start(&nats, &calls, &mirrors, &claims, broker, id, &config.queues);
        let cluster = Arc::new(Self {
            history,
            queues,
            retained,
            keeping: OnceLock::new(),
            conditions: RwLock::default(),
            id,
            nats,
            calls,
            mirrors,
            claims,
            relay,
            rpc,
            upstreams,
        });
        cluster.keeping.get_or_init(|| Keeping::new(&cluster, broker));
        broker.join(cluster.clone());
        Ok(Some(cluster))
    }

    /// Whether shared state can be read and changed now.
    pub fn check(&self) -> Result<(), Refusal> {
        self.nats.check()?;
        self.mirrors.check()?;
        self.conditions.read().iter().try_for_each(|condition| condition())?;
        self.claims.check()
    }

    /// Like [`Self::check`], but nothing counts that is from before the link to NATS last broke.
    /// Servers take clients well before they have found each other and their leaders.
    pub fn check_readiness(&self) -> Result<(), Refusal> {
        self.check()?;
        self.mirrors.check_caught_up()
    }

    /// Gives plain messages to the queues that collect them, and to the other nodes.
    fn pass_on(&self, messages: &[Message]) -> impl Iterator<Item = Receipt> + use<> {
        let collected = self.queues.collect(messages);
        let relayed = self.relay.send(messages, collected.is_some());
        collected.into_iter().chain(relayed)
    }

    fn keeping(&self) -> &Arc<Keeping> {
        self.keeping.get().expect("it is set before anything else has the cluster")
    }

    pub fn depend_on(&self, condition: Condition) {
        self.conditions.write().push(condition);
    }

    /// Waits for this node to be ready, unless NATS is plainly away. Fails if it never can be.
    pub async fn settle_in(&self) -> Result<(), Refusal> {
        let ready = async {
            while self.check().is_err() && self.nats.losses() < 3 {
                self.mirrors.check_format()?;
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
            Ok::<_, Refusal>(())
        };
        tokio::time::timeout(START_PATIENCE, ready).await.unwrap_or(Ok(()))?;
        match self.check() {
            Ok(()) => tracing::info!(node = %self.id, "joined the cluster"),
            Err(cause) => tracing::warn!(%cause, "serving without the cluster until it answers"),
        }
        Ok(())
    }

    /// Sends what is left and gives up every claim, so that the others need not wait for a lease.
    pub async fn leave(&self) {
        if self.nats.check().is_ok() {
            _ = tokio::time::timeout(LEAVE_PATIENCE, self.keeping().drained()).await;
            let leaving = async { tokio::join!(self.relay.flush(), self.claims.leave()) };
            _ = tokio::time::timeout(LEAVE_PATIENCE, leaving).await;
        }
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:012x}", self.0)
    }
}

/// The refusal of something that needs the cluster while it is away.
pub fn unavailable(cause: impl fmt::Display) -> Refusal {
    Refusal::Unavailable(format!("the cluster is unavailable: {cause}"))
}
