//! Discord's REST API, within its rate limits.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use parking_lot::Mutex;
use reqwest::{
    Method,
    header::{AUTHORIZATION, HeaderMap, HeaderValue, USER_AGENT},
};
use serde::Deserialize;
use serde_json::{Map, Value, value::RawValue};
use tokio::time::{Instant, sleep_until, timeout_at};
use wirehub_protocols::{
    Refusal,
    rpc::{CallError, Outcome},
};

use super::{limits::Limits, route::Route};
use crate::upstream::{
    breaker::Fault,
    rest::{Http, Request, Response, encode},
};

const AGENT: &str = concat!("DiscordBot (wirehub, ", env!("CARGO_PKG_VERSION"), ")");

pub struct Rest {
    http: Http,
    headers: HeaderMap,
    limits: Mutex<Limits>,
    /// Discord bans an address that goes on with a wrong token.
    is_unauthorized: AtomicBool,
}

/// The params of a call.
#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Params {
    pub path: String,
    #[serde(default)]
    pub query: Map<String, Value>,
    pub body: Option<Value>,
    /// For the guild's audit log.
    pub reason: Option<String>,
}

impl Rest {
    /// `None` if no header can hold the token.
    pub fn new(http: Http, token: &str) -> Option<Self> {
        let mut authorization = HeaderValue::try_from(format!("Bot {token}")).ok()?;
        authorization.set_sensitive(true);
        let headers =
            [(AUTHORIZATION, authorization), (USER_AGENT, HeaderValue::from_static(AGENT))];
        let (headers, limits) = (headers.into_iter().collect(), Limits::new(Instant::now()));
        Some(Self { http, headers, limits: Mutex::new(limits), is_unauthorized: false.into() })
    }

    /// Waits at most `patience` for a turn. Only what Discord has answered with 429 is sent again.
    pub async fn call(&self, verb: Method, mut params: Params, patience: Duration) -> Outcome {
        let deadline = Instant::now() + patience;
        let route = Route::parse(&params.path).map_err(|it| CallError::InvalidParams(it.into()))?;
        if let Some(body) = &mut params.body {
            route.silence_mentions(verb == Method::POST, body);
        }
        let key = format!("{verb} {}", route.template());
        let mut headers = self.headers.clone();
        if let Some(Ok(reason)) = params.reason.map(|reason| encode(&reason).try_into()) {
            headers.insert("x-audit-log-reason", reason);
        }
        let request =
            Request { verb, headers, ..Request::get(&route.path(), query(&params.query), 0) };

        let lane = self.limits.lock().lane(route.resource(), Instant::now());
        let mut lane = timeout_at(deadline, lane.lock()).await.map_err(|_| limited(patience))?;
        loop {
            if self.is_unauthorized.load(Relaxed) {
                return Err(
                    Refusal::Unavailable("Discord has refused the bot's token".into()).into()
                );
            }
            let turn = self.limits.lock().take_turn(&lane, &key, Instant::now());
            match turn {
                Err(turn) if turn > deadline => return Err(limited(turn - Instant::now())),
                Err(turn) => sleep_until(turn).await,
                Ok(()) => {
                    let body = params.body.as_ref().map(Value::to_string);
                    let response = self.http.send_json(&request, body).await.map_err(broken)?;
                    self.limits.lock().observe(&mut lane, &key, &response, Instant::now());
                    if response.status == 401 && !route.has_own_token() {
                        self.is_unauthorized.store(true, Relaxed);
                    }
                    if response.status != 429 {
                        return read(&response);
                    }
                }
            }
        }
    }

    pub fn is_unauthorized(&self) -> bool {
        self.is_unauthorized.load(Relaxed)
    }
}

/// An array repeats its name.
fn query(members: &Map<String, Value>) -> String {
    let pairs = members.iter().flat_map(|(name, value)| {
        let values = value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
        values.iter().filter(|value| !value.is_null()).map(move |value| {
            let text = value.as_str().map_or_else(|| value.to_string(), str::to_owned);
            format!("{}={}", encode(name), encode(&text))
        })
    });
    pairs.collect::<Vec<_>>().join("&")
}

fn read(Response { status, body, .. }: &Response) -> Outcome {
    let json = serde_json::from_slice::<&RawValue>(body).ok();
    match (status, json) {
        (200..300, Some(json)) => Ok(json.to_owned()),
        (200..300, None) if body.is_empty() => Ok(RawValue::NULL.to_owned()),
        (500.., _) => Err(CallError::OutcomeUnknown(format!("Discord answered {status}"))),
        (_, Some(json)) => Err(match CallError::from_json(json) {
            CallError::Answered { code, message, .. } => CallError::Answered {
                code,
                message: format!("Discord answered {status}: {message}"),
                data: Some(json.get().into()),
            },
            _ => CallError::Failed(format!("Discord answered {status}")),
        }),
        (_, None) => Err(CallError::Failed(format!("Discord answered {status} without JSON"))),
    }
}

fn limited(wait: Duration) -> CallError {
    let seconds = wait.as_secs() + 1;
    let cause =
        format!("Discord's rate limit is reached, so nothing was done; try again in {seconds} s");
    Refusal::OverLimit(cause).into()
}

fn broken((fault, cause): (Fault, String)) -> CallError {
    match fault {
        Fault::Connect => {
            Refusal::Unavailable(format!("Discord cannot be reached: {cause}")).into()
        }
        _ => CallError::OutcomeUnknown(cause),
    }
}
