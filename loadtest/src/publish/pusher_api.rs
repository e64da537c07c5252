//! Publishing through Pusher's signed HTTP API, one request at a time to keep the order.

use std::time::SystemTime;

use anyhow::{Context, Result, ensure};
use url::{Position, Url};
use wirehub_protocols::{json::write_string, pusher::sign_request};

use crate::client::{Target, quoted};

/// Pusher's limit.
const MAX_BATCH: usize = 10;

pub struct PusherApi {
    http: reqwest::Client,
    url: Url,
    key: String,
    secret: String,
    events: Vec<u8>,
    count: usize,
}

impl PusherApi {
    pub fn new(target: &Target) -> Result<Self> {
        let options = &target.options;
        let scheme = options.url.scheme().replace("ws", "http");
        let base = &options.url[Position::AfterScheme..Position::AfterPath];
        // The API stands beside the socket's own path, if the URL has that.
        let base = base.rsplit_once("/app/").map_or(base, |(base, _)| base).trim_end_matches('/');
        Ok(Self {
            http: target.http_client()?,
            url: format!("{scheme}{base}/apps/{}/batch_events", options.pusher_app).parse()?,
            key: options.pusher_key.clone(),
            secret: options.pusher_secret.clone(),
            events: Vec::new(),
            count: 0,
        })
    }

    pub fn queue(&mut self, channel: &str, payload: &[u8]) {
        self.events.extend(br#",{"name":"load","channel":"#);
        write_string(channel, &mut self.events);
        self.events.extend([br#","data":""#, payload, br#""}"#].into_iter().flatten());
        self.count += 1;
    }

    pub fn is_full(&self) -> bool {
        self.count == MAX_BATCH
    }

    pub fn unsent_bytes(&self) -> usize {
        self.events.len()
    }

    pub async fn flush(&mut self) -> Result<()> {
        let Some((_comma, events)) = self.events.split_first() else { return Ok(()) };
        let body = [br#"{"batch":["#, events, b"]}"].concat();
        self.events.clear();
        self.count = 0;

        let now = SystemTime::UNIX_EPOCH.elapsed()?.as_secs();
        let mut url = self.url.clone();
        url.set_query(Some(&sign_request(
            &self.key,
            &self.secret,
            "POST",
            self.url.path(),
            &body,
            now,
        )));
        let request = self.http.post(url).header("content-type", "application/json").body(body);
        let response = request.send().await.map_err(reqwest::Error::without_url);
        let mut response = response.context("the request to the Pusher API failed")?;
        let (status, reason) = (response.status(), response.chunk().await?.unwrap_or_default());
        ensure!(status.is_success(), "the Pusher API answered {status}: {}", quoted(&reason));
        // The connection is used again only once the body has been read.
        while response.chunk().await?.is_some() {}
        Ok(())
    }
}
