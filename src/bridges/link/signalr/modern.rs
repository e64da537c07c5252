//! A client of SignalR Core, in JSON over a WebSocket.

use std::{collections::HashMap, time::Duration};

use bytes::Bytes;
use reqwest::Method;
use serde::{Deserialize, Serialize};
use serde_json::{json, value::RawValue};
use wirehub_protocols::{Channel, Refusal, rpc::CallError, signalr::kind, trace::TraceContext};

use super::{Configured, Invocation, Opening, outcome, step};
use crate::{
    bridges::{
        Bridge, Outgoing,
        link::{Called, Caller, Dialect, End, Target, Wire, caller::method_of, target::Headers},
        wire::MAX_FRAME_BYTES,
    },
    broker::rpc::Request,
    config::{Problem, Secret, bridges::BridgeConfig},
    upstream::{socket::Socket, supervisor::Failure},
};

const SEPARATOR: char = '\x1e';
const KEEP_ALIVE: Duration = Duration::from_secs(10);
const MAX_REDIRECTS: usize = 5;
const MAX_STREAMS: usize = 1024;
const MAX_UPLOADED_ITEMS: usize = 10_000;

pub struct SignalR {
    target: Target,
    skips_negotiation: bool,
    opening: Opening,
    has_shaken_hands: bool,
    /// The start of a message whose end has not come.
    partial: Vec<u8>,
    /// The name under which each open stream's items appear. The ids are random, so that a late
    /// `Cancel` cannot hit a stream of a later connection.
    streams: HashMap<String, String>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Settings {
    headers: Headers,
    token: Option<Secret>,
    skip_negotiation: bool,
    subscribe_method: Option<String>,
    invoke: Vec<Configured>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Negotiation {
    connection_id: Option<String>,
    connection_token: Option<String>,
    url: Option<String>,
    access_token: Option<String>,
    error: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase", bound(deserialize = "'de: 'a"))]
struct HubMessage<'a> {
    /// The handshake's answer has none.
    r#type: Option<u8>,
    invocation_id: Option<String>,
    target: Option<String>,
    arguments: Option<&'a RawValue>,
    item: Option<&'a RawValue>,
    result: Option<&'a RawValue>,
    error: Option<String>,
}

/// The params of `Invoke` and `Stream`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Params {
    method: String,
    #[serde(default)]
    arguments: Vec<Box<RawValue>>,
    /// The items of each stream that the method takes.
    #[serde(default)]
    streams: Vec<Vec<Box<RawValue>>>,
    name: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Cancellation {
    stream: String,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Outbound<'a> {
    r#type: u8,
    invocation_id: &'a str,
    target: &'a str,
    arguments: &'a [Box<RawValue>],
    #[serde(skip_serializing_if = "Vec::is_empty")]
    stream_ids: Vec<String>,
    /// ASP.NET Core takes an invocation's trace from here.
    #[serde(skip_serializing_if = "HashMap::is_empty")]
    headers: HashMap<&'a str, &'a str>,
}

impl Dialect for SignalR {
    fn new(config: &BridgeConfig) -> Result<Self, Problem> {
        let settings: Settings = config.settings()?;
        Ok(Self {
            target: Target::with_headers(config, &settings.headers, settings.token.as_ref())?,
            skips_negotiation: settings.skip_negotiation,
            opening: Opening::new(config, settings.invoke, settings.subscribe_method.as_deref()),
            has_shaken_hands: false,
            partial: Vec::new(),
            streams: HashMap::new(),
        })
    }

    fn target(&self) -> &Target {
        &self.target
    }

    fn offer_methods(&self, bridge: &Bridge, caller: &Caller) {
        ["Invoke", "Stream", "Cancel"].into_iter().for_each(|it| bridge.offer(it, caller.clone()));
    }

    async fn open(&mut self) -> Result<Socket, Failure> {
        let target = self.target.clone();
        if self.skips_negotiation { target } else { negotiate(target).await? }.connect().await
    }

    fn start(&mut self, wire: &mut Wire) {
        (self.has_shaken_hands, self.partial) = (false, Vec::new());
        for (id, name) in self.streams.drain() {
            end_stream(&id, &name, Some("the connection was lost"), wire);
        }
        say(r#"{"protocol":"json","version":1}"#, wire);
        wire.wake_in(KEEP_ALIVE);
    }

    fn receive(&mut self, frame: Bytes, wire: &mut Wire) -> Result<(), End> {
        for piece in frame.split_inclusive(|byte| *byte == SEPARATOR as u8) {
            self.partial.extend_from_slice(piece);
            if self.partial.pop_if(|last| *last == SEPARATOR as u8).is_some() {
                let whole = std::mem::take(&mut self.partial);
                self.handle(serde_json::from_slice(&whole)?, wire)?;
            } else if self.partial.len() > MAX_FRAME_BYTES {
                return Err(End::failed(format!("a message is over {MAX_FRAME_BYTES} bytes")));
            }
        }
        Ok(())
    }

    fn send(&mut self, outgoing: &Outgoing, wire: &mut Wire) -> Result<(), String> {
        let id = invoke(&Invocation::of(outgoing)?, outgoing.trace().as_ref(), wire);
        wire.confirm_by(id, outgoing);
        Ok(())
    }

    fn call(&mut self, request: &Request, wire: &mut Wire) -> Result<Called, CallError> {
        match method_of(request) {
            "Stream" => self.start_stream(request, wire).map(Called::Done),
            "Cancel" => {
                let Cancellation { stream } = request.read_params()?;
                let name = self.streams.remove(&stream);
                if let Some(name) = &name {
                    say(json!({ "type": kind::CANCEL_INVOCATION, "invocationId": stream }), wire);
                    end_stream(&stream, name, None, wire);
                }
                Ok(Called::Done(name.is_some().into()))
            }
            _ => {
                let id = wire.next_id();
                upload(
                    kind::INVOCATION,
                    &id.to_string(),
                    &request.read_params()?,
                    request.trace.as_ref(),
                    wire,
                )?;
                Ok(Called::Asked(id))
            }
        }
    }

    fn wake(&mut self, wire: &mut Wire) -> Result<(), End> {
        say(json!({ "type": kind::PING }), wire);
        wire.wake_in(KEEP_ALIVE);
        Ok(())
    }
}

impl SignalR {
    fn handle(&mut self, message: HubMessage<'_>, wire: &mut Wire) -> Result<(), End> {
        let HubMessage { r#type, invocation_id: id, target, arguments, item, result, error } =
            message;
        match (r#type, id) {
            (None, _) | (Some(kind::CLOSE), _) if error.is_some() || self.has_shaken_hands => {
                let cause = error.unwrap_or_else(|| "no cause given".into());
                return Err(End::failed(format!("the hub closed the connection: {cause}")));
            }
            (None, _) => {
                self.has_shaken_hands = true;
                self.opening.begin(wire, |call, wire| invoke(call, None, wire));
            }
            (Some(kind::INVOCATION), id) => {
                let arguments = arguments.map_or("[]", RawValue::get).to_owned();
                wire.hear_json(&target.unwrap_or_default(), arguments);
                if let Some(id) = id {
                    let error = "a bridge returns no results";
                    say(
                        json!({ "type": kind::COMPLETION, "invocationId": id, "error": error }),
                        wire,
                    );
                }
            }
            (Some(kind::STREAM_ITEM), Some(id)) => {
                if let Some(name) = self.streams.get(&id) {
                    wire.hear_json(name, item.map_or("null", RawValue::get).to_owned());
                }
            }
            (Some(kind::COMPLETION), Some(id)) => match (self.streams.remove(&id), id.parse()) {
                (Some(name), _) => end_stream(&id, &name, error.as_deref(), wire),
                (None, Ok(id)) => {
                    let error = error.map(|error| self.target.wipe(&error));
                    self.opening.answer(id, outcome(result, error, None), wire)?;
                }
                (None, Err(_)) => {}
            },
            _ => {}
        }
        Ok(())
    }

    fn start_stream(
        &mut self,
        request: &Request,
        wire: &mut Wire,
    ) -> Result<serde_json::Value, CallError> {
        let params: Params = request.read_params()?;
        if self.streams.len() == MAX_STREAMS {
            return Err(
                Refusal::OverLimit(format!("at most {MAX_STREAMS} streams may be open")).into()
            );
        }
        let name = params.name.as_ref().unwrap_or(&params.method);
        let channel = Channel::parse(&format!("{}.in.{name}", wire.bridge.name()))
            .map_err(|error| CallError::InvalidParams(error.to_string()))?;
        let id = format!("s{:016x}", rand::random::<u64>());
        upload(kind::STREAM_INVOCATION, &id, &params, request.trace.as_ref(), wire)?;
        self.streams.insert(id.clone(), name.clone());
        Ok(json!({ "stream": id, "channel": channel }))
    }
}

/// Returns where the WebSocket is.
async fn negotiate(mut target: Target) -> Result<Target, Failure> {
    for _ in 0..=MAX_REDIRECTS {
        let answer: Negotiation =
            step(&mut target, Method::POST, "negotiate", &[("negotiateVersion", "1")]).await?;
        if let Some(error) = answer.error {
            return Err(Failure::new(format!("the server refused to negotiate: {error}")));
        }
        let Some(url) = answer.url else {
            let id = answer.connection_token.or(answer.connection_id);
            let hint = "`negotiate` gave no id; an ASP.NET hub needs the kind `signalr-classic`";
            target.add_query(&[("id", &id.ok_or_else(|| Failure::new(hint))?)]);
            return Ok(target);
        };
        target = target.redirected(&url)?;
        if let Some(token) = answer.access_token {
            target.set_header("authorization", &format!("Bearer {token}")).map_err(Failure::new)?;
        }
    }
    Err(Failure::new(format!("`negotiate` redirected more than {MAX_REDIRECTS} times")))
}

fn say(message: impl std::fmt::Display, wire: &mut Wire) {
    wire.say(format_args!("{message}{SEPARATOR}"));
}

fn invoke(
    Invocation { method, arguments }: &Invocation,
    trace: Option<&TraceContext>,
    wire: &mut Wire,
) -> u64 {
    let id = wire.next_id();
    let (r#type, invocation_id) = (kind::INVOCATION, &id.to_string());
    let headers = headers(trace);
    Outbound { r#type, invocation_id, target: method, arguments, stream_ids: Vec::new(), headers }
        .send(wire);
    id
}

/// Sends an invocation, and then all of each stream that it takes.
fn upload(
    r#type: u8,
    id: &str,
    params: &Params,
    trace: Option<&TraceContext>,
    wire: &mut Wire,
) -> Result<(), CallError> {
    let Params { method, arguments, streams, .. } = params;
    if streams.iter().map(|items| items.len() + 1).sum::<usize>() > MAX_UPLOADED_ITEMS {
        let cause = format!("`streams` may hold fewer than {MAX_UPLOADED_ITEMS} items");
        return Err(CallError::InvalidParams(cause));
    }
    let ids: Vec<_> = (0..streams.len()).map(|index| format!("{id}-{index}")).collect();
    let (stream_ids, headers) = (ids.clone(), headers(trace));
    Outbound { r#type, invocation_id: id, target: method, arguments, stream_ids, headers }
        .send(wire);
    for (id, items) in ids.iter().zip(streams) {
        for item in items {
            let r#type = kind::STREAM_ITEM;
            say(format_args!(r#"{{"type":{type},"invocationId":"{id}","item":{item}}}"#), wire);
        }
        say(json!({ "type": kind::COMPLETION, "invocationId": id }), wire);
    }
    Ok(())
}

fn headers(trace: Option<&TraceContext>) -> HashMap<&str, &str> {
    trace
        .into_iter()
        .flat_map(TraceContext::headers)
        .map(|(name, value)| (name as &str, value))
        .collect()
}

fn end_stream(id: &str, name: &str, error: Option<&str>, wire: &mut Wire) {
    if let Some(message) = wire.hear_json(name, json!({ "stream": id, "error": error }).to_string())
    {
        message.event = Some("end".into());
    }
}

impl Outbound<'_> {
    fn send(&self, wire: &mut Wire) {
        say(serde_json::to_string(self).expect("it is strings and JSON text"), wire);
    }
}
