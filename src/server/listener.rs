//! Listening sockets.

use std::{net::SocketAddr, time::Duration};

use anyhow::Context;
use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpListener, TcpSocket, TcpStream};

/// The kernel lowers this to its own `somaxconn`.
const BACKLOG: u32 = 65_535;
/// Finds peers that vanished, on transports that have no ping.
const TCP_KEEPALIVE: Duration = Duration::from_secs(120);
/// What a socket may hold beyond the bytes in flight. A backlog then builds in the outbox, where it
/// is shared and counted, instead of as megabytes of kernel memory for each slow subscriber.
#[cfg(target_os = "linux")]
const UNSENT_BYTES: u32 = 256 * 1024;
const RETRY_AFTER: Duration = Duration::from_millis(50);
const RETRIES_A_WARNING: u32 = 200;

pub struct Listener {
    socket: TcpListener,
    pub address: SocketAddr,
    failures: u32,
}

impl Listener {
    pub fn bind(address: SocketAddr) -> anyhow::Result<Self> {
        let bind = || {
            let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
            socket.set_reuseaddr(true)?;
            // Accepted sockets inherit these, which saves each of them the system calls.
            socket.set_nodelay(true)?;
            SockRef::from(&socket)
                .set_tcp_keepalive(&TcpKeepalive::new().with_time(TCP_KEEPALIVE))?;
            #[cfg(target_os = "linux")]
            SockRef::from(&socket).set_tcp_notsent_lowat(UNSENT_BYTES)?;
            socket.bind(address)?;
            let socket = socket.listen(BACKLOG)?;
            std::io::Result::Ok(Self { address: socket.local_addr()?, socket, failures: 0 })
        };
        bind().with_context(|| format!("cannot listen on {address}"))
    }

    /// Outlasts errors. With no descriptors left, new clients wait in the backlog until some are freed.
    pub async fn accept(&mut self) -> (TcpStream, SocketAddr) {
        loop {
            match self.socket.accept().await {
                Ok(accepted) => return accepted,
                Err(error) if error.kind() == std::io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    if self.failures.is_multiple_of(RETRIES_A_WARNING) {
                        tracing::warn!(address = %self.address, %error, "cannot accept connections; still trying");
                    }
                    self.failures = self.failures.wrapping_add(1);
                    tokio::time::sleep(RETRY_AFTER).await;
                }
            }
        }
    }
}
