//! The kind `cometbft`: a node's JSON-RPC, as CometBFT and Tendermint speak it.

use std::collections::HashMap;

use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::Bytes;
use futures_util::future::BoxFuture;
use serde::Deserialize;
use serde_json::{Map, Value, json, value::RawValue};
use wirehub_protocols::{
    Refusal,
    rpc::{CallError, Outcome},
};

use super::{
    Bridge, Called, Caller, Dialect, End, Outgoing, Target, Wire, caller::method_of,
    target::Headers,
};
use crate::{
    broker::rpc::{Method, Request},
    config::{Problem, Secret, bridges::BridgeConfig},
    telemetry::AUDIT,
    upstream::audit,
};

/// Nothing that changes a node is among these.
const QUERIES: &str = "abci_info abci_query block block_by_hash block_results block_search \
    blockchain check_tx commit consensus_params consensus_state dump_consensus_state genesis \
    genesis_chunked header header_by_hash health net_info num_unconfirmed_txs status tx tx_search \
    unconfirmed_txs validators";
const BROADCASTS: [&str; 3] = ["broadcast_tx_async", "broadcast_tx_sync", "broadcast_tx_commit"];

/// A node hangs up on a longer request.
const MAX_REQUEST_BYTES: usize = 1_000_000;
const NO_TRADING: &str = "broadcast a transaction: this bridge does not have `trading = true`";

pub struct CometBft {
    target: Target,
    queries: Vec<String>,
    trading: bool,
    /// By the id of the request, which each event repeats.
    subscriptions: HashMap<u64, Subscription>,
}

struct Subscription {
    query: String,
    is_granted: bool,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Settings {
    headers: Headers,
    token: Option<Secret>,
    trading: bool,
}

#[derive(Deserialize)]
struct Response<'a> {
    #[serde(default)]
    id: Value,
    #[serde(borrow)]
    result: Option<&'a RawValue>,
    #[serde(borrow)]
    error: Option<&'a RawValue>,
}

#[derive(Deserialize)]
struct Event {
    data: Option<EventData>,
}

#[derive(Deserialize)]
struct EventData {
    /// Such as `tendermint/event/Tx`.
    r#type: String,
}

/// A broadcast, which is a trade call.
struct Broadcast {
    caller: Caller,
    trading: bool,
}

impl Dialect for CometBft {
    fn new(config: &BridgeConfig) -> Result<Self, Problem> {
        let Settings { headers, token, trading } = config.settings()?;
        let mut target = Target::with_headers(config, &headers, token.as_ref())?;
        if target.url.path() == "/" {
            target.descend("websocket");
        }
        let queries = config.subscribe.iter().map(|query| {
            let is_event = query.bytes().all(|byte| byte.is_ascii_alphabetic());
            if is_event { format!("tm.event = '{query}'") } else { query.clone() }
        });
        Ok(Self { target, queries: queries.collect(), trading, subscriptions: HashMap::new() })
    }

    fn target(&self) -> &Target {
        &self.target
    }

    fn offer_methods(&self, bridge: &Bridge, caller: &Caller) {
        QUERIES.split(' ').for_each(|method| bridge.offer(method, caller.clone()));
        for method in BROADCASTS {
            bridge.offer(method, Broadcast { caller: caller.clone(), trading: self.trading });
        }
    }

    fn start(&mut self, wire: &mut Wire) {
        self.subscriptions.clear();
        self.queries.clone().into_iter().for_each(|query| self.subscribe(query, wire));
        self.note_progress(wire);
    }

    fn receive(&mut self, frame: Bytes, wire: &mut Wire) -> Result<(), End> {
        let Response { id, result, error } = serde_json::from_slice(&frame)?;
        // Tendermint before late 2019 adds `#event`.
        let id = id.as_str().and_then(|id| id.trim_end_matches("#event").parse().ok());
        let outcome = error.map_or(Ok(result.unwrap_or(RawValue::NULL)), |it| Err(refusal(it)));
        let Some(id) = id else {
            return outcome.map(drop).map_err(|it| End::failed(format!("the node said: {it}")));
        };
        let Some(subscription) = self.subscriptions.get_mut(&id) else {
            let outcome = outcome.and_then(|result| {
                let rejected = wire.is_for_outgoing(id).then(|| rejection(result)).flatten();
                rejected.map_or_else(|| Ok(result.to_owned()), |it| Err(CallError::Failed(it)))
            });
            wire.answer(id, outcome);
            return Ok(());
        };
        match outcome {
            Ok(result) => {
                subscription.is_granted = true;
                if let Ok(Event { data: Some(data) }) = serde_json::from_str(result.get()) {
                    let name = data.r#type.rsplit('/').next().unwrap_or_default();
                    wire.hear_json(name, frame.slice_ref(result.get().as_bytes()));
                }
                self.note_progress(wire);
            }
            // A node cancels a slow reader's subscription, and leaves the socket open.
            Err(error) if subscription.is_granted => {
                let query = std::mem::take(&mut subscription.query);
                wire.bridge.lose(format_args!("events of {query:?} may be missing: {error}"));
                self.subscriptions.remove(&id);
                self.subscribe(query, wire);
            }
            Err(error) => {
                let query = &subscription.query;
                return Err(End::failed(format!("the node refused {query:?}: {error}")));
            }
        }
        Ok(())
    }

