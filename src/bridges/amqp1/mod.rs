//! AMQP 1.0.

#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod nesting;
mod screen;

use std::{convert::Infallible, future::pending};

use fe2o3_amqp::{
    Connection, Receiver, Sender, Session,
    connection::{self, ConnectionHandle},
    link::{RecvError, SendError, SenderAttachError},
    sasl_profile::SaslProfile,
    session::SessionHandle,
    transport,
    types::{
        definitions::SenderSettleMode,
        messaging::{
            ApplicationProperties, Body, Data, Header, Message as Letter, Outcome, Properties,
            Source, Target, TerminusDurability,
        },
        primitives::{Binary, SimpleValue, Symbol, Value},
    },
};
use foldhash::HashMap;
use futures_util::{FutureExt, StreamExt, stream::FuturesUnordered};
use serde::Deserialize;
use wirehub_protocols::{Message, Qos};

use self::{nesting::MAX_DEPTH, screen::Screen};
use super::{
    Bridge, Kind, Outgoing, add_header,
    addresses::{address_of, name_of},
    wire::{self, MAX_FRAME_BYTES, Ports, broken, cannot_connect, stale},
};
use crate::{
    config::{
        Problem,
        bridges::{BridgeConfig, Endpoint},
    },
    upstream::supervisor::Failure,
};

const PORTS: Ports = Ports { plain: 5672, tls: 5671 };
const IDLE_MILLIS: u32 = 60_000;
/// Each address has a link of its own. Past this many, they are all closed.
const MAX_SENDERS: usize = 256;

pub struct Amqp1 {
    endpoint: Endpoint,
    sources: Vec<String>,
    settings: Settings,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Settings {
    prefix: String,
    hostname: Option<String>,
    durable: bool,
}

pub struct Links {
    connection: ConnectionHandle<()>,
    session: SessionHandle<()>,
    receivers: Vec<Receiver>,
}

impl Kind for Amqp1 {
    const ECHOES: bool = true;

    type Connection = Links;

    fn new(config: &BridgeConfig) -> Result<Self, Problem> {
        let endpoint = config.endpoint(&["amqp", "amqps"], None)?;
        Ok(Self { endpoint, sources: config.subscribe.clone(), settings: config.settings()? })
    }

    async fn connect(&mut self, bridge: &Bridge) -> Result<Links, Failure> {
        let (incoming, outgoing) = tokio::io::split(wire::stream(&self.endpoint, PORTS).await?);
        let profile = self.endpoint.login.clone().map_or(SaslProfile::Anonymous, |login| {
            SaslProfile::Plain { username: login.username, password: login.password }
        });
        let opening = Connection::builder()
            .container_id(format!("wirehub-{}-{:08x}", bridge.name(), rand::random::<u32>()))
            .hostname(self.settings.hostname.as_deref().or(self.endpoint.url.host_str()))
            .idle_time_out(IDLE_MILLIS)
            .sasl_profile(profile)
            .open_with_stream(tokio::io::join(Screen::new(incoming), outgoing));
        let mut connection =
            opening.await.map_err(|cause| Failure::new(format!("cannot log in: {cause}")))?;
        let mut session = Session::begin(&mut connection).await.map_err(cannot_connect)?;
        let mut receivers = Vec::new();
        for (index, address) in self.sources.iter().enumerate() {
            let attaching = Receiver::builder()
                .name(format!("in-{index}"))
                .max_message_size(MAX_FRAME_BYTES as u64)
                .source(Source::builder().address(address).durable(self.durability()).build())
                .sender_settle_mode(SenderSettleMode::Unsettled)
                .attach(&mut session);
            let refused = |cause| Failure::new(format!("cannot receive from {address:?}: {cause}"));
            receivers.push(attaching.await.map_err(refused)?);
        }
        Ok(Links { connection, session, receivers })
    }

