//! Triggering an event through Pusher's HTTP API.

use std::sync::Arc;

use reqwest::Method;
use url::Url;
use wirehub_protocols::pusher::sign_request;

use super::{Bridge, Outgoing, Target};
use crate::{
    clock,
    upstream::{
        rest::{Http, Request, retry_after},
        supervisor::{Failure, Retry},
    },
};

pub struct Api {
    http: Http,
    path: String,
    key: String,
    secret: String,
}

impl Api {
    /// Without a `base`, the API is where the WebSocket is, or at hosted Pusher's own name for it.
    pub fn new(target: &Target, base: Option<Url>, app_id: &str, key: &str, secret: &str) -> Self {
        let base = base.unwrap_or_else(|| usual_base(&target.url));
        let path = format!("/apps/{app_id}/events");
        Self { http: target.http(&base), path, key: key.into(), secret: secret.into() }
    }

    /// Settles `outgoing`, unless the failure may pass.
    pub async fn trigger(
        self: Arc<Self>,
        body: String,
        outgoing: Outgoing,
        bridge: Bridge,
    ) -> Result<(), Failure> {
        let Self { http, path, key, secret } = &*self;
        let now = clock::unix_millis() / 1000;
        let query = sign_request(key, secret, "POST", path, body.as_bytes(), now);
        let mut request = Request { verb: Method::POST, ..Request::get(path, query, 0) };
        for (name, value) in outgoing.trace().iter().flat_map(|trace| trace.headers()) {
            request.headers.insert(name, value.parse().expect("a trace is printable ASCII"));
        }
        let response = (http.send_json(&request, Some(body)).await)
            .map_err(|(_, cause)| Failure::new(format!("the HTTP API failed: {cause}")))?;
        let said = String::from_utf8_lossy(&response.body[..response.body.len().min(300)]);
        let answer = format!("the HTTP API answered {}: {said:?}", response.status);
        match response.status {
            200..300 => bridge.confirm(outgoing.id),
            400 | 413 | 422 => bridge.abandon(outgoing.id, answer),
            _ => {
                let retry = Retry::NotBefore(retry_after(&response.headers).unwrap_or_default());
                return Err(Failure { retry, ..Failure::new(answer) });
            }
        }
        Ok(())
    }
}

fn usual_base(socket: &Url) -> Url {
    let mut base = socket.clone();
    base.set_path(socket.path().rsplit_once("/app/").map_or("", |(before, _)| before));
    let host = socket.host_str().filter(|host| host.ends_with(".pusher.com"));
    if let Some(cluster) = host.and_then(|host| host.strip_prefix("ws-")) {
        // It is as valid a name as the one that it is made of.
        _ = base.set_host(Some(&format!("api-{cluster}")));
    }
    base
}

#[test]
fn hosted_pusher_has_its_api_under_another_name() {
    let base = |url: &str| usual_base(&url.parse().unwrap()).to_string();
    assert_eq!(base("wss://ws-eu.pusher.com/app/key"), "wss://api-eu.pusher.com/");
    assert_eq!(base("ws://ws-1.example:6001/at/app/key"), "ws://ws-1.example:6001/at");
}
