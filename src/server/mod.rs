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
mod drain;
#[cfg(test)]
mod durability_tests;
mod endpoint;
mod entrance;
mod error;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod gate;
mod history;
mod http;
mod link;
mod listener;
mod liveness;
mod pipe;
mod pusher;
mod readiness;
mod signalr;
mod socket;
mod sockets;
mod traced;
mod upgrade;
mod visitor;

use std::{net::SocketAddr, sync::Arc, time::Duration};

use connection::Connection;
pub use entrance::Entrance;
use error::ApiError;
use link::Link;
use listener::Listener;
use socket::Socket;
use tokio::{sync::watch, task::JoinSet};
use upgrade::Upgrade;
use visitor::{Peer, Visitor};
use wirehub_protocols::{Framing, Protocol, stomp::Stomp};

use crate::{
    admission,
    broker::queues,
    client::{Arrival, Client},
    config::{Address, Port},
    core::Core,
    telemetry::ProtocolName,
};

const SWEEP_EVERY: Duration = Duration::from_secs(30);

pub struct Server {
    pub address: SocketAddr,
    /// The listeners without HTTP.
    pub native: Vec<(Port, SocketAddr)>,
    pub entrance: Arc<Entrance>,
    core: Arc<Core>,
    tasks: JoinSet<()>,
    /// Each HTTP socket holds a receiver, and ends after its response once this is true.
    http_stop: watch::Sender<bool>,
}

impl Server {
    pub fn start(core: &Arc<Core>) -> anyhow::Result<Self> {
        let listener = Listener::bind(core.config.server.listen.0)?;
        let mut server = Self {
            address: listener.address,
            native: Vec::new(),
            core: core.clone(),
            tasks: JoinSet::new(),
            entrance: Entrance::new(core)?,
            http_stop: watch::Sender::new(false),
        };
        let (entrance, stop) = (server.entrance.clone(), server.http_stop.clone());
        tokio::spawn(http::serve(listener, entrance, http::router(core)?, stop));
        server.tasks.spawn(admission::queued::enforce(core.clone()));
        server.listen_natively(
            core.config.mqtt.tcp_listen,
            Port::Mqtt,
            ProtocolName::Mqtt,
            |core| core.config.mqtt.protocol(),
        )?;
        server.listen_natively(
            core.config.stomp.tcp_listen,
            Port::Stomp,
            ProtocolName::Stomp,
            |_| Stomp::new(),
        )?;

        queues::start(&core.broker);
        server.tasks.spawn(core.clone().spread_changes());
        let broker = core.broker.clone();
        server.tasks.spawn(async move {
            loop {
                tokio::time::sleep(SWEEP_EVERY).await;
                broker.sweep();
            }
        });
        Ok(server)
    }

    fn listen_natively<P: Protocol + 'static>(
        &mut self,
        address: Option<Address>,
        port: Port,
        name: ProtocolName,
        protocol: fn(&Core) -> P,
    ) -> anyhow::Result<()> {
        let Some(address) = address else { return Ok(()) };
        let mut listener = Listener::bind(address.0)?;
        self.native.push((port, listener.address));
        let entrance = self.entrance.clone();
        self.tasks.spawn(async move {
            loop {
                let ((stream, peer), entrance) = (listener.accept().await, entrance.clone());
                tokio::spawn(async move {
                    let Some(entered) = entrance.enter(port, stream, peer).await else { return };
                    drop(entered.waiting);
                    let arrival = Arrival { protocol: name, peer: entered.peer, identity: None };
                    let client = Client::new(entrance.core.clone(), arrival, Framing::Bare);
                    Connection::new(client, protocol(&entrance.core))
                        .spawn(Link::bare(entered.socket));
                });
            }
        });
        Ok(())
    }
}
