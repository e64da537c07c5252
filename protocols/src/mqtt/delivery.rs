//! Writing PUBLISH: the fan-out path.

use std::num::NonZeroU32;

use super::{
    alias::Alias,
    peer::{Peer, Version},
    publish::{EVENT, wire_byte},
    wire::{self, Sink, property},
};
use crate::{
    Channel, Encoded, Encoder, FrameKind, Message, Qos,
    channel::is_unsafe,
    queues::{Exchange, Tag},
};

/// Merging is quadratic and happens during fan-out, so further subscriptions get a further copy,
/// as the specification allows. Only subscription identifiers can make so many differ.
const MAX_MERGED: usize = 64;

/// How a client wants the messages of one subscription, or of several that overlap.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Delivery {
    /// 3.1 and 3.1.1 have the same PUBLISH.
    has_properties: bool,
    takes_aliases: bool,
    takes_control_characters: bool,
    /// The session's queue brings the live messages of QoS 1 and 2.
    is_lasting: bool,
    max_packet_bytes: u32,
    /// Sorted. They stay apart because a message can be for some of them and not for others.
    subscriptions: Box<[Options]>,
}

/// What a subscription changes about its messages.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Options {
    pub id: Option<NonZeroU32>,
    pub qos: Qos,
    pub no_local: bool,
    pub retain_as_published: bool,
    /// Such a filter never matches a topic that starts with `$`.
    pub starts_with_wildcard: bool,
    pub is_shared: bool,
}

/// One PUBLISH, ready to write.
pub struct Outgoing<'a> {
    pub qos: Qos,
    pub packet_id: u16,
    pub alias: Option<Alias>,
    pub seconds_left: Option<u32>,
    pub message: &'a Message,
    retain: bool,
    is_repeat: bool,
    is_own: bool,
    delivery: &'a Delivery,
}

impl Options {
    /// Tags are stored, so these bits never move.
    pub fn to_tag(self) -> Tag {
        let flags =
            [self.no_local, self.retain_as_published, self.starts_with_wildcard, self.is_shared];
        let flags = flags.iter().zip(2..).map(|(flag, bit)| u64::from(*flag) << bit).sum::<u64>();
        u64::from(self.id.map_or(0, NonZeroU32::get)) << 8 | flags | self.qos as u64
    }

    pub fn from_tag(tag: Tag) -> Self {
        let flag = |bit: u32| tag >> bit & 1 == 1;
        Self {
            id: NonZeroU32::new((tag >> 8) as u32),
            qos: wire::qos(tag as u8).unwrap_or(Qos::ExactlyOnce),
            no_local: flag(2),
            retain_as_published: flag(3),
            starts_with_wildcard: flag(4),
            is_shared: flag(5),
        }
    }
}

impl Delivery {
    pub fn new(peer: &Peer, subscriptions: impl IntoIterator<Item = Options>) -> Self {
        Self {
            has_properties: peer.version == Version::V5,
            takes_aliases: peer.alias_maximum > 0,
            takes_control_characters: peer.takes_control_characters,
            is_lasting: peer.is_lasting,
            max_packet_bytes: peer.max_packet_bytes,
            subscriptions: subscriptions.into_iter().collect(),
        }
    }

    /// `tags` are sorted, and so then are the identifiers.
    pub fn of_tags(peer: &Peer, tags: &[Tag]) -> Self {
        Self::new(peer, tags.iter().copied().map(Options::from_tag))
    }

    /// [`Self::prepare`], for a message that does not come from a queue.
    pub fn prepare_heard<'a>(&'a self, message: &'a Message, is_own: bool) -> Option<Outgoing<'a>> {
        let is_queued = self.is_lasting && !message.replayed && !message.extras().is_backlog;
        self.prepare(message, is_own).filter(|packet| !is_queued || packet.qos == Qos::AtMostOnce)
    }

    /// The packet for the message of [`Outgoing::to_exchange`].
    pub fn prepare_again<'a>(&'a self, message: &'a Message) -> Outgoing<'a> {
        Outgoing { is_repeat: true, ..self.packet(message, message.qos, message.retain, false) }
    }

