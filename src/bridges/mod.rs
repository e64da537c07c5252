//! Bridges: other brokers and services, as the channels `NAME.in.…` and `NAME.out.…`.
//!
//! A [`Kind`] speaks one protocol. Its [`Bridge`] does all that the kinds share: names and [`rule`]s,
//! the [`outward`] buffer, [`loops`], and the status.

mod addresses;
#[cfg(feature = "amqp")]
mod amqp;
#[cfg(feature = "amqp1")]
mod amqp1;
mod bridge;
mod cursors;
mod link;
mod loops;
mod losses;
#[cfg(feature = "mqtt-bridge")]
mod mqtt;
mod outward;
mod rule;
mod stomp;
mod wire;

use std::{convert::Infallible, sync::Arc};

use anyhow::{Context, anyhow};

pub use self::{
    bridge::{Bridge, add_header},
    outward::{Buffers, Outgoing},
    rule::Rule,
};
use self::{losses::Losses, outward::Buffer};
use crate::{
    config::{Problem, bridges::BridgeConfig},
    core::Core,
    upstream::{
        breaker::Breaker,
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
type Launch = Box<dyn FnOnce(&Arc<Core>, &BridgeConfig, Arc<Buffer>, Status)>;

struct Supervised<K> {
    kind: K,
    bridge: Bridge,
}

/// Gives each bridge its channels, and a task that keeps it connected.
pub fn start(core: &Arc<Core>) -> anyhow::Result<()> {
    let mut opened = Vec::new();
    for config in &core.config.bridges {
        let status = Status::new(&config.name, core.broker.clone())?;
        let buffer = Buffer::start(core, config, Losses::start(status.clone()));
        opened.push((config, buffer.with_context(|| format!("bridge `{}`", config.name))?, status));
    }
    // Before any connects: what one hears, another may have to send on.
    core.bridges.0.get_or_init(|| opened.iter().map(|(_, buffer, _)| buffer.clone()).collect());
    for (config, buffer, status) in opened {
        find(config).map_err(|problem| anyhow!(problem.cause))?(core, config, buffer, status);
    }
    Ok(())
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
    Ok(Box::new(|core, config, buffer, status| {
        let bridge = Bridge::open(core, config, buffer, status.clone(), K::ECHOES);
        kind.offer_methods(&bridge);
        tokio::spawn(supervise(Supervised { kind, bridge }, status));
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
        self.kind.serve(link, &self.bridge).await.map(|never| match never {})
    }
}
