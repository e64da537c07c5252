//! The kind `discord`: a bot, on gateway and REST version 10.

mod gateway;
mod intents;
mod limits;
mod rest;
mod route;

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use reqwest::Method;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::time::{Instant, sleep};
use wirehub_protocols::{json::Data, rpc::CallError};

use self::{
    gateway::Gateway,
    intents::Intents,
    rest::{Params, Rest},
};
use super::{Bridge, Caller, Dialect, End, Outgoing, Target, Wire, target::rest_url};
use crate::{
    broker::rpc::Request,
    config::{Problem, Secret, bridges::BridgeConfig},
    upstream::{
        socket::Socket,
        supervisor::{Failure, Retry},
    },
};

const GATEWAY_URL: &str = "wss://gateway.discord.gg";
const REST_URL: &str = "https://discord.com/api/v10";
const VERBS: [Method; 5] = [Method::GET, Method::POST, Method::PUT, Method::PATCH, Method::DELETE];

/// After this many failures to reach the address for resuming, the session is given up.
const RESUME_TRIES: u32 = 3;
/// The longest wait within an attempt to connect.
const BRIEFLY: Duration = Duration::from_secs(5);
/// A published message has no caller to keep waiting.
const OUTGOING_PATIENCE: Duration = Duration::from_hours(1);

pub struct Discord {
    target: Target,
    /// Whether the gateway is Discord's own, whose ration of sessions REST can tell.
    is_rationed: bool,
    gateway: Gateway,
    rest: Arc<Rest>,
    /// The dispatches to publish; all, if there are none.
    events: Vec<String>,
    failed_resumes: u32,
    /// Keeps this process's nonces apart from an earlier one's.
    nonce_prefix: u32,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Settings {
    token: Option<Secret>,
    intents: Intents,
    rest_url: Option<Secret>,
    shard: Option<[u32; 2]>,
}

impl Dialect for Discord {
    fn new(config: &BridgeConfig) -> Result<Self, Problem> {
        let settings: Settings = config.settings()?;
        let mut target = Target::new(config, Some(GATEWAY_URL))?;
        let token = settings.token.map(|it| it.expose().to_owned()).or(target.password.clone());
        let token = token.ok_or_else(|| Problem::new("", "missing field `token`"))?;
        let token = token.strip_prefix("Bot ").unwrap_or(&token);
        target.keep_secret(token);
        let base = rest_url(settings.rest_url.as_ref().map_or(REST_URL, Secret::expose))?;
        let rest = Rest::new(target.http(&base), token)
            .ok_or_else(|| Problem::new("token", "it holds a control character"))?;

        let properties =
            json!({ "os": std::env::consts::OS, "browser": "wirehub", "device": "wirehub" });
        let mut identity =
            json!({ "token": token, "intents": settings.intents.0, "properties": properties });
        match settings.shard {
            Some([id, count]) if id < count => identity["shard"] = json!([id, count]),
            Some(_) => {
                return Err(Problem::new("shard", "expected [id, count], with id below count"));
            }
            None => {}
        }
        Ok(Self {
            is_rationed: target.url.as_str().starts_with(GATEWAY_URL),
            target,
            gateway: Gateway::new(identity),
            rest: Arc::new(rest),
            events: config.subscribe.clone(),
            failed_resumes: 0,
            nonce_prefix: rand::random(),
        })
    }

    fn target(&self) -> &Target {
        &self.target
    }

    fn offer_methods(&self, bridge: &Bridge, _caller: &Caller) {
        // The rest of a call's time is for the request itself.
        let patience = bridge.core().config.rpc.timeout() / 2;
        for verb in VERBS {
            let (name, rest) = (verb.to_string(), self.rest.clone());
            bridge.offer(&name, move |request: Request| {
                let (verb, rest) = (verb.clone(), rest.clone());
                async move { rest.call(verb, request.read_params()?, patience).await }
            });
        }
    }

