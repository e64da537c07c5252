//! Reading the messages that a client sends, in PUBLISH or as its will.

use bytes::{Buf, Bytes};
use bytestring::ByteString;

use super::{
    fault::{Code, Fault},
    peer::Version,
    wire::{self, Reader, property},
};
use crate::{Channel, Message, NameError, Qos};

/// The user property that carries [`Message::event`].
pub const EVENT: &str = "event";

/// An incoming PUBLISH.
pub struct Publish {
    pub qos: Qos,
    pub retain: bool,
    /// Zero at QoS 0.
    pub packet_id: u16,
    pub alias: Option<u16>,
    pub properties: Properties,
    body: Bytes,
    topic_len: usize,
    payload_len: usize,
}

/// The properties that travel with a message.
#[derive(Default)]
pub struct Properties {
    pub expiry_seconds: Option<u32>,
    declared_utf8: bool,
    event: Option<ByteString>,
    event_position: usize,
    content_type: Option<ByteString>,
    response_topic: Option<ByteString>,
    correlation: Option<Bytes>,
    headers: Vec<(ByteString, ByteString)>,
}

impl Publish {
    pub fn decode(flags: u8, body: Bytes, version: Version) -> Result<Self, Fault> {
        let qos = wire::qos(flags >> 1)?;
        if qos == Qos::AtMostOnce && flags & 0b1000 != 0 && version != Version::V31 {
            return Err(Fault::malformed("DUP is set on a PUBLISH of QoS 0"));
        }
        let mut reader = Reader::new(&body);
        let topic_len = reader.binary()?.len();
        let packet_id = if qos == Qos::AtMostOnce { 0 } else { reader.packet_id()? };
        let mut alias = None;
        let mut properties = Properties::default();
        if version == Version::V5 {
            reader.properties(|id, value| match id {
                property::TOPIC_ALIAS => {
                    alias = Some(value.u16()?);
                    Ok(true)
                }
                property::SUBSCRIPTION_ID => {
                    Err(Fault::protocol("a client's PUBLISH has a subscription identifier"))
                }
                _ => properties.read(id, value),
            })?;
        }
        let (retain, payload_len) = (flags & 1 != 0, reader.remaining());
        Ok(Self { qos, retain, packet_id, alias, properties, body, topic_len, payload_len })
    }

    /// The channel that the topic names, unless that is empty. `last` is the one before it: most
    /// publishers repeat their topic, which then needs no checking and no allocation.
    pub fn channel(&self, last: &mut Option<Channel>) -> Result<Option<Channel>, Fault> {
        let topic = &self.body[2..2 + self.topic_len];
        if topic.is_empty() {
            return Ok(None);
        }
        let is_same = |name: &[u8]| {
            name.len() == topic.len()
                && name.iter().zip(topic).all(|(ours, theirs)| wire_byte(*ours) == *theirs)
        };
        if !last.as_ref().is_some_and(|last| is_same(last.as_str().as_bytes())) {
            *last = Some(topic_channel(Reader::new(&self.body).text()?)?);
        }
        Ok(last.clone())
    }

    pub fn into_message(mut self, channel: Channel) -> Result<Message, Fault> {
        self.body.advance(self.body.len() - self.payload_len);
        self.properties.into_message(channel, self.body, self.qos, self.retain)
    }
}

impl Properties {
    /// Takes the value of the property `id`, if that is one of a message's.
    pub fn read(&mut self, id: u8, value: &mut Reader<'_>) -> Result<bool, Fault> {
        match id {
            property::PAYLOAD_FORMAT => self.declared_utf8 = value.flag()?,
            property::MESSAGE_EXPIRY => self.expiry_seconds = Some(value.u32()?),
            property::CONTENT_TYPE => self.content_type = Some(value.shared_text()?),
            property::RESPONSE_TOPIC => self.response_topic = Some(value.shared_text()?),
            property::CORRELATION_DATA => self.correlation = Some(value.shared_binary()?),
            property::USER => match (value.shared_text()?, value.shared_text()?) {
                (name, text) if name == EVENT && self.event.is_none() => {
                    self.event = Some(text);
                    self.event_position = self.headers.len();
                }
                header => self.headers.push(header),
            },
            _ => return Ok(false),
        }
        Ok(true)
    }

    /// The message, but for its expiry: see [`start_expiry`].
    pub fn into_message(
        self,
        channel: Channel,
        payload: Bytes,
        qos: Qos,
        retain: bool,
    ) -> Result<Message, Fault> {
        let mut message = Message::new(channel, payload);
        message.qos = qos;
        message.retain = retain;
        message.event = self.event;
        message.content_type = self.content_type;
        message.headers = self.headers;
        if self.event_position > 0 {
            message.extras_mut().event_position = self.event_position;
        }
        if let Some(topic) = self.response_topic {
            message.extras_mut().response_channel = Some(topic_channel(&topic)?);
        }
        if self.correlation.is_some() {
            message.extras_mut().correlation = self.correlation;
        }
        if self.declared_utf8 {
            // Subscribers may check this too, and would then hang up because of the publisher.
            if str::from_utf8(&message.payload).is_err() {
                let cause = "the payload is declared to be UTF-8, and is not";
                return Err(Fault::new(Code::BadPayloadFormat, cause));
            }
            message.extras_mut().declared_utf8 = true;
        }
        Ok(message)
    }
}

/// A message's life starts when it is published, which for a will is long after it was read.
pub fn start_expiry(message: &mut Message, seconds: u32, unix_millis: u64) {
    message.extras_mut().expires_at = Some(unix_millis + u64::from(seconds) * 1000);
}

pub fn topic_channel(topic: &str) -> Result<Channel, Fault> {
    Channel::from_topic(topic).map_err(|error| match error {
        NameError::Wildcard => Fault::protocol("a topic name holds `+` or `#`"),
        NameError::Empty => Fault::protocol("a topic name is empty"),
        _ => Fault::new(Code::BadTopic, error),
    })
}

/// One byte of [`Channel::to_topic`], for the paths that must not allocate.
pub fn wire_byte(byte: u8) -> u8 {
    match byte {
        b'.' => b'/',
        b'/' => b'.',
        other => other,
    }
}