    /// The packet for `message`, if a subscription wants it. `is_own`: this client published it.
    pub fn prepare<'a>(&'a self, message: &'a Message, is_own: bool) -> Option<Outgoing<'a>> {
        let granted = self.wanting(message, is_own).map(|options| options.qos).max()?;
        let keeps_flag = || self.wanting(message, is_own).any(|wish| wish.retain_as_published);
        let retain = message.replayed || message.retain && keeps_flag();
        Some(self.packet(message, granted.min(message.qos), retain, is_own))
    }

    fn packet<'a>(
        &'a self,
        message: &'a Message,
        qos: Qos,
        retain: bool,
        is_own: bool,
    ) -> Outgoing<'a> {
        Outgoing {
            qos,
            packet_id: 0,
            alias: None,
            seconds_left: None,
            message,
            retain,
            is_repeat: false,
            is_own,
            delivery: self,
        }
    }

    /// Another protocol's text may be more than an MQTT string can hold. All else is forwarded
    /// unaltered (MQTT-3.3.2-17), unless the hub is set to spare its clients.
    fn is_sendable(&self, text: &str) -> bool {
        let is_barred = |it| it == '\0' || !self.takes_control_characters && is_unsafe(it);
        let is_printable_ascii = text.bytes().all(|byte| matches!(byte, b' '..=b'~'));
        fits_a_field(text.as_bytes()) && (is_printable_ascii || !text.contains(is_barred))
    }

    fn wanting(&self, message: &Message, is_own: bool) -> impl Iterator<Item = &Options> {
        let is_reserved = message.channel.as_str().starts_with('$');
        self.subscriptions.iter().filter(move |options| {
            !(options.no_local && is_own || options.starts_with_wildcard && is_reserved)
        })
    }
}

impl Encoder for Delivery {
    fn encode(&self, message: &Message, out: &mut Vec<u8>) -> Encoded {
        // Only the connection knows who it is, its packet identifiers, its aliases and the time.
        if message.origin.is_some() && self.subscriptions.iter().any(|wish| wish.no_local) {
            return Encoded::Personal;
        }
        let Some(packet) = self.prepare_heard(message, false) else { return Encoded::Skip };
        let is_personal = packet.qos != Qos::AtMostOnce
            || self.takes_aliases
            || self.has_properties && message.extras().expires_at.is_some();
        if is_personal {
            Encoded::Personal
        } else if packet.write(out) {
            Encoded::Frame(FrameKind::Binary)
        } else {
            Encoded::Skip
        }
    }

    fn merge(&self, other: &Self) -> Option<Self> {
        let mut subscriptions = [&*self.subscriptions, &*other.subscriptions].concat();
        subscriptions.sort();
        subscriptions.dedup();
        (subscriptions.len() <= MAX_MERGED)
            .then(|| Self { subscriptions: subscriptions.into(), ..*self })
    }
}

