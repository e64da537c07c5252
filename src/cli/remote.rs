//! `wirehub pub` and `wirehub sub`: a running hub's HTTP API from the command line.

use std::{
    io::{ErrorKind, Write},
    path::PathBuf,
    time::Duration,
};

use anyhow::{Context, anyhow, bail};
use reqwest::{Certificate, Method, RequestBuilder, Response, Url};
use serde::Deserialize;

use crate::config::{text, tls};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// A quiet stream still carries a comment every 30 seconds, unless the hub is set otherwise.
const READ_TIMEOUT: Duration = Duration::from_secs(300);

#[derive(clap::Args)]
pub struct Publish {
    channel: String,
    /// Sent as it is; JSON protocols show an object or array as JSON
    #[arg(allow_negative_numbers = true)]
    data: String,
    /// The event name that Pusher subscribers get
    #[arg(long, value_name = "NAME")]
    event: Option<String>,
    /// Keep it as the channel's last value
    #[arg(long)]
    retain: bool,
    #[command(flatten)]
    hub: RemoteHub,
}

#[derive(clap::Args)]
pub struct Subscribe {
    /// Channels; `*` is one segment, and a final `#` any number
    #[arg(required = true, value_name = "PATTERN")]
    patterns: Vec<String>,
    /// Stop after this many messages
    #[arg(short = 'n', long, value_name = "COUNT")]
    count: Option<u64>,
    #[command(flatten)]
    hub: RemoteHub,
}

#[derive(clap::Args)]
pub struct RemoteHub {
    /// The hub's address
    #[arg(long, env = "WIREHUB_URL", default_value = "http://127.0.0.1:8080", value_parser = base_url)]
    pub url: Url,
    /// A JWT
    #[arg(long, env = "WIREHUB_TOKEN", hide_env_values = true)]
    token: Option<String>,
    /// The certificates to trust, in PEM, in place of the system's
    #[arg(long, env = "WIREHUB_CA", value_name = "FILE")]
    ca: Option<PathBuf>,
}

/// The body of a refusal, and the last event of a stream that the hub ends.
#[derive(Deserialize)]
struct Failure {
    error: Cause,
}

#[derive(Deserialize)]
struct Cause {
    message: String,
}

impl Publish {
    #[tokio::main(flavor = "current_thread")]
    pub async fn run(self) -> anyhow::Result<()> {
        let Self { channel, data, event, retain, hub } = self;
        let body = serde_json::json!({ "channel": channel, "data": data, "event": event, "retain": retain });
        let request = hub.request(Method::POST, hub.url.join("api/publish")?)?;
        hub.send(request.header("content-type", "application/json").body(body.to_string()))
            .await
            .map(drop)
    }
}

impl Subscribe {
    #[tokio::main(flavor = "current_thread")]
    pub async fn run(self) -> anyhow::Result<()> {
        let mut url = self.hub.url.join("api/subscribe")?;
        url.query_pairs_mut()
            .extend_pairs(self.patterns.iter().map(|pattern| ("channel", pattern)));
        let mut response = self.hub.send(self.hub.request(Method::GET, url)?).await?;

        let (mut events, mut left) = (Events::default(), self.count.unwrap_or(u64::MAX));
        while left > 0 {
            let piece = response
                .chunk()
                .await
                .map_err(reqwest::Error::without_url)
                .context("lost the hub")?;
            let mut lines = Vec::new();
            let mut outcome = Ok(());
            for event in events.take_from(&piece.context("the hub ended the stream")?) {
                match serde_json::from_slice::<Failure>(&event) {
                    Ok(failure) => {
                        outcome =
                            Err(anyhow!("the hub ended the stream: {}", failure.error.message))
                    }
                    Err(_) if left == 0 => break,
                    Err(_) => {
                        lines.extend(event.into_iter().chain(*b"\n"));
                        left -= 1;
                    }
                }
            }
            match std::io::stdout().write_all(&lines) {
                Err(error) if error.kind() == ErrorKind::BrokenPipe => break,
                written => written?,
            }
            outcome?;
        }
        Ok(())
    }
}

impl RemoteHub {
    pub fn request(&self, method: Method, url: Url) -> anyhow::Result<RequestBuilder> {
        let mut client =
            reqwest::Client::builder().connect_timeout(CONNECT_TIMEOUT).read_timeout(READ_TIMEOUT);
        if url.scheme() == "http" {
            // Such a hub is near by, and the machine may have no root certificates to load.
            client = client.no_proxy().tls_certs_only([]);
        } else if let Some(file) = &self.ca {
            let trusted = text::read(file)
                .and_then(|pem| Ok(tls::certificates(&pem)?))
                .map_err(|cause| anyhow!("--ca {}: {cause}", file.display()))?;
            let trusted = trusted.iter().map(|der| Certificate::from_der(der));
            client = client.tls_certs_only(trusted.collect::<Result<Vec<_>, _>>()?);
        }
        let request = client.build()?.request(method, url);
        Ok(match &self.token {
            Some(token) => request.bearer_auth(token.trim()),
            None => request,
        })
    }

    pub async fn send(&self, request: RequestBuilder) -> anyhow::Result<Response> {
        let response = request.send().await.map_err(reqwest::Error::without_url);
        let response = response.with_context(|| {
            format!("cannot reach a hub at {}", self.url.origin().ascii_serialization())
        })?;
        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        match serde_json::from_slice::<Failure>(&response.bytes().await.unwrap_or_default()) {
            Ok(failure) => bail!("{} ({status})", failure.error.message),
            Err(_) => bail!("the hub answered {status}"),
        }
    }
}

/// Takes `ws://` and a bare `host:port` too, since people have those at hand.
fn base_url(text: &str) -> Result<Url, url::ParseError> {
    let (scheme, rest) = match text.split_once("://") {
        Some(("ws", rest)) => ("http", rest),
        Some(("wss", rest)) => ("https", rest),
        other => other.unwrap_or(("http", text)),
    };
    Url::parse(&format!("{scheme}://{}/", rest.trim_end_matches('/')))
}

/// Reads Server-Sent Events whose data is JSON.
#[derive(Default)]
struct Events {
    line: Vec<u8>,
    data: Vec<u8>,
}

impl Events {
    /// The events that `piece` completes, each on one line: JSON needs none of its line breaks.
    fn take_from(&mut self, piece: &[u8]) -> Vec<Vec<u8>> {
        let mut events = Vec::new();
        for part in piece.split_inclusive(|byte| *byte == b'\n') {
            self.line.extend_from_slice(part);
            if !self.line.ends_with(b"\n") {
                break;
            }
            match self.line.trim_ascii_end() {
                [] if !self.data.is_empty() => events.push(std::mem::take(&mut self.data)),
                line => {
                    self.data.extend_from_slice(line.strip_prefix(b"data: ").unwrap_or_default())
                }
            }
            self.line.clear();
        }
        events
    }
}
