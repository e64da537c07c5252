//! A client of ASP.NET's SignalR, protocols 1.2 to 1.5, over a WebSocket.

use bytes::Bytes;
use reqwest::Method;
use serde::{Deserialize, de::IgnoredAny};
use serde_json::{Value, json, value::RawValue};
use wirehub_protocols::rpc::CallError;

use super::{Configured, Invocation, Opening, outcome, step};
use crate::{
    bridges::{
        Bridge, Outgoing,
        link::{Called, Caller, Dialect, End, Target, Wire, target::Headers},
    },
    broker::rpc::Request,
    config::{Problem, Secret, bridges::BridgeConfig},
    upstream::{
        classic_signalr::{Negotiation, Version},
        packed,
        socket::{MAX_FRAME_BYTES, Socket},
        supervisor::Failure,
    },
};

pub struct Classic {
    target: Target,
    hub: String,
    protocol: Version,
    inflates: bool,
    opening: Opening,
    /// From negotiation until the server's first frame: the version agreed, and how to say `start`.
    starting: Option<(Version, Target)>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Settings {
    hub: String,
    protocol: Option<Version>,
    #[serde(default)]
    inflate: bool,
    #[serde(default)]
    headers: Headers,
    token: Option<Secret>,
    subscribe_method: Option<String>,
    #[serde(default)]
    invoke: Vec<Configured>,
}

#[derive(Deserialize)]
#[serde(bound(deserialize = "'de: 'a"))]
struct Frame<'a> {
    #[serde(rename = "I")]
    id: Option<Value>,
    #[serde(rename = "R")]
    result: Option<&'a RawValue>,
    #[serde(rename = "E")]
    error: Option<String>,
    /// An error's data. With no id, it is the order to disconnect.
    #[serde(rename = "D")]
    data: Option<&'a RawValue>,
    #[serde(rename = "S")]
    is_initial: Option<IgnoredAny>,
    #[serde(rename = "T")]
    reconnect: Option<Value>,
    #[serde(rename = "M", default)]
    calls: Vec<Push<'a>>,
}

/// A call from the server. A report of progress has no method.
#[derive(Deserialize)]
struct Push<'a> {
    #[serde(rename = "M")]
    method: Option<String>,
    #[serde(rename = "A", default, borrow)]
    arguments: Vec<&'a RawValue>,
}

impl Dialect for Classic {
    fn new(config: &BridgeConfig) -> Result<Self, Problem> {
        let settings: Settings = config.settings()?;
        let target = Target::with_headers(config, &settings.headers, settings.token.as_ref())?;
        Ok(Self {
            target,
            hub: settings.hub,
            protocol: settings.protocol.unwrap_or(Version::LATEST),
            inflates: settings.inflate,
            opening: Opening::new(config, settings.invoke, settings.subscribe_method.as_deref()),
            starting: None,
        })
    }

    fn target(&self) -> &Target {
        &self.target
    }

    fn offer_methods(&self, bridge: &Bridge, caller: &Caller) {
        bridge.offer("Invoke", caller.clone());
    }

    async fn open(&mut self) -> Result<Socket, Failure> {
        let (mut target, asked) = (self.target.clone(), self.protocol.query(&self.hub));
        let answer: Negotiation =
            step(&mut target, Method::GET, "negotiate", &borrowed(&asked)).await?;
        if answer.try_web_sockets == Some(false) {
            return Err(Failure::new("the server does not offer WebSockets"));
        }
        let version = answer.protocol_version.unwrap_or(self.protocol);
        target.add_query(&borrowed(&answer.query(self.protocol, &self.hub)));
        self.starting = Some((version, target.clone()));
        target.descend("connect");
        target.connect().await
    }

    fn start(&mut self, wire: &mut Wire) {
        // Only from 1.3 does the server speak first.
        if self.starting.take_if(|(version, _)| version.0 < 3).is_some() {
            self.begin(wire);
        }
    }

    fn receive(&mut self, frame: Bytes, wire: &mut Wire) -> Result<(), End> {
        if frame.is_empty() {
            return Ok(());
        }
        let frame: Frame<'_> = serde_json::from_slice(&frame)?;
        if let Some(id) = frame.id {
            let Some(id) = id.as_u64().or_else(|| id.as_str()?.parse().ok()) else { return Ok(()) };
            let result = frame.result.map(|result| self.unpack(result));
            let error = frame.error.map(|error| self.target.wipe(&error));
            return self.opening.answer(id, outcome(result.as_deref(), error, frame.data), wire);
        }
        for Push { method, arguments } in frame.calls {
            let Some(method) = method else { continue };
            let arguments: Vec<_> = arguments.into_iter().map(|it| self.unpack(it)).collect();
            wire.hear_json(&method, serde_json::to_vec(&arguments)?);
        }
        match self.starting.take_if(|_| frame.is_initial.is_some()) {
            Some((Version(4..), mut target)) => wire.run(async move {
                step::<IgnoredAny>(&mut target, Method::GET, "start", &[]).await.map(drop)
            }),
            Some(_) => self.begin(wire),
            None => {}
        }
        let is_dismissed = frame.data.is_some_and(|flag| flag.get() == "1");
        if is_dismissed || frame.reconnect.is_some_and(|flag| flag == 1) {
            return Err(End::failed("the server asked for a new connection"));
        }
        Ok(())
    }

    fn send(&mut self, outgoing: &Outgoing, wire: &mut Wire) -> Result<(), String> {
        let id = invoke(&self.hub, &Invocation::of(outgoing)?, wire);
        wire.confirm_by(id, outgoing);
        Ok(())
    }

    fn call(&mut self, request: &Request, wire: &mut Wire) -> Result<Called, CallError> {
        Ok(Called::Asked(invoke(&self.hub, &request.read_params()?, wire)))
    }

    fn job_done(&mut self, wire: &mut Wire) {
        self.begin(wire);
    }
}

impl Classic {
    fn begin(&mut self, wire: &mut Wire) {
        self.opening.begin(wire, |call, wire| invoke(&self.hub, call, wire));
    }

    fn unpack(&self, value: &RawValue) -> Box<RawValue> {
        self.inflates.then(|| inflate(value)).flatten().unwrap_or_else(|| value.to_owned())
    }
}

fn borrowed<'a>(query: &'a [(&'a str, String)]) -> Vec<(&'a str, &'a str)> {
    query.iter().map(|(name, value)| (*name, value.as_str())).collect()
}

fn invoke(hub: &str, Invocation { method, arguments }: &Invocation, wire: &mut Wire) -> u64 {
    let (id, hub, method) = (wire.next_id(), json!(hub), json!(method));
    let arguments = arguments.iter().map(|it| it.get()).collect::<Vec<_>>().join(",");
    wire.say(format_args!(r#"{{"H":{hub},"M":{method},"A":[{arguments}],"I":{id}}}"#));
    id
}

/// The JSON in a string that is base64 of raw DEFLATE.
fn inflate(value: &RawValue) -> Option<Box<RawValue>> {
    let text: String = serde_json::from_str(value.get()).ok()?;
    let json = String::from_utf8(packed::unpack(&text, MAX_FRAME_BYTES).ok()?).ok()?;
    RawValue::from_string(json).ok()
}
