//! A client of ASP.NET's SignalR, protocols 1.2 to 1.5, over a WebSocket.

use std::io::Read;

use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::Bytes;
use flate2::read::DeflateDecoder;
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

/// The minor version.
#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "String")]
struct Version(u8);

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Negotiation {
    connection_token: String,
    protocol_version: Version,
    try_web_sockets: Option<bool>,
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
        let mut target = Target::with_headers(config, &settings.headers, settings.token.as_ref())?;
        target.add_query(&[("connectionData", &json!([{ "name": settings.hub }]).to_string())]);
        Ok(Self {
            target,
            hub: settings.hub,
            protocol: settings.protocol.unwrap_or(Version(5)),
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
        let (mut target, wanted) = (self.target.clone(), format!("1.{}", self.protocol.0));
        let answer: Negotiation =
            step(&mut target, Method::GET, "negotiate", &[("clientProtocol", &wanted)]).await?;
        if answer.try_web_sockets == Some(false) {
            return Err(Failure::new("the server does not offer WebSockets"));
        }
        target.add_query(&[
            ("clientProtocol", &format!("1.{}", answer.protocol_version.0)),
            ("transport", "webSockets"),
            ("connectionToken", &answer.connection_token),
        ]);
        self.starting = Some((answer.protocol_version, target.clone()));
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

impl TryFrom<String> for Version {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        match text.as_bytes() {
            [b'1', b'.', minor @ b'2'..=b'5'] => Ok(Self(minor - b'0')),
            _ => Err(r#"expected "1.2", "1.3", "1.4" or "1.5""#),
        }
    }
}

fn invoke(hub: &str, Invocation { method, arguments }: &Invocation, wire: &mut Wire) -> u64 {
    let (id, hub, method) = (wire.next_id(), json!(hub), json!(method));
    let arguments = arguments.iter().map(|it| it.get()).collect::<Vec<_>>().join(",");
    wire.say(format_args!(r#"{{"H":{hub},"M":{method},"A":[{arguments}],"I":{id}}}"#));
    id
}

/// The JSON in a string that is base64 of raw DEFLATE.
fn inflate(value: &RawValue) -> Option<Box<RawValue>> {
    let packed = BASE64_STANDARD.decode(serde_json::from_str::<String>(value.get()).ok()?).ok()?;
    let mut json = String::new();
    DeflateDecoder::new(&*packed).take(MAX_FRAME_BYTES as u64).read_to_string(&mut json).ok()?;
    RawValue::from_string(json).ok()
}
