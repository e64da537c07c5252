//! HTTP requests to those whom access relies on: an issuer of keys, and an application's hook.

use anyhow::ensure;
use reqwest::{Client, RequestBuilder, StatusCode};
use url::Url;

use crate::{config::text, upstream::web};

pub struct Remote {
    pub url: Url,
    pub http: Client,
}

impl Remote {
    pub fn new(url: Url) -> anyhow::Result<Self> {
        Ok(Self { http: web::client(&url)?, url })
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
