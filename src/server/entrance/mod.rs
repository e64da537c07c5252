//! What an accepted socket goes through before its protocol: a proxy's header, and TLS.

mod certificates;
mod forwarded;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod proxy_header;

use std::{io, net::SocketAddr, sync::Arc};

use arc_swap::ArcSwap;
use axum::http::HeaderMap;
use certificates::Certificates;
use tokio::{io::AsyncWriteExt, net::TcpStream};
use tokio_rustls::TlsAcceptor;

use super::Socket;
use crate::{
    admission::Waiting,
    config::{Config, Port, Proxies},
    core::Core,
};

/// The first byte of a TLS handshake record. RFC 8446, section 5.1.
const TLS_HANDSHAKE: u8 = 22;
const TLS_ONLY: &str = "HTTP/1.1 400 Bad Request\r\nContent-Type: application/json\r\n\
    Connection: close\r\n\r\n\
    {\"error\":{\"code\":400,\"message\":\"this port speaks TLS: use https:// or wss://\"}}";

pub struct Entrance {
    pub core: Arc<Core>,
    proxies: ArcSwap<Proxies>,
    tls: Option<(Arc<Certificates>, TlsAcceptor)>,
}

/// A socket that is ready for its protocol.
pub struct Entered {
    pub socket: Socket,
    pub peer: SocketAddr,
    pub waiting: Option<Waiting>,
}

impl Entrance {
    pub fn new(core: &Arc<Core>) -> anyhow::Result<Arc<Self>> {
        let tls = core.config.tls.as_ref().map(Certificates::start).transpose()?;
        let proxies = ArcSwap::from_pointee(core.config.proxies.clone());
        Ok(Arc::new(Self { core: core.clone(), proxies, tls }))
    }

    /// Takes up the proxies and the certificate of `new`. TLS stays on the listeners that have it.
    pub fn reload(&self, new: &Config) {
        self.proxies.store(Arc::new(new.proxies.clone()));
        if let Some(((certificates, _), config)) = self.tls.as_ref().zip(new.tls.as_ref()) {
            certificates.reload(config);
        }
    }

    /// `None` if the client has failed, which the debug log tells of.
    pub async fn enter(&self, port: Port, stream: TcpStream, peer: SocketAddr) -> Option<Entered> {
        let patience = self.core.limits().handshake_timeout();
        let entered = tokio::time::timeout(patience, self.greet(port, stream, peer)).await;
        let entered = entered.unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into()));
        entered
            .inspect_err(|error| tracing::debug!(?port, %peer, %error, "turned a socket away"))
            .ok()
    }

    /// Who sent a request that came from `peer`.
    pub fn sender(&self, peer: SocketAddr, headers: &HeaderMap) -> SocketAddr {
        forwarded::sender(&self.proxies.load(), peer, headers)
    }

    async fn greet(
        &self,
        port: Port,
        mut stream: TcpStream,
        peer: SocketAddr,
    ) -> io::Result<Entered> {
        // A listener on `[::]` sees an IPv4 client as `::ffff:a.b.c.d`.
        let canonical = |peer: SocketAddr| SocketAddr::new(peer.ip().to_canonical(), peer.port());
        let (proxies, mut peer) = (self.proxies.load_full(), canonical(peer));
        if proxies.proxy_protocol.contains(&port) && proxies.trusts(peer.ip()) {
            peer = proxy_header::read(&mut stream).await?.map_or(peer, canonical);
        }
        let waiting = if proxies.trusts(peer.ip()) {
            None
        } else {
            self.core.admission.wait(peer.ip(), &self.core.limits()).map_err(io::Error::other)?
        };
        let socket = match &self.tls {
            Some((_, acceptor)) if self.core.config.has_tls(port) => {
                Box::pin(secure(acceptor, port, stream)).await?
            }
            _ => Socket::Plain(Arc::new(stream)),
        };
        Ok(Entered { socket, peer, waiting })
    }
}

async fn secure(acceptor: &TlsAcceptor, port: Port, mut stream: TcpStream) -> io::Result<Socket> {
    let mut first = [0];
    if port == Port::Http && stream.peek(&mut first).await? == 1 && first != [TLS_HANDSHAKE] {
        stream.write_all(TLS_ONLY.as_bytes()).await?;
        stream.shutdown().await?;
        // Closing with the request unread would reset the socket, and destroy the answer.
        tokio::io::copy(&mut stream, &mut tokio::io::sink()).await?;
        return Err(io::Error::other("the client does not speak TLS"));
    }
    Ok(Socket::Tls(Box::new(acceptor.accept(stream).await?)))
}
