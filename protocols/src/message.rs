//! The message that every protocol reads and writes.

use bytes::Bytes;
use bytestring::ByteString;

use crate::{Channel, ConnectionId, Gap, Position, State};

/// Payload bytes on a channel, and what describes them.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Message {
    pub channel: Channel,
    pub payload: Bytes,
    /// Travels as the header `event` in MQTT 5 and STOMP, and is never among `headers`.
    pub event: Option<ByteString>,
    pub content_type: Option<ByteString>,
    /// In order, with repeats.
    pub headers: Vec<(ByteString, ByteString)>,
    pub qos: Qos,
    /// Keep this as the channel's last value. An empty payload deletes that value.
    pub retain: bool,
    /// Set by the hub, and never used again.
    pub id: u64,
    /// Set by the hub: who published it.
    pub origin: Option<ConnectionId>,
    /// Set by the hub: this is a kept value, sent because of a new subscription.
    pub replayed: bool,
    extras: Option<Box<Extras>>,
}

/// What few messages have, kept apart so that the rest stay small.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Extras {
    /// One connection that does not get the message.
    pub except: Option<ConnectionId>,
    /// The hub speaks about the channel, as when a member joins. See [`crate::Encoder::HEARS_NOTICES`].
    pub notice: bool,
    /// The channel member who sent it, as the hub knows them.
    pub user: Option<ByteString>,
    /// How many headers came before the event name, since MQTT 5 must keep their order.
    pub event_position: usize,
    pub response_channel: Option<Channel>,
    pub correlation: Option<Bytes>,
    /// The publisher declared the payload to be UTF-8.
    pub declared_utf8: bool,
    /// Unix milliseconds, after which a kept copy is not delivered.
    pub expires_at: Option<u64>,
    pub state: Option<State>,
    /// Keep this for later subscribers, after the channel's earlier such messages. An empty payload
    /// deletes them all.
    pub keep_all: bool,
    /// Its place in the channel's history. See [`Message::set_position`].
    pub position: Option<Position>,
    /// Set by the hub: this copy is not live, but for a subscription that resumes.
    pub is_backlog: bool,
    /// The hub says that messages are missing here. See [`Message::gap`].
    pub gap: Option<Gap>,
}

/// How sure a publisher wants to be. A publication that the hub acknowledges is at least
/// `AtLeastOnce`, whatever its protocol.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Qos {
    #[default]
    AtMostOnce,
    AtLeastOnce,
    ExactlyOnce,
}

static NO_EXTRAS: Extras = Extras {
    except: None,
    notice: false,
    user: None,
    event_position: 0,
    response_channel: None,
    correlation: None,
    declared_utf8: false,
    expires_at: None,
    state: None,
    keep_all: false,
    position: None,
    is_backlog: false,
    gap: None,
};

impl Message {
    pub fn new(channel: Channel, payload: impl Into<Bytes>) -> Self {
        Self {
            channel,
            payload: payload.into(),
            event: None,
            content_type: None,
            headers: Vec::new(),
            qos: Qos::AtMostOnce,
            retain: false,
            id: 0,
            origin: None,
            replayed: false,
            extras: None,
        }
    }

    /// A message whose payload is JSON text, and says so.
    pub fn json(channel: Channel, payload: impl Into<Bytes>) -> Self {
        let content_type = Some(ByteString::from_static("application/json"));
        Self { content_type, ..Self::new(channel, payload) }
    }

    pub fn extras(&self) -> &Extras {
        self.extras.as_deref().unwrap_or(&NO_EXTRAS)
    }

    pub fn extras_mut(&mut self) -> &mut Extras {
        self.extras.get_or_insert_default()
    }

    pub fn is_expired(&self, unix_millis: u64) -> bool {
        self.extras().expires_at.is_some_and(|expiry| expiry <= unix_millis)
    }

    /// About how much memory a kept copy takes, for limits.
    pub fn size(&self) -> usize {
        let text = |text: &Option<ByteString>| text.as_ref().map_or(0, |text| text.len());
        let headers =
            self.headers.iter().map(|header| size_of_val(header) + header.0.len() + header.1.len());
        size_of::<Self>()
            + self.channel.as_str().len()
            + self.payload.len()
            + text(&self.event)
            + text(&self.content_type)
            + headers.sum::<usize>()
            + self.extras().correlation.as_ref().map_or(0, Bytes::len)
    }

    /// A copy to keep. A fresh message is slices of a large read buffer, which keeping it would pin.
    pub fn detached(&self) -> Self {
        let text = |text: &ByteString| ByteString::from(&**text);
        let mut copy = Self {
            channel: self.channel.clone(),
            payload: Bytes::copy_from_slice(&self.payload),
            event: self.event.as_ref().map(text),
            content_type: self.content_type.as_ref().map(text),
            headers: self.headers.iter().map(|(name, value)| (text(name), text(value))).collect(),
            extras: self.extras.clone(),
            ..*self
        };
        if let Some(extras) = &mut copy.extras {
            extras.user = extras.user.as_ref().map(text);
            extras.correlation = extras.correlation.as_deref().map(Bytes::copy_from_slice);
        }
        copy
    }
}
