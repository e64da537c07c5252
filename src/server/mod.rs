//! Everything that touches a socket: listeners, HTTP routes, the WebSocket handshake, and the
//! driver that runs a protocol over a transport.

mod admin;
mod api;
mod apprtc;
mod backup;
mod breakers;
mod call;
mod connection;
mod console;
#[cfg(test)]
mod durability_tests;
mod endpoint;
mod error;
mod gate;
mod history;
mod http;
mod link;
mod listener;
mod liveness;
mod pipe;
mod pusher;
mod signalr;
mod sockets;
mod traced;
mod upgrade;
mod visitor;

use std::{net::SocketAddr, sync::Arc, time::Duration};

use connection::Connection;
use error::ApiError;
use link::Link;
use listener::Listener;
use tokio::task::JoinSet;
use upgrade::Upgrade;
use visitor::{Peer, Visitor};
use wirehub_protocols::{CloseReason, Framing, Protocol, stomp::Stomp};

use crate::{
    broker::queues,
    client::{Arrival, Client},
    config::Address,
    core::Core,
    telemetry::ProtocolName,
};

type Socket = tokio::net::TcpStream;

const SWEEP_EVERY: Duration = Duration::from_secs(30);
/// How long a shutdown waits for clients to take their last frames.
const DRAIN_PATIENCE: Duration = Duration::from_secs(5);

pub struct Server {
    pub address: SocketAddr,
    /// The plain TCP listeners.
    pub native: Vec<(ProtocolName, SocketAddr)>,
    core: Arc<Core>,
    tasks: JoinSet<()>,
}

impl Server {
    pub fn start(core: &Arc<Core>) -> anyhow::Result<Self> {
        let listener = Listener::bind(core.config.server.listen.0)?;
        let mut server = Self {
            address: listener.address,
            native: Vec::new(),
            core: core.clone(),
            tasks: JoinSet::new(),
        };
        server.tasks.spawn(http::serve(listener, http::router(core)?, core.clone()));
        server.listen_natively(core.config.mqtt.tcp_listen, ProtocolName::Mqtt, |core| {
            core.config.mqtt.protocol()
        })?;
        server
            .listen_natively(core.config.stomp.tcp_listen, ProtocolName::Stomp, |_| Stomp::new())?;

        queues::start(&core.broker);
        let broker = core.broker.clone();
        server.tasks.spawn(async move {
            loop {
                tokio::time::sleep(SWEEP_EVERY).await;
                broker.sweep();
            }
        });
        Ok(server)
    }

    /// Stops listening, closes each connection with its protocol's "reconnect", and then the store.
    pub async fn shut_down(mut self) {
        self.tasks.shutdown().await;
        let connections = &self.core.connections;
        let drained = async {
            while !connections.is_empty() {
                connections.iter().for_each(|outbox| outbox.close(CloseReason::ShuttingDown));
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
        };
        _ = tokio::time::timeout(DRAIN_PATIENCE, drained).await;
        self.core.last_call.send_replace(true);
        _ = tokio::time::timeout(DRAIN_PATIENCE, self.core.last_call.closed()).await;
        let store = self.core.broker.store.clone();
        _ = tokio::task::spawn_blocking(move || store.close()).await;
    }

    fn listen_natively<P: Protocol + 'static>(
        &mut self,
        address: Option<Address>,
        name: ProtocolName,
        protocol: fn(&Core) -> P,
    ) -> anyhow::Result<()> {
        let Some(address) = address else { return Ok(()) };
        let mut listener = Listener::bind(address.0)?;
        self.native.push((name, listener.address));
        let core = self.core.clone();
        self.tasks.spawn(async move {
            loop {
                let (socket, peer) = listener.accept().await;
                let client = Client::new(
                    core.clone(),
                    Arrival { protocol: name, peer, identity: None },
                    Framing::Bare,
                );
                Connection::new(client, protocol(&core)).spawn(Link::bare(socket));
            }
        });
        Ok(())
    }
}
