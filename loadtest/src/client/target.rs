//! The server under test, and how to reach it.

use std::{
    net::{IpAddr, SocketAddr},
    path::Path,
    sync::Arc,
};

use anyhow::{Context, Result, ensure};
use rustls::{
    ClientConfig, RootCertStore,
    pki_types::{CertificateDer, ServerName, pem::PemObject},
};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpSocket,
};
use tokio_rustls::TlsConnector;
use url::{Host, Url};

use crate::{dialect::Protocol, options::ServerOptions};

pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

pub struct Target {
    pub options: ServerOptions,
    pub tls: Arc<ClientConfig>,
    name: ServerName<'static>,
    address: SocketAddr,
}

impl Target {
    pub fn resolve(options: ServerOptions) -> Result<Self> {
        let url = &options.url;
        let name = match url.host().context("the URL has no host")? {
            Host::Domain(domain) => ServerName::try_from(domain.to_owned())?,
            Host::Ipv4(address) => IpAddr::from(address).into(),
            Host::Ipv6(address) => IpAddr::from(address).into(),
        };
        let addresses = url.socket_addrs(|| None);
        let addresses = addresses.with_context(|| format!("cannot resolve {}", name.to_str()))?;
        // `localhost` often resolves to ::1 first, where few servers listen.
        let wants_ipv6 = options.source.first().is_some_and(IpAddr::is_ipv6);
        let address = addresses.into_iter().min_by_key(|address| address.is_ipv6() != wants_ipv6);
        let address = address.context("the host has no address")?;
        let tls = tls_config(url.scheme() == "wss", options.ca_file.as_deref())?;
        Ok(Self { options, tls: Arc::new(tls), name, address })
    }

    /// The server that publishers connect to.
    pub fn for_publishers(&self) -> Result<Self> {
        let mut options = self.options.clone();
        options.url = options.publish_url.take().unwrap_or(options.url);
        Self::resolve(options)
    }

    /// Mixed protocols take turns.
    pub fn protocol_of(&self, subscriber: usize) -> Protocol {
        self.options.protocol[subscriber % self.options.protocol.len()]
    }

    /// A URL that ends in a slash is a base, and gets the protocol's usual path.
    pub fn url_for(&self, protocol: Protocol) -> Url {
        let mut url = self.options.url.clone();
        if url.path().ends_with('/') {
            url.set_path(&format!("{}{}", url.path(), protocol.path(&self.options)));
        }
        if protocol == Protocol::Pusher && !url.query_pairs().any(|(name, _)| name == "protocol") {
            url.query_pairs_mut().append_pair("protocol", "7");
        }
        url
    }

    /// The URL without its query, which may hold a token.
    pub fn shown(&self) -> &str {
        &self.options.url[..url::Position::AfterPath]
    }

    pub fn http_client(&self) -> reqwest::Result<reqwest::Client> {
        reqwest::Client::builder()
            .tls_backend_preconfigured((*self.tls).clone())
            .local_address(self.options.source.first().copied())
            .connect_timeout(self.options.timeout)
            .redirect(reqwest::redirect::Policy::none())
            .no_proxy()
            .build()
    }

    /// Connection number `index` picks its source address by that number.
    pub(super) async fn open(&self, index: usize) -> Result<Box<dyn Stream>> {
        let socket = if self.address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() };
        let socket = socket.context("cannot open a socket")?;
        if let Some(turn) = index.checked_rem(self.options.source.len()) {
            let source = self.options.source[turn];
            socket.bind((source, 0).into()).with_context(|| format!("cannot bind to {source}"))?;
        }
        socket.set_nodelay(true)?;
        // A reset leaves no port in TIME_WAIT, which would starve the next run.
        socket.set_zero_linger()?;
        let stream = socket.connect(self.address).await.map_err(|error| {
            let no_port = error.kind() == std::io::ErrorKind::AddrNotAvailable;
            let hint = if no_port { " (out of ports? add addresses with --source)" } else { "" };
            anyhow::anyhow!("cannot connect to {}: {error}{hint}", self.address)
        })?;
        if self.options.url.scheme() == "ws" {
            return Ok(Box::new(stream));
        }
        let stream = TlsConnector::from(self.tls.clone()).connect(self.name.clone(), stream).await;
        Ok(Box::new(stream.context("the TLS handshake failed")?))
    }
}

fn tls_config(in_use: bool, ca_file: Option<&Path>) -> Result<ClientConfig> {
    let mut roots = RootCertStore::empty();
    if let Some(path) = ca_file {
        let certificates = CertificateDer::pem_file_iter(path)
            .and_then(Iterator::collect::<Result<Vec<_>, _>>)
            .with_context(|| format!("cannot read {}", path.display()))?;
        roots.add_parsable_certificates(certificates);
        ensure!(!roots.is_empty(), "{} holds no PEM certificate", path.display());
    } else if in_use {
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    }
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let builder = ClientConfig::builder_with_provider(provider);
    let builder = builder.with_safe_default_protocol_versions()?;
    Ok(builder.with_root_certificates(roots).with_no_client_auth())
}