impl Outgoing<'_> {
    /// What a session keeps, to send this packet again.
    pub fn to_exchange(&self) -> Exchange {
        let mut message = self.message.clone();
        (message.qos, message.retain) = (self.qos, self.retain);
        let wanting = self.delivery.wanting(self.message, self.is_own);
        Exchange::Sent { message, tags: wanting.map(|options| options.to_tag()).collect() }
    }

    /// Appends the packet, unless it is larger than the client takes. Returns whether it did.
    pub fn write(&self, out: &mut Vec<u8>) -> bool {
        let topic = match self.alias {
            Some(Alias::Bound(_)) => Topic::default(),
            _ => Topic::of(&self.message.channel),
        };
        let has_packet_id = self.qos != Qos::AtMostOnce;
        let mut properties_len = 0;
        let mut remaining = 2 + topic.len + 2 * usize::from(has_packet_id);
        if self.delivery.has_properties {
            self.put_properties(&mut properties_len);
            remaining.put_varint(properties_len);
        }
        remaining += properties_len + self.message.payload.len();
        let mut packet_len = 1 + remaining;
        packet_len.put_varint(remaining);
        if packet_len > self.delivery.max_packet_bytes as usize {
            return false;
        }

        out.reserve(packet_len);
        let flags = u8::from(self.is_repeat) << 3 | (self.qos as u8) << 1 | u8::from(self.retain);
        out.push(wire::PUBLISH | flags);
        out.put_varint(remaining);
        topic.write(out);
        if has_packet_id {
            out.put(&self.packet_id.to_be_bytes());
        }
        if self.delivery.has_properties {
            out.put_varint(properties_len);
            self.put_properties(out);
        }
        out.put(&self.message.payload);
        true
    }

    fn put_properties(&self, out: &mut impl Sink) {
        let (message, extras) = (self.message, self.message.extras());
        let is_sendable = |text: &str| self.delivery.is_sendable(text);
        if let Some(Alias::New(alias) | Alias::Bound(alias)) = self.alias {
            out.put(&[property::TOPIC_ALIAS]);
            out.put(&alias.to_be_bytes());
        }
        let mut last_id = None;
        for id in self.delivery.wanting(message, self.is_own).filter_map(|options| options.id) {
            if last_id.replace(id) != Some(id) {
                out.put(&[property::SUBSCRIPTION_ID]);
                out.put_varint(id.get() as usize);
            }
        }
        if extras.declared_utf8 {
            out.put(&[property::PAYLOAD_FORMAT, 1]);
        }
        if let Some(seconds) = self.seconds_left {
            out.put(&[property::MESSAGE_EXPIRY]);
            out.put(&seconds.to_be_bytes());
        }
        if let Some(content_type) = message.content_type.as_ref().filter(|text| is_sendable(text)) {
            out.put(&[property::CONTENT_TYPE]);
            out.put_binary(content_type.as_bytes());
        }
        if let Some(channel) = &extras.response_channel {
            out.put(&[property::RESPONSE_TOPIC]);
            Topic::of(channel).put(out);
        }
        if let Some(data) = extras.correlation.as_ref().filter(|data| fits_a_field(data)) {
            out.put(&[property::CORRELATION_DATA]);
            out.put_binary(data);
        }
        let event = message.event.iter().map(|event| (EVENT, &**event));
        let headers = message.headers.iter().map(|(name, value)| (&**name, &**value));
        let before = headers.clone().take(extras.event_position);
        for (name, value) in before.chain(event).chain(headers.skip(extras.event_position)) {
            if is_sendable(name) && is_sendable(value) {
                out.put(&[property::USER]);
                out.put_binary(name.as_bytes());
                out.put_binary(value.as_bytes());
            }
        }
    }
}

/// A channel as a topic name. Other protocols allow `+` and `#` in names, which would make the
/// packet malformed, so those are percent-encoded.
#[derive(Default)]
struct Topic<'a> {
    name: &'a [u8],
    len: usize,
}

impl<'a> Topic<'a> {
    fn of(channel: &'a Channel) -> Self {
        let name = channel.as_str().as_bytes();
        let wildcards = name.iter().filter(|byte| matches!(byte, b'+' | b'#')).count();
        Self { name, len: name.len() + 2 * wildcards }
    }

    /// [`Self::put`], in one pass where nothing needs encoding.
    fn write(&self, out: &mut Vec<u8>) {
        if self.len != self.name.len() {
            return self.put(out);
        }
        out.put(&(self.len as u16).to_be_bytes());
        out.extend(self.name.iter().copied().map(wire_byte));
    }

    fn put(&self, out: &mut impl Sink) {
        out.put(&(self.len as u16).to_be_bytes());
        for byte in self.name {
            match byte {
                b'+' => out.put(b"%2B"),
                b'#' => out.put(b"%23"),
                _ => out.put(&[wire_byte(*byte)]),
            }
        }
    }
}

fn fits_a_field(bytes: &[u8]) -> bool {
    bytes.len() <= u16::MAX.into()
}
