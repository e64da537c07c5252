//! The HTTP client for an address of the operator's own: a key set, a hook, a webhook or an endpoint.

use std::time::Duration;

use anyhow::Context;
use reqwest::{Client, redirect};
use url::Url;

/// Below the five seconds after which common servers close an idle connection.
const IDLE_TIMEOUT: Duration = Duration::from_secs(4);

/// It has no timeout of its own.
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
