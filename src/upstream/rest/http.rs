//! One HTTP exchange, sent once and to one place.

use std::{sync::OnceLock, time::Duration};

use reqwest::{Client, redirect, retry};
use url::Url;

use super::{Request, Response};
use crate::{
    fetch,
    upstream::{breaker::Fault, proxy::Proxy},
};

/// Binance's whole `exchangeInfo` is about half of this.
const MAX_BODY_BYTES: usize = 32 * 1024 * 1024;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// Short, because a request on a connection that the venue is just closing has an unknown outcome.
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);

pub struct Http {
    base: Url,
    proxy: Option<Proxy>,
    /// Made at the first request: an unused feed does not load the root certificates.
    client: OnceLock<Result<Client, String>>,
}

impl Http {
    pub fn new(base: Url, proxy: Option<Proxy>) -> Self {
        Self { base, proxy, client: OnceLock::new() }
    }

    pub async fn send(&self, request: &Request) -> Result<Response, (Fault, String)> {
        self.send_json(request, None).await
    }

    pub async fn send_json(
        &self,
        request: &Request,
        body: Option<String>,
    ) -> Result<Response, (Fault, String)> {
        let client = self.client.get_or_init(|| self.build().map_err(describe));
        let client = client.as_ref().map_err(|cause| (Fault::Connect, cause.clone()))?;
        let mut url = self.base.clone();
        url.set_path(&format!("{}{}", self.base.path().trim_end_matches('/'), request.path));
        url.set_query(Some(request.query.as_str()).filter(|query| !query.is_empty()));

        let mut outgoing = client.request(request.verb.clone(), url);
        if let Some(json) = body {
            outgoing =
                outgoing.header(reqwest::header::CONTENT_TYPE, "application/json").body(json);
        } else if request.verb != reqwest::Method::GET {
            // Some front ends answer 411 to a POST that does not state its length.
            outgoing = outgoing.header(reqwest::header::CONTENT_LENGTH, 0);
        }
        let outgoing = outgoing.headers(request.headers.clone()).timeout(request.timeout);
        let failed = |error| (Fault::of(&error), describe(error));
        let mut incoming = outgoing.send().await.map_err(failed)?;
        let Some(body) = fetch::body(&mut incoming, MAX_BODY_BYTES).await.map_err(failed)? else {
            return Err((Fault::Broken, format!("the answer is over {MAX_BODY_BYTES} bytes")));
        };
        let headers = std::mem::take(incoming.headers_mut());
        Ok(Response { status: incoming.status().as_u16(), headers, body: body.into() })
    }

    fn build(&self) -> reqwest::Result<Client> {
        let mut client = Client::builder()
            .user_agent(concat!("wirehub/", env!("CARGO_PKG_VERSION")))
            .connect_timeout(CONNECT_TIMEOUT)
            .pool_idle_timeout(IDLE_TIMEOUT)
            .redirect(redirect::Policy::none())
            .retry(retry::never())
            .no_proxy();
        if let Some(proxy) = &self.proxy {
            client = client.proxy(proxy.for_http_client()?);
        }
        if self.base.scheme() == "http" {
            client = client.tls_certs_only([]);
        }
        client.build()
    }
}

/// The URL is left out, because its query may hold a signature.
fn describe(error: reqwest::Error) -> String {
    format!("{:#}", anyhow::Error::new(error.without_url()))
}
