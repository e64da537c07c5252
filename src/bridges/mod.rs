//! Bridges: other brokers and services, as the channels `NAME.in.…` and `NAME.out.…`.
//!
//! A [`Kind`] speaks one protocol. Its [`Bridge`] does all that the kinds share: names and rules,
//! the [`outward`] buffer, [`loops`], and the status.

mod addresses;
#[cfg(feature = "amqp")]
mod amqp;
#[cfg(feature = "amqp1")]
mod amqp1;
mod bridge;
mod link;
mod loops;
mod losses;
#[cfg(feature = "mqtt-bridge")]
mod mqtt;
mod outward;
mod stomp;
mod suspects;
mod wire;

use std::{convert::Infallible, sync::Arc};

use anyhow::anyhow;

#[cfg(any(test, fuzzing))]
pub use self::link::fuzzing;
pub use self::{
    bridge::{Bridge, add_header},
    outward::{Buffer, Buffers, Outgoing, Progress, import},
};
use crate::{
    config::{Problem, bridges::BridgeConfig},
    core::Core,
    upstream::{
        breaker::Breaker,
        plan::Plan,
        status::{State, Status},
        supervisor::{Failure, Link, supervise},
    },
};

/// Each `kind` of the configuration.
const KINDS: &[(&str, Prepare)] = &[
    #[cfg(feature = "amqp")]
    ("amqp", prepare::<amqp::Amqp>),
    #[cfg(feature = "amqp1")]
    ("amqp1", prepare::<amqp1::Amqp1>),
    #[cfg(feature = "mqtt-bridge")]
    ("mqtt", prepare::<mqtt::Mqtt>),
    ("stomp", prepare::<stomp::Stomp>),
    ("websocket", prepare::<link::Link<link::WebSocket>>),
    ("pusher", prepare::<link::Link<link::Pusher>>),
    ("signalr", prepare::<link::Link<link::SignalR>>),
    ("signalr-classic", prepare::<link::Link<link::Classic>>),
    ("discord", prepare::<link::Link<link::Discord>>),
    ("cometbft", prepare::<link::Link<link::CometBft>>),
];

/// One protocol's client. The supervisor connects and serves it again after each failure.
pub trait Kind: Sized + Send + 'static {
    /// Whether the other side sends a bridge its own messages back, where it subscribes to them.
    const ECHOES: bool = false;

    type Connection: Send;

    /// Reads the configuration and does no I/O. A problem's key is relative to the bridge's table.
    fn new(config: &BridgeConfig) -> Result<Self, Problem>;

    /// Called once, for [`Bridge::offer`].
    fn offer_methods(&mut self, _bridge: &Bridge) {}

    /// Connects, logs in and subscribes. The bridge is `live` once this has returned.
    fn connect(
        &mut self,
        bridge: &Bridge,
    ) -> impl Future<Output = Result<Self::Connection, Failure>> + Send;

    /// Carries messages both ways until the connection fails.
    fn serve(
        &mut self,
        connection: Self::Connection,
        bridge: &Bridge,
    ) -> impl Future<Output = Result<Infallible, Failure>> + Send;
}

type Prepare = fn(&BridgeConfig) -> Result<Launch, Problem>;
type Launch = Box<dyn FnOnce(&Arc<Core>, &BridgeConfig, Arc<Buffer>, &mut Plan)>;

struct Supervised<K> {
    kind: K,
    bridge: Bridge,
}

/// A bridge's methods, and the tasks that keep it connected. It takes over the buffer of the last
/// bridge of its name.
pub fn plan(core: &Arc<Core>, config: &BridgeConfig) -> anyhow::Result<(Plan, Arc<Buffer>)> {
    let mut plan = Plan::new(Status::new(&config.name, core.broker.clone())?);
    let buffer = core.bridges.find(&config.name).map_or_else(|| Buffer::new(core, config), Ok)?;
    plan.tasks.spawn(buffer.losses.report(plan.status.clone()));
    plan.tasks.spawn(buffer.clone().run());
    // In a cluster every node does this, wherever the bridge runs.
    if core.cluster.is_none() {
        plan.tasks.spawn(buffer.clone().drain_at(core.last_call.clone()));
    }
    let launch = find(config).map_err(|problem| anyhow!(problem.cause))?;
    launch(core, config, buffer.clone(), &mut plan);
    Ok((plan, buffer))
}

/// Checks the keys that depend on the kind.
pub fn check(config: &BridgeConfig) -> Result<(), Problem> {
    find(config).map(drop)
}

fn find(config: &BridgeConfig) -> Result<Launch, Problem> {
    let Some((_, prepare)) = KINDS.iter().find(|(name, _)| *name == config.kind) else {
        let names: Vec<_> = KINDS.iter().map(|(name, _)| *name).collect();
        return Err(Problem::new("kind", format!("this build has the kinds {}", names.join(", "))));
    };
    prepare(config)
}

fn prepare<K: Kind>(config: &BridgeConfig) -> Result<Launch, Problem> {
    let mut kind = K::new(config)?;
    Ok(Box::new(|core, config, buffer, plan| {
        let bridge = Bridge::open(core, config, buffer, plan.status.clone(), K::ECHOES);
        kind.offer_methods(&bridge);
        plan.methods = bridge.take_offered();
        plan.tasks.spawn(supervise(Supervised { kind, bridge }, plan.status.clone()));
    }))
}

impl<K: Kind> Link for Supervised<K> {
    type Connection = K::Connection;

    fn is_needed(&self) -> bool {
        true
    }

    async fn needed(&mut self) {}

    fn breaker(&self) -> Option<Breaker> {
        Some(self.bridge.core().breakers.get(&format!("bridge.{}", self.bridge.name())))
    }

    async fn connect(&mut self) -> Result<K::Connection, Failure> {
        self.bridge.attempt(self.kind.connect(&self.bridge)).await
    }

    async fn serve(&mut self, link: K::Connection, status: &mut Status) -> Result<(), Failure> {
        status.report(State::Live, "connected");
        let Err(failure) = self.kind.serve(link, &self.bridge).await;
        self.bridge.judge(&failure);
        Err(failure)
    }
}
