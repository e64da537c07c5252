//! HTTP requests to those whom access relies on: an issuer of keys, and an application's hook.

use anyhow::Context;
use reqwest::{Client, RequestBuilder, StatusCode};
use url::Url;

use crate::{config::text, fetch};

pub struct Remote {
    pub url: Url,
    pub http: Client,
}

impl Remote {
    pub fn new(url: Url) -> anyhow::Result<Self> {
        Ok(Self { http: fetch::client(&url)?, url })
    }
}

/// An error leaves the URL out, because it may hold a secret.
pub async fn exchange(
    request: RequestBuilder,
    max_bytes: usize,
) -> anyhow::Result<(StatusCode, Vec<u8>)> {
    let mut response = request.send().await.map_err(reqwest::Error::without_url)?;
    let body = fetch::body(&mut response, max_bytes).await.map_err(reqwest::Error::without_url)?;
    let body = body.with_context(|| format!("the answer is larger than {max_bytes} bytes"))?;
    Ok((response.status(), text::unmarked(&body).into()))
}
