//! A stream of bytes to another broker: TCP, TLS or a WebSocket, as the URL's scheme says.

use std::{
    fmt::Display,
    sync::{Arc, LazyLock},
    time::Duration,
};

use bytes::{Bytes, BytesMut};
use futures_util::{SinkExt, StreamExt};
use rustls::pki_types::ServerName;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::{Instant, timeout, timeout_at},
};
use tokio_rustls::TlsConnector;
use tokio_tungstenite::{
    MaybeTlsStream,
    tungstenite::{
        Message, Utf8Bytes,
        http::{HeaderMap, HeaderValue, header::SEC_WEBSOCKET_PROTOCOL},
    },
};

use crate::{
    config::{bridges::Endpoint, tls},
    upstream::{
        proxy,
        socket::{self, Socket},
        status::State,
        supervisor::Failure,
    },
};

/// Far above the hub's own limit, so that a message which is too large costs only itself.
pub const MAX_FRAME_BYTES: usize = 64 << 20;

pub const READ_BYTES: usize = 64 << 10;
const WRITE_TIMEOUT: Duration = Duration::from_secs(60);

static TLS: LazyLock<TlsConnector> =
    LazyLock::new(|| Arc::new(tls::client(None).with_no_client_auth()).into());

/// A protocol's usual ports.
pub struct Ports {
    pub plain: u16,
    pub tls: u16,
}

pub struct Wire {
    /// What has arrived and is yet to be parsed.
    pub input: BytesMut,
    /// The frames that [`Self::flush`] will send.
    pub output: Vec<Vec<u8>>,
    /// Whether a WebSocket carries each frame that is UTF-8 as text.
    pub prefers_text: bool,
    /// How long the other side may be silent.
    pub hear_within: Option<Duration>,
    silent_since: Instant,
    transport: Transport,
}

enum Transport {
    Stream(Box<MaybeTlsStream<TcpStream>>),
    Socket(Box<Socket>),
}

/// A scheme that ends in `s` is TLS, verified against the system's roots.
pub async fn stream(
    Endpoint { url, dial, .. }: &Endpoint,
    ports: Ports,
) -> Result<MaybeTlsStream<TcpStream>, Failure> {
    let (host, is_tls) = (url.host_str().unwrap_or_default(), url.scheme().ends_with('s'));
    let port = url.port().unwrap_or(if is_tls { ports.tls } else { ports.plain });
    let connecting = async {
        let stream = proxy::dial(host, port, dial.proxy.as_ref()).await?;
        if !is_tls {
            return anyhow::Ok(MaybeTlsStream::Plain(stream));
        }
        let name = ServerName::try_from(host.trim_matches(['[', ']']).to_owned())?;
        Ok(MaybeTlsStream::Rustls(TLS.connect(name, stream).await?))
    };
    let connected = timeout(dial.patience, connecting).await;
    connected.map_err(|_| cannot_connect("no answer"))?.map_err(cannot_connect)
}

pub fn cannot_connect(cause: impl Display) -> Failure {
    Failure::new(format!("cannot connect: {cause:#}"))
}

pub fn broken(cause: impl Display) -> Failure {
    Failure::new(format!("the connection failed: {cause}"))
}

pub fn stale(cause: impl Display) -> Failure {
    Failure { state: State::Stale, ..Failure::new(cause.to_string()) }
}

impl Wire {
    pub async fn open(
        endpoint: &Endpoint,
        ports: Ports,
        subprotocols: &'static str,
    ) -> Result<Self, Failure> {
        let transport = if endpoint.url.scheme().starts_with("ws") {
            let offer = (SEC_WEBSOCKET_PROTOCOL, HeaderValue::from_static(subprotocols));
            let headers = HeaderMap::from_iter([offer]);
            Transport::Socket(
                socket::connect_with(&endpoint.url, headers, MAX_FRAME_BYTES, &endpoint.dial)
                    .await?
                    .into(),
            )
        } else {
            Transport::Stream(stream(endpoint, ports).await?.into())
        };
        let (input, output) = Default::default();
        Ok(Self {
            input,
            output,
            prefers_text: false,
            hear_within: None,
            silent_since: Instant::now(),
            transport,
        })
    }

    /// Adds to [`Self::input`]. Cancel-safe.
    pub async fn read(&mut self) -> Result<(), Failure> {
        let reading = self.transport.read(&mut self.input);
        match self.hear_within {
            Some(patience) => {
                let silent = |_| stale(format_args!("the server has been silent for {patience:?}"));
                timeout_at(self.silent_since + patience, reading).await.map_err(silent)??;
            }
            None => reading.await?,
        }
        self.silent_since = Instant::now();
        Ok(())
    }

    pub async fn flush(&mut self) -> Result<(), Failure> {
        if self.output.is_empty() {
            return Ok(());
        }
        let writing = self.transport.write(std::mem::take(&mut self.output), self.prefers_text);
        timeout(WRITE_TIMEOUT, writing)
            .await
            .map_err(|_| stale("the server has stopped reading"))?
    }
}

impl Transport {
    async fn read(&mut self, input: &mut BytesMut) -> Result<(), Failure> {
        match self {
            Self::Stream(stream) => {
                input.reserve(READ_BYTES);
                if stream.read_buf(input).await.map_err(broken)? == 0 {
                    return Err(socket::closed(None));
                }
            }
            Self::Socket(link) => match link.next().await.transpose().map_err(socket::broken)? {
                Some(Message::Binary(bytes)) => input.extend_from_slice(&bytes),
                Some(Message::Text(text)) => input.extend_from_slice(text.as_bytes()),
                Some(Message::Close(frame)) => return Err(socket::closed(frame)),
                Some(_) => {}
                None => return Err(socket::closed(None)),
            },
        }
        Ok(())
    }

    async fn write(&mut self, frames: Vec<Vec<u8>>, prefers_text: bool) -> Result<(), Failure> {
        match self {
            Self::Stream(stream) => {
                stream.write_all(&frames.concat()).await.map_err(broken)?;
                stream.flush().await.map_err(broken)
            }
            // ActiveMQ reads one STOMP frame from each text message, and passes over binary ones.
            Self::Socket(link) => {
                for frame in frames.into_iter().map(Bytes::from) {
                    let text = prefers_text.then(|| Utf8Bytes::try_from(frame.clone()).ok());
                    let message = text.flatten().map_or(Message::Binary(frame), Message::Text);
                    link.feed(message).await.map_err(socket::broken)?;
                }
                link.flush().await.map_err(socket::broken)
            }
        }
    }
}