    async fn serve(&mut self, links: Links, bridge: &Bridge) -> Result<Infallible, Failure> {
        let Links { mut connection, mut session, receivers } = links;
        let mut receiving = FuturesUnordered::new();
        for (receiver, address) in receivers.into_iter().zip(&self.sources) {
            receiving.push(receive(receiver, address, &self.settings.prefix, bridge));
        }
        tokio::select! {
            biased;
            closed = connection.on_close() => Err(ending(closed)),
            Some(failed) = receiving.next() => failed,
            failed = self.send(&mut session, bridge) => failed,
        }
    }
}

impl Amqp1 {
    fn durability(&self) -> TerminusDurability {
        if self.settings.durable { TerminusDurability::UnsettledState } else { Default::default() }
    }

    async fn send(
        &self,
        session: &mut SessionHandle<()>,
        bridge: &Bridge,
    ) -> Result<Infallible, Failure> {
        let mut senders: HashMap<String, Sender> = HashMap::default();
        let mut outcomes = FuturesUnordered::new();
        loop {
            if senders.len() >= MAX_SENDERS && outcomes.is_empty() {
                for (_, sender) in senders.drain() {
                    sender.close().await.map_err(broken)?;
                }
            }
            let outgoing = tokio::select! {
                outgoing = bridge.next_outgoing(), if senders.len() < MAX_SENDERS => outgoing,
                Some((id, outcome)) = outcomes.next() => {
                    settle(id, Result::map_err(outcome, broken)?, bridge)?;
                    continue;
                }
            };
            let (id, address) = (outgoing.id, address_of(&outgoing.name, &self.settings.prefix));
            if !senders.contains_key(&address) {
                let Some(sender) = self.attach(session, &address, id, bridge).await? else {
                    continue;
                };
                senders.insert(address.clone(), sender);
            }
            if let Some(sender) = senders.get_mut(&address) {
                match sender.send_batchable(letter(&outgoing, &address)).await {
                    Ok(outcome) => outcomes.push(outcome.map(move |outcome| (id, outcome))),
                    Err(SendError::MessageSizeExceeded(cause)) => bridge.abandon(id, cause),
                    Err(cause) => return Err(broken(cause)),
                }
            }
        }
    }