    async fn open(&mut self) -> Result<Socket, Failure> {
        let Some(session) = &self.gateway.session else {
            self.await_identify().await?;
            return connect(self.target.clone()).await;
        };
        let target = self.target.redirected(&session.resume_gateway_url);
        let socket = async { connect(target?).await }.await;
        self.failed_resumes = if socket.is_ok() { 0 } else { self.failed_resumes + 1 };
        if self.failed_resumes == RESUME_TRIES {
            (self.gateway.session, self.failed_resumes) = (None, 0);
        }
        socket
    }

    fn start(&mut self, _wire: &mut Wire) {}

    fn receive(&mut self, frame: Bytes, wire: &mut Wire) -> Result<(), End> {
        if let Some((name, data)) = self.gateway.receive(&frame, wire)?
            && (self.events.is_empty() || self.events.contains(&name))
        {
            wire.hear_json(&name, data.to_owned());
        }
        Ok(())
    }

    fn send(&mut self, outgoing: &Outgoing, wire: &mut Wire) -> Result<(), String> {
        let channel: u64 = (outgoing.name.parse())
            .map_err(|_| format!("{:?} is not the id of a Discord channel", outgoing.name))?;
        let mut body = match Data::of(&outgoing.message) {
            Data::Json(text) | Data::Text(text) => (serde_json::from_str(text).ok())
                .filter(Value::is_object)
                .unwrap_or_else(|| json!({ "content": text })),
            Data::Binary(_) => return Err("a Discord message must be text".into()),
        };
        // With these, a message that is sent again after a failure appears only once.
        body["enforce_nonce"] = true.into();
        if body["nonce"].is_null() {
            body["nonce"] = format!("{:08x}{:x}", self.nonce_prefix, outgoing.id).into();
        }
        let path = format!("/channels/{channel}/messages");
        let (rest, bridge, id) = (self.rest.clone(), wire.bridge.clone(), outgoing.id);
        wire.post(&self.target, move || {
            let params =
                Params { path: path.clone(), body: Some(body.clone()), ..Params::default() };
            let (rest, bridge) = (rest.clone(), bridge.clone());
            async move {
                match rest.call(Method::POST, params, OUTGOING_PATIENCE).await {
                    Ok(_) => bridge.confirm(id),
                    Err(error @ CallError::Answered { .. }) if !rest.is_unauthorized() => {
                        bridge.abandon(id, error);
                    }
                    Err(error) => {
                        return Err(Failure::new(format!("cannot post a message: {error}")));
                    }
                }
                Ok(())
            }
        });
        Ok(())
    }

    fn wake(&mut self, wire: &mut Wire) -> Result<(), End> {
        self.gateway.beat(wire)
    }

    fn closed(&mut self, code: u16, failure: Failure) -> End {
        self.gateway.closed(code, failure)
    }
}

impl Discord {
    async fn await_identify(&self) -> Result<(), Failure> {
        let mut wait = self.gateway.identify_in(Instant::now());
        if self.is_rationed {
            wait = wait.max(self.ration_renewed_in().await.unwrap_or_default());
        }
        if wait > BRIEFLY {
            let failure = Failure::new("Discord allows only so many new sessions a day");
            return Err(Failure { retry: Retry::NotBefore(wait), ..failure });
        }
        sleep(wait).await;
        Ok(())
    }

    /// `None` unless the ration, which other processes share, is known to be all but used up.
    async fn ration_renewed_in(&self) -> Option<Duration> {
        let params = Params { path: "/gateway/bot".into(), ..Params::default() };
        let answer = self.rest.call(Method::GET, params, BRIEFLY).await.ok()?;
        let answer: Value = serde_json::from_str(answer.get()).ok()?;
        let limit = &answer["session_start_limit"];
        let millis = limit["reset_after"].as_u64()?;
        let wait = Duration::from_millis(millis).min(Duration::from_hours(24));
        (limit["remaining"].as_u64()? <= 1).then_some(wait)
    }
}

async fn connect(mut target: Target) -> Result<Socket, Failure> {
    target.add_query(&[("v", "10"), ("encoding", "json")]);
    target.connect().await
}
