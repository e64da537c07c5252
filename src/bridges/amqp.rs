//! AMQP 0-9-1, as RabbitMQ speaks it.

use std::{convert::Infallible, future::pending, num::NonZeroU16, pin::pin};

use futures_util::{FutureExt, StreamExt, stream::FuturesUnordered};
use lapin::{
    BasicProperties, Channel, Confirmation, Connection, ConnectionProperties, Consumer, ErrorKind,
    Event, ExchangeKind,
    message::Delivery,
    options::{
        BasicPublishOptions, BasicRejectOptions, ExchangeDeclareOptions, QueueDeclareOptions,
    },
    types::{AMQPValue, FieldTable, ShortString},
    uri::{AMQPUri, AMQPUserInfo},
};
use serde::Deserialize;
use wirehub_protocols::{Message, Qos};

use super::{
    Bridge, Kind, Outgoing, add_header,
    wire::{broken, cannot_connect, stale},
};
use crate::{
    config::{Problem, bridges::BridgeConfig},
    upstream::{status::State, supervisor::Failure},
};

const PREFETCH: u16 = 100;
const HEARTBEAT_SECONDS: u16 = 20;
const PERSISTENT: u8 = 2;
/// A message's properties must fit in one frame, or the broker ends the connection.
const MAX_HEADER_BYTES: usize = 100 << 10;

pub struct Amqp {
    uri: AMQPUri,
    exchange: ShortString,
    exchange_type: Option<ShortString>,
    /// `None` if the bridge only sends.
    queue: Option<ShortString>,
    declares_queue: bool,
    bindings: Vec<ShortString>,
    prefetch: u16,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Settings {
    vhost: Option<String>,
    exchange: Option<ShortString>,
    exchange_type: Option<ShortString>,
    queue: Option<ShortString>,
    declare_queue: Option<bool>,
    prefetch: Option<NonZeroU16>,
    heartbeat_seconds: Option<u16>,
}

pub struct Session {
    connection: Connection,
    publisher: Channel,
    inlet: Option<Inlet>,
}

/// RabbitMQ, when short of memory or disk, stops reading a connection that publishes. On that one
/// no acknowledgement would get through, and those are what makes room.
struct Inlet {
    connection: Connection,
    channel: Channel,
    consumer: Consumer,
}

impl Kind for Amqp {
    const ECHOES: bool = true;

    type Connection = Session;

    fn new(config: &BridgeConfig) -> Result<Self, Problem> {
        let endpoint = config.endpoint(&["amqp", "amqps"], None)?;
        let settings: Settings = config.settings()?;
        if endpoint.dial.proxy.is_some() {
            return Err(Problem::new("proxy", "an amqp bridge cannot use a proxy"));
        }
        let mut uri: AMQPUri = (endpoint.url.as_str().parse())
            .map_err(|_| Problem::new("url", "expected amqp://HOST:PORT/VHOST"))?;
        if let Some(login) = endpoint.login {
            uri.authority.userinfo =
                AMQPUserInfo { username: login.username, password: login.password };
        }
        let in_url = Some(uri.vhost).filter(|vhost| !vhost.is_empty());
        uri.vhost = settings.vhost.or(in_url).unwrap_or_else(|| "/".into());
        short("vhost", &uri.vhost)?;
        uri.query.heartbeat =
            settings.heartbeat_seconds.or(uri.query.heartbeat).or(Some(HEARTBEAT_SECONDS));
        let bindings = config.subscribe.iter().map(|key| short("subscribe", key));
        let own_queue = short("name", &format!("wirehub.{}", config.name))?;
        Ok(Self {
            uri,
            exchange: settings.exchange.unwrap_or_else(|| "amq.topic".into()),
            exchange_type: settings.exchange_type,
            queue: settings.queue.or((!config.subscribe.is_empty()).then_some(own_queue)),
            declares_queue: settings.declare_queue.unwrap_or(true),
            bindings: bindings.collect::<Result<_, _>>()?,
            prefetch: settings.prefetch.map_or(PREFETCH, NonZeroU16::get),
        })
    }

    async fn connect(&mut self, bridge: &Bridge) -> Result<Session, Failure> {
        let name = format!("wirehub {}", bridge.name());
        let properties = ConnectionProperties::default().with_connection_name(name.into());
        self.open(properties).await.map_err(cannot_connect)
    }

