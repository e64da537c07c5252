//! Fuzzing each protocol, on a real connection to the broker. Whatever the hub says in return, to that
//! client or to a subscriber in another protocol, must be well formed. See [`crate::fuzzing`].

use std::sync::Arc;

use aws_lc_rs::hmac;
use bytes::BytesMut;
use futures_util::{FutureExt, SinkExt, StreamExt};
use serde_json::Value;
use tokio::io::{AsyncWriteExt, DuplexStream};
use tokio_tungstenite::{
    WebSocketStream,
    tungstenite::{
        Error, Message as Frame,
        error::ProtocolError,
        protocol::{Role, WebSocketConfig},
    },
};
use wirehub_protocols::{
    Framing,
    apprtc::Collider,
    pusher::{
        App, Pusher,
        api::{Request, sign_request},
    },
    sgc::{Choice, Sgc},
    signalr::{SignalR, Transport},
    stomp::{Stomp, client::Codec},
    websocket::Decoder,
};

pub use super::entrance::fuzzing::proxy;
use super::{Connection, Link, link};
use crate::{
    access::Caller,
    broker::presence::{Local, Rules},
    client::{Arrival, Client},
    core::Core,
    fuzzing::{assert_json, pieces, with_hub},
    telemetry::ProtocolName,
};

/// Enough for a connection to read a frame, act, and write the answer.
const TURNS: usize = 3;

/// A client's end of a connection.
struct Peer {
    name: ProtocolName,
    socket: WebSocketStream<DuplexStream>,
    stomp: Codec,
    /// The first frame, which in Pusher has what signatures need.
    greeting: Option<Frame>,
}

impl link::Transport for DuplexStream {}

pub fn sgc(input: &[u8]) {
    converse(ProtocolName::Sgc, input);
}

pub fn dataset(input: &[u8]) {
    converse(ProtocolName::Dataset, input);
}

pub fn stomp(input: &[u8]) {
    converse(ProtocolName::Stomp, input);
}

pub fn mqtt(input: &[u8]) {
    converse(ProtocolName::Mqtt, input);
}

pub fn signalr(input: &[u8]) {
    converse(ProtocolName::SignalR, input);
}

/// An `auth` of `"SIGN"` is replaced with the app's signature.
pub fn pusher(input: &[u8]) {
    converse(ProtocolName::Pusher, input);
}

pub fn apprtc(input: &[u8]) {
    converse(ProtocolName::AppRtc, input);
}

/// A request's method, route, query and body, on a line each. It is signed where its query is empty.
pub fn pusher_api(input: &[u8]) {
    const NOW: u64 = 1_700_000_000;
    let mut lines = input.splitn(4, |byte| *byte == b'\n');
    let [method, route, query] =
        [(); 3].map(|()| String::from_utf8_lossy(lines.next().unwrap_or_default()));
    let (path, body) = (format!("/apps/id/{route}"), lines.next().unwrap_or_default());
    let signed = sign_request("key", "secret", &method, &path, body, NOW);
    let query = if query.is_empty() { &*signed } else { &query };
    let query = Vec::from_iter(url::form_urlencoded::parse(query.as_bytes()).into_owned());
    let request = Request { method: &method, path: &path, route: &route, query: &query, body };
    with_hub(async |core| drop(request.command(&app(core), NOW * 1000)));
}

