//! STOMP 1.0 to 1.2.

use std::{convert::Infallible, time::Duration};

use serde::Deserialize;
use tokio::time::{Instant, sleep_until};
use wirehub_protocols::{
    Message, Qos,
    stomp::client::{Codec, Said, ServerFrame, Version},
};

use super::{
    Bridge, Kind, Outgoing, add_header,
    addresses::{address_of, name_of},
    wire::{MAX_FRAME_BYTES, Ports, Wire, broken},
};
use crate::{
    config::{
        Problem,
        bridges::{BridgeConfig, Endpoint},
    },
    upstream::supervisor::Failure,
};

const PORTS: Ports = Ports { plain: 61613, tls: 61614 };
const SUBSCRIBED: &str = "subscribed";

/// Headers that steer a broker or describe one delivery. They do not cross in either direction.
const OWN_HEADERS: [&str; 11] = [
    "ack",
    "content-length",
    "content-type",
    "destination",
    "message-id",
    "persistent",
    "receipt",
    "redelivered",
    "reply-to",
    "subscription",
    "transaction",
];

pub struct Stomp {
    endpoint: Endpoint,
    destinations: Vec<String>,
    settings: Settings,
}

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Settings {
    versions: Vec<String>,
    vhost: Option<String>,
    prefix: String,
    heartbeat_seconds: u16,
    prefetch: u16,
}

pub struct Session {
    wire: Wire,
    codec: Codec,
    speak_every: Option<Duration>,
    /// The subscriptions that have yet to get their receipts.
    subscribing: usize,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            versions: Version::ALL.map(|version| version.name().to_owned()).into(),
            vhost: None,
            prefix: "/topic/".into(),
            heartbeat_seconds: 20,
            prefetch: 100,
        }
    }
}

impl Kind for Stomp {
    const ECHOES: bool = true;

    type Connection = Session;

