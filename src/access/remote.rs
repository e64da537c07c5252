//! HTTP requests to those whom access relies on: an issuer of keys, and an application's hook.

use std::time::Duration;

use anyhow::{Context, ensure};
use reqwest::{Client, RequestBuilder, StatusCode, redirect};
use url::Url;

use crate::config::text;

/// Below the five seconds after which common servers close an idle connection.
const IDLE_TIMEOUT: Duration = Duration::from_secs(4);

pub struct Remote {
    pub url: Url,
    pub http: Client,
}

impl Remote {
    pub fn new(url: Url) -> anyhow::Result<Self> {
        let mut http = Client::builder()
            .user_agent(concat!("wirehub/", env!("CARGO_PKG_VERSION")))
            .pool_idle_timeout(IDLE_TIMEOUT)
            .redirect(redirect::Policy::none());
        if url.scheme() == "http" {
            // A proxy could read and forge what is not encrypted.
            http = http.no_proxy().tls_certs_only([]);
        }
        Ok(Self { url, http: http.build().context("cannot set up an HTTP client")? })
    }
}

/// An error leaves the URL out, because it may hold a secret.
pub async fn exchange(
    request: RequestBuilder,
    max_bytes: usize,
) -> anyhow::Result<(StatusCode, Vec<u8>)> {
    let mut response = request.send().await.map_err(reqwest::Error::without_url)?;
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(reqwest::Error::without_url)? {
        ensure!(
            body.len() + chunk.len() <= max_bytes,
            "the answer is larger than {max_bytes} bytes"
        );
        body.extend_from_slice(&chunk);
    }
    Ok((response.status(), text::unmarked(&body).into()))
}