    /// `None`, with the message `id` abandoned, if the broker has no such address.
    async fn attach(
        &self,
        session: &mut SessionHandle<()>,
        address: &str,
        id: u64,
        bridge: &Bridge,
    ) -> Result<Option<Sender>, Failure> {
        if address.is_empty() {
            bridge.abandon(id, "the channel names no address");
            return Ok(None);
        }
        let attaching = Sender::builder()
            .name(format!("out-{id}"))
            .target(Target::builder().address(address).durable(self.durability()).build())
            .sender_settle_mode(SenderSettleMode::Unsettled)
            .attach(session);
        match attaching.await {
            Ok(sender) => Ok(Some(sender)),
            Err(SenderAttachError::RemoteClosedWithError(cause)) => {
                bridge.abandon(id, format_args!("cannot send to {address:?}: {cause}"));
                Ok(None)
            }
            Err(cause) => Err(Failure::new(format!("cannot send to {address:?}: {cause}"))),
        }
    }
}

fn ending(closed: Result<(), connection::Error>) -> Failure {
    match closed {
        Ok(()) => broken("it was closed"),
        Err(connection::Error::TransportError(transport::Error::IdleTimeoutElapsed)) => {
            stale(format_args!("the server has been silent for {}s", IDLE_MILLIS / 1000))
        }
        Err(cause) => broken(cause),
    }
}

async fn receive(
    mut receiver: Receiver,
    address: &str,
    prefix: &str,
    bridge: &Bridge,
) -> Result<Infallible, Failure> {
    // A message with no subject is named by what comes before any wildcard.
    let fixed = address.split(['*', '#']).next().unwrap_or_default().trim_end_matches('.');
    let name = name_of(fixed, prefix);
    loop {
        let (delivery, letter) = match receiver.recv::<Body<Value>>().await {
            Ok(_) if bridge.is_closing() => return pending().await,
            Ok(delivery) => delivery.into_parts(),
            // Left unsettled, it would be the first to come on every connection.
            Err(RecvError::MessageDecode(error)) => {
                let cause = format!("cannot be decoded, or has over {MAX_DEPTH} levels");
                bridge.lose(format_args!("a message {cause}: {}", error.source));
                receiver.reject(error.info, None).await.map_err(broken)?;
                continue;
            }
            Err(cause) => return Err(broken(cause)),
        };
        // Under a wildcard, the subject is the routing key.
        let subject = letter.properties.as_ref().and_then(|it| it.subject.as_ref());
        let routed = subject.zip(address.rsplit_once('/')).filter(|_| address.contains(['*', '#']));
        let routed = routed.map(|(key, (family, _))| name_of(&format!("{family}/{key}"), prefix));
        let settled = match message(routed.as_ref().unwrap_or(&name), letter, bridge) {
            Some(message) => {
                bridge.accept([message]).await?;
                receiver.accept(delivery).await
            }
            None => receiver.reject(delivery, None).await,
        };
        settled.map_err(broken)?;
    }
}

fn settle(id: u64, outcome: Outcome, bridge: &Bridge) -> Result<(), Failure> {
    match outcome {
        Outcome::Accepted(_) => bridge.confirm(id),
        Outcome::Rejected(rejected) => {
            let cause = rejected.error.map(|error| format!(": {error}")).unwrap_or_default();
            bridge.abandon(id, format_args!("the broker rejected it{cause}"));
        }
        Outcome::Released(_) => bridge.abandon(id, "the broker had nowhere to route it"),
        Outcome::Modified(_) => {
            bridge.excuse();
            return Err(Failure::new("the broker could not take a message"));
        }
    }
    Ok(())
}

fn message(name: &str, letter: Letter<Body<Value>>, bridge: &Bridge) -> Option<Message> {
    let payload = match letter.body {
        Body::Data(sections) => {
            Ok(sections.into_iter().flat_map(|data| data.0.into_vec()).collect())
        }
        Body::Value(value) => match value.0 {
            Value::String(text) => Ok(text.into_bytes()),
            Value::Binary(bytes) => Ok(bytes.into_vec()),
            other => serde_json::to_vec(&other),
        },
        Body::Sequence(rows) => {
            serde_json::to_vec(&rows.into_iter().flat_map(|row| row.0).collect::<Vec<_>>())
        }
        Body::Empty => Ok(Vec::new()),
    };
    let payload =
        payload.inspect_err(|cause| bridge.lose(format_args!("a body is not JSON: {cause}")));
    let mut message = bridge.inward(name, payload.ok()?)?;
    message.qos = Qos::AtLeastOnce;
    let content_type = letter.properties.and_then(|properties| properties.content_type);
    message.content_type = content_type.map(|symbol| symbol.as_str().into());
    for (name, value) in letter.application_properties.iter().flat_map(|all| all.0.iter()) {
        match value {
            SimpleValue::String(text) => add_header(&mut message, name, text),
            other => {
                add_header(&mut message, name, &serde_json::to_string(other).unwrap_or_default())
            }
        }
    }
    Some(message)
}

fn letter(outgoing: &Outgoing, address: &str) -> Letter<Data> {
    let headers =
        outgoing.headers().map(|(name, value)| (name.to_owned(), SimpleValue::from(value)));
    let content_type = outgoing.message.content_type.as_deref().map(Symbol::from);
    let subject = address.strip_prefix("/topic/").map(str::to_owned);
    Letter::builder()
        .header(Header { durable: true, ..Header::default() })
        .properties(Properties { subject, content_type, ..Properties::default() })
        .application_properties(ApplicationProperties(headers.collect()))
        .data(Binary::from(outgoing.message.payload.to_vec()))
        .build()
}