pub async fn start_witnesses(core: &Arc<Core>) {
    let greetings: [(_, &[&[u8]]); 5] = [
        (ProtocolName::Sgc, &[br##"{"method":"sgc@subscribe","params":{"channel":"#"}}"##]),
        (ProtocolName::Pusher, &[br#"{"event":"pusher:subscribe","data":{"channel":"a"}}"#]),
        (
            ProtocolName::Stomp,
            &[b"CONNECT\naccept-version:1.2\n\n\0SUBSCRIBE\nid:1\ndestination:/topic/#\n\n\0"],
        ),
        (
            ProtocolName::Mqtt,
            &[b"\x10\x0d\0\x04MQTT\x05\x02\0\0\0\0\0", b"\x82\x07\0\x01\0\0\x01#\0"],
        ),
        (
            ProtocolName::SignalR,
            &[
                b"{\"protocol\":\"json\",\"version\":1}\x1e",
                b"{\"type\":1,\"target\":\"Subscribe\",\"arguments\":[\"#\"]}\x1e",
            ],
        ),
    ];
    for (name, frames) in greetings {
        let mut witness = Peer::connect(core, name).await;
        for frame in frames {
            witness.say(frame).await;
        }
        tokio::spawn(async move { while witness.hear().await {} });
    }
}

fn converse(name: ProtocolName, input: &[u8]) {
    with_hub(async |core| {
        let mut peer = Peer::connect(core, name).await;
        for frame in pieces(input) {
            peer.say(frame).await;
        }
        _ = peer.socket.get_mut().shutdown().await;
        while peer.hear().await {}
    });
}

impl Peer {
    async fn connect(core: &Arc<Core>, name: ProtocolName) -> Self {
        let (ours, theirs) = tokio::io::duplex(1 << 24);
        let identity = core.access.log_in(None, None, None, &Caller::default()).await.ok();
        let arrival = Arrival { protocol: name, peer: ([127, 0, 0, 1], 1).into(), identity };
        let decoder = Decoder::new(core.config.limits.message_bytes.get(), false);
        connection(core, arrival).spawn(Link::websocket(theirs, decoder, &[]));
        let config = WebSocketConfig::default().read_buffer_size(4096).write_buffer_size(0);
        let socket = WebSocketStream::from_raw_socket(ours, Role::Client, Some(config)).await;
        let mut peer = Self { name, socket, stomp: Codec::default(), greeting: None };
        peer.listen().await;
        peer
    }

    async fn say(&mut self, bytes: &[u8]) {
        let frame = match (self.name, str::from_utf8(bytes)) {
            (ProtocolName::Mqtt, _) | (_, Err(_)) => Frame::binary(bytes.to_vec()),
            (ProtocolName::Pusher, Ok(text)) => {
                Frame::text(self.signed(text).unwrap_or(text.into()))
            }
            (_, Ok(text)) => Frame::text(text),
        };
        _ = self.socket.send(frame).await;
        self.listen().await;
    }

    async fn listen(&mut self) {
        for _ in 0..TURNS {
            tokio::task::yield_now().await;
        }
        while self.hear().now_or_never() == Some(true) {}
    }

    /// Checks the next frame. Returns whether there was one.
    async fn hear(&mut self) -> bool {
        let frame = match self.socket.next().await {
            Some(Ok(frame)) => frame,
            None
            | Some(Err(
                Error::Io(_) | Error::Protocol(ProtocolError::ResetWithoutClosingHandshake),
            )) => {
                return false;
            }
            Some(Err(error)) => panic!("the hub broke the WebSocket protocol: {error}"),
        };
        match (self.name, &frame) {
            (ProtocolName::Stomp, Frame::Text(_) | Frame::Binary(_)) => {
                let mut rest = BytesMut::from(frame.clone().into_data());
                let read = self.stomp.read(&mut rest, usize::MAX / 2);
                let is_heartbeat = || frame.clone().into_data().trim_ascii().is_empty();
                let is_whole = read.is_ok_and(|read| read.is_some() || is_heartbeat());
                assert!(is_whole && rest.is_empty(), "not one STOMP frame: {frame:?}");
            }
            (ProtocolName::SignalR, Frame::Text(text)) => {
                text.split_terminator('\x1e').for_each(|record| assert_json(record.as_bytes()));
            }
            (_, Frame::Text(text)) => assert_json(text.as_bytes()),
            _ => {}
        }
        self.greeting.get_or_insert(frame);
        true
    }

    fn signed(&self, frame: &str) -> Option<String> {
        let json = |text: &str| serde_json::from_str::<Value>(text).ok();
        let data = &json(frame)?["data"];
        let greeting = json(json(self.greeting.as_ref()?.to_text().ok()?)?["data"].as_str()?)?;
        let parts = match (data["user_data"].as_str(), data["channel_data"].as_str()) {
            (Some(user), _) => format!("::user::{user}"),
            (None, Some(member)) => format!(":{}:{member}", data["channel"].as_str()?),
            (None, None) => format!(":{}", data["channel"].as_str()?),
        };
        let text = format!("{}{parts}", greeting["socket_id"].as_str()?);
        let tag = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, b"secret"), text.as_bytes());
        let hex = String::from_iter(tag.as_ref().iter().map(|byte| format!("{byte:02x}")));
        Some(frame.replace("SIGN", &format!("key:{hex}")))
    }
}

fn connection(core: &Arc<Core>, arrival: Arrival) -> Connection {
    let (name, config) = (arrival.protocol, &core.config);
    let mut client = Client::new(core.clone(), arrival, Framing::WebSocket);
    match name {
        ProtocolName::Dataset => {
            let table = core.tables.find(None);
            Connection::new(
                client,
                Sgc::dataset(Choice { table, is_named: false, is_plain: false }),
            )
        }
        ProtocolName::Stomp => Connection::new(client, Stomp::new()),
        ProtocolName::Mqtt => Connection::new(client, config.mqtt.protocol()),
        ProtocolName::SignalR => {
            let settings = Arc::new(config.signalr.settings());
            Connection::new(client, SignalR::new(settings, Transport::StatefulWebSocket))
        }
        ProtocolName::Pusher => {
            let rules = Rules {
                max_connections: None,
                max_members: 2,
                announce_counts: true,
                observer: None,
            };
            client.enter(Local::start(&core.broker, rules));
            Connection::new(client, Pusher::new(app(core)))
        }
        ProtocolName::AppRtc => {
            let rooms = config.apprtc.as_ref().expect("it is configured").rooms();
            Connection::new(client, Collider::new(Arc::new(rooms)))
        }
        _ => Connection::new(client, Sgc::default()),
    }
}

fn app(core: &Core) -> Arc<App> {
    Arc::new(App::new(core.config.pusher.settings(&core.config.pusher.apps[0])))
}