    fn send(&mut self, outgoing: &Outgoing, wire: &mut Wire) -> Result<(), String> {
        let method = outgoing.name.as_str();
        if !BROADCASTS.contains(&method) {
            return Err(format!("{method:?} is none of {}", BROADCASTS.join(", ")));
        } else if !self.trading {
            return Err(Refusal::Forbidden(NO_TRADING.into()).to_string());
        }
        let params = json!({ "tx": BASE64_STANDARD.encode(&outgoing.message.payload) });
        let id = ask(method, params, wire)?;
        let channel = &outgoing.message.channel;
        tracing::info!(target: AUDIT, ?channel, "audit: a published transaction is broadcast");
        wire.confirm_by(id, outgoing);
        Ok(())
    }

    fn call(&mut self, request: &Request, wire: &mut Wire) -> Result<Called, CallError> {
        let mut params = request.read_params::<Option<Map<String, Value>>>()?.unwrap_or_default();
        // A node takes its integers only as strings.
        for value in params.values_mut().filter(|value| value.is_number()) {
            *value = value.to_string().into();
        }
        ask(method_of(request), params.into(), wire)
            .map(Called::Asked)
            .map_err(CallError::InvalidParams)
    }
}

impl CometBft {
    fn subscribe(&mut self, query: String, wire: &mut Wire) {
        let id = wire.next_id();
        wire.say(request(id, "subscribe", json!({ "query": query })));
        self.subscriptions.insert(id, Subscription { query, is_granted: false });
    }

    fn note_progress(&self, wire: &mut Wire) {
        if self.subscriptions.values().all(|subscription| subscription.is_granted) {
            wire.ready();
        }
    }
}

impl Method for Broadcast {
    /// Logs before it sends, so that not even a crash leaves a transaction without a trace.
    fn answer(&self, request: Request) -> BoxFuture<'static, Outcome> {
        let (caller, method) = (request.caller.clone(), request.method.clone());
        let audit = move |stage: &str, detail: &str| {
            audit::trade_call(&caller, method.as_str(), stage, detail)
        };
        audit(if self.trading { "begun" } else { "refused" }, "");
        let sent = self.trading.then(|| self.caller.answer(request));
        Box::pin(async move {
            let outcome = sent.ok_or_else(|| Refusal::Forbidden(NO_TRADING.into()))?.await;
            match &outcome {
                Ok(result) => audit("done", &parsed(result)["hash"].to_string()),
                Err(error @ CallError::OutcomeUnknown(_)) => audit("in doubt", &error.to_string()),
                Err(error) => audit("failed", &error.to_string()),
            }
            outcome
        })
    }
}

fn request(id: u64, method: &str, params: Value) -> String {
    json!({ "jsonrpc": "2.0", "id": id.to_string(), "method": method, "params": params })
        .to_string()
}

fn ask(method: &str, params: Value, wire: &mut Wire) -> Result<u64, String> {
    let id = wire.next_id();
    let frame = request(id, method, params);
    if frame.len() > MAX_REQUEST_BYTES {
        return Err(format!("a node takes no request of more than {MAX_REQUEST_BYTES} bytes"));
    }
    wire.say(frame);
    Ok(id)
}

/// A node puts the cause in `data`.
fn refusal(error: &RawValue) -> CallError {
    match (CallError::from_json(error), parsed(error)["data"].as_str()) {
        (_, Some(cause)) if cause.contains("timed out waiting for tx") => {
            CallError::OutcomeUnknown(format!("{cause}; it may still be committed"))
        }
        (CallError::Answered { code, message, data }, Some(cause)) => {
            CallError::Answered { code, message: format!("{message}: {cause}"), data }
        }
        (other, _) => other,
    }
}

/// A rejected transaction is a result with a code, at one of the stages.
fn rejection(result: &RawValue) -> Option<String> {
    let result = parsed(result);
    let stages = [&result, &result["check_tx"], &result["tx_result"], &result["deliver_tx"]];
    let stage =
        stages.into_iter().find(|stage| stage["code"].as_u64().is_some_and(|it| it != 0))?;
    Some(format!("the transaction has the code {}: {}", stage["code"], stage["log"]))
}

fn parsed(json: &RawValue) -> Value {
    serde_json::from_str(json.get()).unwrap_or_default()
}
