//! What the hub's outgoing HTTP requests share.

use std::time::Duration;

use anyhow::Context;
use reqwest::{Client, Response, redirect};
use url::Url;

/// Below the five seconds after which common servers close an idle connection.
const IDLE_TIMEOUT: Duration = Duration::from_secs(4);

/// For an address of the operator's own: a key set, a hook, a webhook or an endpoint. It has no timeout.
pub fn client(url: &Url) -> anyhow::Result<Client> {
    let mut client = Client::builder()
        .user_agent(concat!("wirehub/", env!("CARGO_PKG_VERSION")))
        .pool_idle_timeout(IDLE_TIMEOUT)
        .redirect(redirect::Policy::none());
    if url.scheme() == "http" {
        // A proxy could read and forge what is not encrypted, and the machine may have no roots.
        client = client.no_proxy().tls_certs_only([]);
    }
    client.build().context("cannot set up an HTTP client")
}

/// The whole body, or `None` as soon as it is over `max_bytes`.
pub async fn body(response: &mut Response, max_bytes: usize) -> reqwest::Result<Option<Vec<u8>>> {
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await? {
        if body.len() + chunk.len() > max_bytes {
            return Ok(None);
        }
        body.extend_from_slice(&chunk);
    }
    Ok(Some(body))
}