    async fn serve(&mut self, session: Session, bridge: &Bridge) -> Result<Infallible, Failure> {
        let Session { connection, publisher, inlet } = session;
        tokio::select! {
            biased;
            failure = ending(&connection, bridge) => Err(failure),
            ended = consume(inlet, bridge) => ended,
            ended = self.publish(&publisher, bridge) => ended,
        }
    }
}

impl Amqp {
    async fn open(&self, properties: ConnectionProperties) -> lapin::Result<Session> {
        let connection = Connection::connect_uri(self.uri.clone(), properties.clone()).await?;
        let publisher = connection.create_channel().await?;
        publisher.confirm_select(Default::default()).await?;
        // The default exchange cannot be declared, even to see that it is there.
        if !self.exchange.is_empty() {
            let kind =
                self.exchange_type.as_ref().map(|kind| ExchangeKind::Custom(kind.to_string()));
            let options = ExchangeDeclareOptions {
                passive: kind.is_none(),
                durable: true,
                ..Default::default()
            };
            let (name, kind) = (self.exchange.clone(), kind.unwrap_or(ExchangeKind::Topic));
            publisher.exchange_declare(name, kind, options, FieldTable::default()).await?;
        }
        let inlet = match &self.queue {
            Some(queue) => Some(self.subscribe(properties, queue).await?),
            None => None,
        };
        Ok(Session { connection, publisher, inlet })
    }

    async fn subscribe(
        &self,
        properties: ConnectionProperties,
        queue: &ShortString,
    ) -> lapin::Result<Inlet> {
        let connection = Connection::connect_uri(self.uri.clone(), properties).await?;
        let channel = connection.create_channel().await?;
        let options = QueueDeclareOptions {
            passive: !self.declares_queue,
            durable: !queue.is_empty(),
            exclusive: queue.is_empty(),
            ..Default::default()
        };
        let declared = channel.queue_declare(queue.clone(), options, FieldTable::default()).await?;
        let queue = || declared.name().clone();
        for key in &self.bindings {
            let (exchange, none) = (self.exchange.clone(), FieldTable::default());
            channel.queue_bind(queue(), exchange, key.clone(), Default::default(), none).await?;
        }
        channel.basic_qos(self.prefetch, Default::default()).await?;
        let consumer =
            channel.basic_consume(queue(), "".into(), Default::default(), FieldTable::default());
        let consumer = consumer.await?;
        Ok(Inlet { connection, channel, consumer })
    }