    fn new(config: &BridgeConfig) -> Result<Self, Problem> {
        let endpoint = config.endpoint(&["stomp", "stomps", "tcp", "tls", "ws", "wss"], None)?;
        let settings: Settings = config.settings()?;
        let is_known = |name: &String| Version::ALL.iter().any(|version| version.name() == name);
        if settings.versions.is_empty() || !settings.versions.iter().all(is_known) {
            return Err(Problem::new("versions", r#"expected some of "1.0", "1.1" and "1.2""#));
        }
        Ok(Self { endpoint, destinations: config.subscribe.clone(), settings })
    }

    async fn connect(&mut self, bridge: &Bridge) -> Result<Session, Failure> {
        let mut wire = Wire::open(&self.endpoint, PORTS, "v12.stomp, v11.stomp, v10.stomp").await?;
        wire.prefers_text = true;
        let subscribing = self.destinations.len();
        let mut session = Session { wire, codec: Codec::default(), speak_every: None, subscribing };
        let Settings { versions, vhost, heartbeat_seconds, .. } = &self.settings;
        let (versions, millis) = (versions.join(","), u32::from(*heartbeat_seconds) * 1000);
        let beats = format!("{millis},{millis}");
        let mut headers = vec![("accept-version", &*versions), ("heart-beat", &*beats)];
        // RabbitMQ takes `host` for a virtual host, and other brokers pass it over.
        headers.push(("host", vhost.as_deref().unwrap_or("/")));
        if let Some(login) = &self.endpoint.login {
            headers.extend([("login", &*login.username), ("passcode", &*login.password)]);
        }
        session.write("CONNECT", headers, &[]);
        while session.codec.version.is_none() || session.subscribing > 0 {
            session.wire.flush().await?;
            session.wire.read().await?;
            self.digest(&mut session, bridge).await?;
        }
        Ok(session)
    }

    async fn serve(
        &mut self,
        mut session: Session,
        bridge: &Bridge,
    ) -> Result<Infallible, Failure> {
        let mut spoke = Instant::now();
        loop {
            if !session.wire.output.is_empty() {
                session.wire.flush().await?;
                spoke = Instant::now();
            }
            let beat = session.speak_every.map(|interval| spoke + interval);
            tokio::select! {
                read = session.wire.read() => {
                    read?;
                    self.digest(&mut session, bridge).await?;
                }
                outgoing = bridge.next_outgoing() => self.send(&outgoing, &mut session, bridge),
                () = sleep_until(beat.unwrap_or(spoke)), if beat.is_some() => {
                    session.wire.output.push(vec![b'\n']);
                }
            }
        }
    }
}

impl Stomp {
    /// Handles the frames that have arrived. Their answers are written once the hub has accepted.
    async fn digest(&self, session: &mut Session, bridge: &Bridge) -> Result<(), Failure> {
        let mut heard = Vec::new();
        let outcome = loop {
            let frame = match session.codec.read(&mut session.wire.input, MAX_FRAME_BYTES) {
                Ok(Some(frame)) => frame,
                Ok(None) => break Ok(()),
                Err(cause) => break Err(broken(cause)),
            };
            let receipt = frame.get("receipt-id");
            let id = receipt.and_then(|id| id.parse().ok());
            match frame.said {
                Said::Connected => self.begin(&frame, session),
                Said::Message if bridge.is_closing() => {}
                Said::Message => {
                    session.acknowledge(&frame);
                    heard.extend(self.message(frame, bridge));
                }
                Said::Receipt if receipt == Some(SUBSCRIBED) => {
                    session.subscribing = session.subscribing.saturating_sub(1);
                }
                Said::Receipt => id.into_iter().for_each(|id| bridge.confirm(id)),
                Said::Error => {
                    let summary = frame.get("message").unwrap_or("an error");
                    let detail = String::from_utf8_lossy(&frame.body);
                    let cause = format!("the server said {summary:?}: {:?}", detail.trim());
                    // Sent again, it would end every connection.
                    id.into_iter().for_each(|id| bridge.abandon(id, &cause));
                    break Err(Failure::new(cause));
                }
            }
        };
        bridge.accept(heard).await.and(outcome)
    }

    fn begin(&self, connected: &ServerFrame, session: &mut Session) {
        let ours = u32::from(self.settings.heartbeat_seconds) * 1000;
        let agreed = |theirs: &str| {
            let theirs =
                theirs.trim().parse::<u32>().ok().filter(|theirs| ours.min(*theirs) > 0)?;
            Some(Duration::from_millis(ours.max(theirs).into()))
        };
        if let Some((sends, wants)) = connected.get("heart-beat").and_then(|it| it.split_once(','))
        {
            session.wire.hear_within = agreed(sends).map(|interval| interval * 3);
            session.speak_every = agreed(wants).map(|interval| interval / 2);
        }
        let is_oldest = session.codec.version == Some(Version::V10);
        let prefetch = self.settings.prefetch.to_string();
        for (index, destination) in self.destinations.iter().enumerate() {
            let headers = [
                ("id", &*index.to_string()),
                ("destination", destination),
                ("ack", if is_oldest { "client" } else { "client-individual" }),
                ("prefetch-count", &prefetch),
                ("receipt", SUBSCRIBED),
            ];
            session.write("SUBSCRIBE", headers, &[]);
        }
    }

    fn message(&self, frame: ServerFrame, bridge: &Bridge) -> Option<Message> {
        let name = name_of(frame.get("destination").unwrap_or_default(), &self.settings.prefix);
        let mut message = bridge.inward(&name, frame.body.clone())?;
        message.qos = Qos::AtLeastOnce;
        message.content_type = frame.get("content-type").map(Into::into);
        let headers = frame.headers.iter().filter(|(name, _)| crosses(name));
        headers.for_each(|(name, value)| add_header(&mut message, name, value));
        Some(message)
    }

    fn send(&self, outgoing: &Outgoing, session: &mut Session, bridge: &Bridge) {
        let Outgoing { id, name, message, .. } = outgoing;
        if name.is_empty() {
            return bridge.abandon(*id, "the channel names no destination");
        }
        let (destination, receipt) = (address_of(name, &self.settings.prefix), id.to_string());
        let own = [("destination", &*destination), ("receipt", &receipt), ("persistent", "true")];
        let headers = (own.into_iter())
            .chain(message.content_type.as_deref().map(|value| ("content-type", value)))
            .chain(outgoing.headers().filter(|(name, _)| crosses(name)));
        session.write("SEND", headers, &message.payload);
    }
}

impl Session {
    fn write<'a>(
        &mut self,
        command: &str,
        headers: impl IntoIterator<Item = (&'a str, &'a str)>,
        body: &[u8],
    ) {
        let mut frame = Vec::new();
        self.codec.write(command, headers, body, &mut frame);
        self.wire.output.push(frame);
    }

    fn acknowledge(&mut self, frame: &ServerFrame) {
        let copied: &[_] = match self.codec.version {
            Some(Version::V12) => &[("id", "ack")],
            _ => &[("message-id", "message-id"), ("subscription", "subscription")],
        };
        let headers: Vec<_> =
            copied.iter().filter_map(|(name, from)| Some((*name, frame.get(from)?))).collect();
        if !headers.is_empty() {
            self.write("ACK", headers, &[]);
        }
    }
}

fn crosses(header: &str) -> bool {
    !OWN_HEADERS.contains(&header.trim())
}
