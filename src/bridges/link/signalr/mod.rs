//! The kinds `signalr` and `signalr-classic`, which share no wire format but are used alike.

mod classic;
mod modern;

use std::collections::HashMap;

use reqwest::{
    Method,
    header::{COOKIE, SET_COOKIE},
};
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::value::{RawValue, to_raw_value};
use wirehub_protocols::{
    json::Data,
    rpc::{CallError, Outcome},
};

pub use self::{classic::Classic, modern::SignalR};
use super::{End, Outgoing, Target, Wire};
use crate::{
    config::bridges::BridgeConfig,
    upstream::{rest::Request, supervisor::Failure},
};

/// JSON-RPC's code for a server's error: a hub gives only text.
const HUB_ERROR: i32 = -32000;

/// A call of a hub's method. The arguments stay JSON text, so that decimals keep their digits.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Invocation {
    method: String,
    #[serde(default)]
    arguments: Vec<Box<RawValue>>,
}

/// An [`Invocation`] in the configuration.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Configured {
    method: String,
    #[serde(default)]
    arguments: Vec<serde_json::Value>,
}

/// The calls with which each connection begins. The bridge is live once all have succeeded.
struct Opening {
    calls: Vec<Invocation>,
    /// Their methods, by id.
    unanswered: HashMap<u64, String>,
}

impl Invocation {
    /// The channel names the method. A JSON array is the arguments, and anything else the only one.
    fn of(outgoing: &Outgoing) -> Result<Self, String> {
        let mut json = Vec::new();
        Data::of(&outgoing.message).write(&mut json);
        let arguments = serde_json::from_slice(&json)
            .or_else(|_| serde_json::from_slice(&json).map(|only| vec![only]))
            .map_err(|error| error.to_string())?;
        Ok(Self { method: outgoing.name.clone(), arguments })
    }
}

impl Opening {
    fn new(config: &BridgeConfig, first: Vec<Configured>, subscribe_method: Option<&str>) -> Self {
        let subscriptions = config.subscribe.iter().map(|name| Configured {
            method: subscribe_method.unwrap_or("Subscribe").into(),
            arguments: vec![name.as_str().into()],
        });
        let calls =
            first.into_iter().chain(subscriptions).map(|Configured { method, arguments }| {
                Invocation { method, arguments: arguments.iter().flat_map(to_raw_value).collect() }
            });
        Self { calls: calls.collect(), unanswered: HashMap::new() }
    }

    fn begin(&mut self, wire: &mut Wire, invoke: impl Fn(&Invocation, &mut Wire) -> u64) {
        let started = self.calls.iter().map(|call| (invoke(call, wire), call.method.clone()));
        self.unanswered = started.collect();
        if self.unanswered.is_empty() {
            wire.ready();
        }
    }

    /// Takes the answer to any invocation.
    fn answer(&mut self, id: u64, outcome: Outcome, wire: &mut Wire) -> Result<(), End> {
        match (self.unanswered.remove(&id), outcome) {
            (None, outcome) => wire.answer(id, outcome),
            (Some(method), Err(error)) => {
                return Err(End::failed(format!("the hub refused {method:?}: {error}")));
            }
            (Some(_), Ok(_)) if self.unanswered.is_empty() => wire.ready(),
            (Some(_), Ok(_)) => {}
        }
        Ok(())
    }
}

fn outcome(result: Option<&RawValue>, error: Option<String>, data: Option<&RawValue>) -> Outcome {
    let data = data.map(|data| data.get().into());
    match error {
        Some(message) => Err(CallError::Answered { code: HUB_ERROR, message, data }),
        None => Ok(result.unwrap_or(RawValue::NULL).to_owned()),
    }
}

/// One of the HTTP steps under a hub's address. A load balancer's cookies are kept for the next.
async fn step<T: DeserializeOwned>(
    target: &mut Target,
    verb: Method,
    name: &str,
    more_query: &[(&str, &str)],
) -> Result<T, Failure> {
    let failed = |cause: String| Failure::new(format!("`{name}` failed: {cause}"));
    let mut asked = target.clone();
    asked.add_query(more_query);
    let query = asked.url.query().unwrap_or_default().into();
    let request =
        Request { verb, headers: asked.headers, ..Request::get(&format!("/{name}"), query, 0) };
    let response = target.http(&target.url).send(&request).await.map_err(|(_, it)| failed(it))?;
    if response.status != 200 {
        let status = reqwest::StatusCode::from_u16(response.status).unwrap_or_default();
        return Err(failed(format!("the server answered HTTP {status}")));
    }
    let set = response.headers.get_all(SET_COOKIE).iter();
    let set = set.filter_map(|cookie| cookie.to_str().ok()?.split(';').next());
    let kept = target.headers.get(COOKIE).and_then(|cookies| cookies.to_str().ok());
    let cookies = kept.into_iter().chain(set).collect::<Vec<_>>().join("; ");
    if !cookies.is_empty() {
        target.set_header(COOKIE.as_str(), &cookies).map_err(|cause| failed(cause.into()))?;
    }
    // serde's own message could quote a token.
    serde_json::from_slice(&response.body)
        .map_err(|_| failed("the answer is not that of this kind of SignalR".into()))
}