    async fn publish(&self, channel: &Channel, bridge: &Bridge) -> Result<Infallible, Failure> {
        let options = BasicPublishOptions { mandatory: true, ..Default::default() };
        let mut confirms = FuturesUnordered::new();
        loop {
            tokio::select! {
                outgoing = bridge.next_outgoing() => {
                    let Outgoing { id, name, message, .. } = &outgoing;
                    let Some((key, properties)) = ShortString::try_new(name).ok().zip(properties(&outgoing)) else {
                        bridge.abandon(*id, "its routing key or a header is too long for AMQP");
                        continue;
                    };
                    let (id, exchange) = (*id, self.exchange.clone());
                    let sent = channel.basic_publish(exchange, key, options, &message.payload, properties);
                    confirms.push(sent.await.map_err(failed)?.map(move |answer| (id, answer)));
                }
                Some((id, answer)) = confirms.next() => settle(id, answer.map_err(failed)?, bridge)?,
            }
        }
    }
}

async fn ending(connection: &Connection, bridge: &Bridge) -> Failure {
    let mut events = pin!(connection.events_listener());
    while connection.status().connected()
        && let Some(event) = events.next().await
    {
        match event {
            Event::Error(cause) => return failed(cause),
            Event::ConnectionBlocked(cause) => {
                let reason = format!("the broker takes no messages for now: {cause:?}");
                bridge.status().warn(State::Stale, &reason);
            }
            Event::ConnectionUnblocked => bridge.status().report(State::Live, "connected"),
            _ => {}
        }
    }
    broken("it was closed")
}

fn failed(error: lapin::Error) -> Failure {
    if matches!(error.kind(), ErrorKind::MissingHeartbeatError) {
        stale(error)
    } else {
        broken(error)
    }
}

async fn consume(inlet: Option<Inlet>, bridge: &Bridge) -> Result<Infallible, Failure> {
    let Some(Inlet { connection: _open, channel, consumer }) = inlet else {
        return pending().await;
    };
    let mut batches = consumer.ready_chunks(PREFETCH.into());
    while let Some(batch) = batches.next().await {
        if bridge.is_closing() {
            return pending().await;
        }
        let (mut heard, mut tags) = (Vec::new(), Vec::new());
        for delivery in batch {
            let delivery = delivery.map_err(failed)?;
            let tag = delivery.delivery_tag;
            if let Some(message) = message(delivery, bridge) {
                heard.push(message);
                tags.push(tag);
            } else {
                // To the queue's dead-letter exchange, if it has one.
                let for_good = BasicRejectOptions { requeue: false };
                channel.basic_reject(tag, for_good).await.map_err(failed)?;
            }
        }
        bridge.accept(heard).await?;
        for tag in tags {
            channel.basic_ack(tag, Default::default()).await.map_err(failed)?;
        }
    }
    bridge.excuse();
    Err(Failure::new("the broker has cancelled the consumer"))
}

fn settle(id: u64, answer: Confirmation, bridge: &Bridge) -> Result<(), Failure> {
    match answer {
        Confirmation::Ack(None) => bridge.confirm(id),
        Confirmation::Ack(Some(returned)) => {
            let (key, cause) = (returned.delivery.routing_key.as_str(), &returned.reply_text);
            bridge.abandon(id, format_args!("the broker returned one for {key:?}: {cause}"));
        }
        Confirmation::Nack(_) | Confirmation::NotRequested => {
            bridge.excuse();
            return Err(Failure::new("the broker could not take a message"));
        }
    }
    Ok(())
}

fn message(delivery: Delivery, bridge: &Bridge) -> Option<Message> {
    let Delivery { routing_key, properties, data, .. } = delivery;
    let mut message = bridge.inward(routing_key.as_str(), data)?;
    message.qos = Qos::AtLeastOnce;
    message.content_type = properties.content_type().as_ref().map(|value| value.as_str().into());
    for (name, value) in [
        ("correlation-id", properties.correlation_id()),
        ("reply-to", properties.reply_to()),
        ("message-id", properties.message_id()),
        ("type", properties.kind()),
        ("content-encoding", properties.content_encoding()),
    ] {
        value.iter().for_each(|value| add_header(&mut message, name, value.as_str()));
    }
    for (name, value) in properties.headers().iter().flat_map(FieldTable::inner) {
        let value = json(value);
        let text = value.as_str().map_or_else(|| value.to_string(), str::to_owned);
        add_header(&mut message, name.as_str(), &text);
    }
    Some(message)
}

fn json(value: &AMQPValue) -> serde_json::Value {
    match value {
        AMQPValue::LongString(text) => String::from_utf8_lossy(text.as_bytes()).into(),
        AMQPValue::FieldArray(items) => items.as_slice().iter().map(json).collect(),
        AMQPValue::FieldTable(table) => {
            table.inner().iter().map(|(name, value)| (name.as_str(), json(value))).collect()
        }
        // Each of the others is serialized as `{"Type": value}`.
        scalar => match serde_json::to_value(scalar) {
            Ok(serde_json::Value::Object(tagged)) => {
                tagged.into_values().next().unwrap_or_default()
            }
            _ => serde_json::Value::Null,
        },
    }
}

/// `None` if something is longer than AMQP allows.
fn properties(outgoing: &Outgoing) -> Option<BasicProperties> {
    let short = |text: &str| ShortString::try_new(text).ok();
    let mut properties = BasicProperties::default().with_delivery_mode(PERSISTENT);
    if let Some(content_type) = &outgoing.message.content_type {
        properties = properties.with_content_type(short(content_type)?);
    }
    let (mut table, mut bytes) = (FieldTable::default(), 0);
    for (name, value) in outgoing.headers() {
        bytes += name.len() + value.len() + size_of::<u64>();
        match name {
            "correlation-id" => properties = properties.with_correlation_id(short(value)?),
            "reply-to" => properties = properties.with_reply_to(short(value)?),
            "message-id" => properties = properties.with_message_id(short(value)?),
            "type" => properties = properties.with_type(short(value)?),
            "content-encoding" => properties = properties.with_content_encoding(short(value)?),
            // RabbitMQ routes by these, and closes the channel if one is text.
            "CC" | "BCC" => {}
            _ => _ = table.insert(short(name)?, AMQPValue::LongString(value.into())),
        }
    }
    (bytes <= MAX_HEADER_BYTES).then(|| properties.with_headers(table))
}

fn short(key: &str, text: &str) -> Result<ShortString, Problem> {
    ShortString::try_new(text).map_err(|_| Problem::new(key, "AMQP allows at most 255 bytes"))
}
