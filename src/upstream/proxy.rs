//! A TCP connection to another server, directly or through an HTTP or SOCKS5 proxy.

use std::fmt;

use anyhow::Context;
use hyper::Uri;
use hyper_util::client::{
    legacy::connect::{
        HttpConnector,
        proxy::{SocksV5, Tunnel},
    },
    proxy::matcher::Matcher,
};
use serde::Deserialize;
use tokio::net::TcpStream;
use tower::ServiceExt;
use url::Url;

/// A proxy's URL, which may hold a password.
#[derive(Clone, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct Proxy(Url);

/// `host` is as a URL has it, so an IPv6 address is in brackets.
pub async fn dial(host: &str, port: u16, proxy: Option<&Proxy>) -> anyhow::Result<TcpStream> {
    let stream = match proxy {
        Some(proxy) => proxy.tunnel(host, port).await.context("through the proxy")?,
        None => TcpStream::connect((host.trim_matches(['[', ']']), port)).await?,
    };
    stream.set_nodelay(true)?;
    Ok(stream)
}

impl Proxy {
    pub fn for_http_client(&self) -> reqwest::Result<reqwest::Proxy> {
        reqwest::Proxy::all(self.0.clone())
    }

    async fn tunnel(&self, host: &str, port: u16) -> anyhow::Result<TcpStream> {
        let target: Uri = format!("http://{host}:{port}").parse()?;
        let matcher = Matcher::builder().all(self.0.as_str()).build();
        let proxy = matcher.intercept(&target).context("its URL is of no use")?;
        let mut connector = HttpConnector::new();
        connector.enforce_http(false);
        if self.0.scheme() == "http" {
            let mut tunnel = Tunnel::new(proxy.uri().clone(), connector);
            if let Some(credentials) = proxy.basic_auth() {
                tunnel = tunnel.with_auth(credentials.clone());
            }
            return Ok(tunnel.oneshot(target).await?.into_inner());
        }
        let mut socks =
            SocksV5::new(proxy.uri().clone(), connector).local_dns(self.0.scheme() == "socks5");
        if let Some((user, password)) = proxy.raw_auth() {
            socks = socks.with_auth(user.to_owned(), password.to_owned());
        }
        Ok(socks.oneshot(target).await?.into_inner())
    }
}

impl TryFrom<String> for Proxy {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let is_usable = |url: &Url| {
            matches!(url.scheme(), "http" | "socks5" | "socks5h")
                && url.port_or_known_default().is_some()
        };
        (Url::parse(&text).ok().filter(is_usable).map(Self))
            .ok_or("expected http://HOST:PORT, socks5://HOST:PORT or socks5h://HOST:PORT")
    }
}

impl fmt::Debug for Proxy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<proxy>")
    }
}
