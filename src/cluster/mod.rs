//! Several hubs as one, on NATS, which does all replication and agreement.
//!
//! Plain messages cross by core NATS (`relay`). What must last is in JetStream streams (`log`), some
//! of which every node follows (`mirror`). What is true only while a node lives is in `claims`.

mod calls;
pub mod claims;
pub mod log;
mod masks;
pub mod mirror;
mod nats;
mod parcels;
pub mod presence;
mod publishing;
mod relay;
mod revocations;
pub mod rooms;
mod rpc;
pub mod subject;
pub mod wire;

use std::{fmt, sync::Arc, time::Duration};

pub use calls::Calls;
use claims::Claims;
use mirror::Mirrors;
pub use nats::Nats;
use relay::Relay;
pub use revocations::SharedRevocations;
use rpc::Rpc;
use serde::{Deserialize, Serialize};
use wirehub_protocols::Refusal;

use crate::{broker::Broker, config::Config};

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
    pub rpc: Arc<Rpc>,
}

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
        let relay = Relay::start(&nats, &calls, broker, id);
        let rpc = Rpc::start(&nats, &calls, &claims, broker, id, config);
        masks::answer(&calls, broker);
        let cluster = Arc::new(Self { id, nats, calls, mirrors, claims, relay, rpc });
        broker.join(Arc::new(publishing::Publishing::new(&cluster)));
        Ok(Some(cluster))
    }

    /// Whether shared state can be read and changed now.
    pub fn check(&self) -> Result<(), Refusal> {
        self.nats.check()?;
        self.mirrors.check()?;
        self.claims.check()
    }

    /// Waits for this node to be ready, unless NATS is plainly away.
    pub async fn settle_in(&self) {
        let ready = async {
            while self.check().is_err() && self.nats.losses() < 3 {
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
        };
        _ = tokio::time::timeout(START_PATIENCE, ready).await;
        match self.check() {
            Ok(()) => tracing::info!(node = %self.id, "joined the cluster"),
            Err(cause) => tracing::warn!(%cause, "serving without the cluster until it answers"),
        }
    }

    /// Sends what is left and gives up every claim, so that the others need not wait for a lease.
    pub async fn leave(&self) {
        if self.nats.check().is_ok() {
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
