//! The packets that a connected client sends, in one shape for all versions.

use std::num::NonZeroU32;

use bytes::{Bytes, BytesMut};
use bytestring::ByteString;
use rmqtt_codec::{
    error::DecodeError,
    v3,
    v5::{self, SubscriptionOptions},
};
use tokio_util::codec::Decoder;

use super::{
    connect::AUTHENTICATION_METHOD,
    fault::Fault,
    peer::Version,
    publish::Publish,
    wire::{self, Header, Reader, check_text},
};

const PUBREL: u8 = 0x62;
const SUBSCRIBE: u8 = 0x82;
const UNSUBSCRIBE: u8 = 0xA2;
const PINGREQ: u8 = 0xC0;
const DISCONNECT: u8 = 0xE0;
const AUTH: u8 = 0xF0;
const DUP: u8 = 0b1000;

pub enum Packet {
    Publish(Publish),
    Ack { kind: Ack, packet_id: u16, failed: bool },
    Subscribe(Subscribe),
    Unsubscribe { packet_id: u16, filters: Vec<ByteString> },
    Ping,
    Reauthenticate { token: Bytes },
    Disconnect { is_normal: bool, expiry_seconds: Option<u32> },
}

pub struct Subscribe {
    pub packet_id: u16,
    pub id: Option<NonZeroU32>,
    /// The user property `since`: a position in a channel's history.
    pub since: Option<ByteString>,
    pub filters: Vec<Filter>,
}

pub type Filter = (ByteString, SubscriptionOptions);

/// The steps that follow a PUBLISH, by their first bytes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub enum Ack {
    Acknowledged = 0x40,
    Received = 0x50,
    Released = PUBREL,
    Completed = 0x70,
}

impl Packet {
    pub fn decode(header: Header, packet: Bytes, version: Version) -> Result<Self, Fault> {
        let mut first_byte = header.first_byte;
        if first_byte & 0xF0 == wire::PUBLISH {
            return Publish::decode(first_byte, header.body(packet), version).map(Self::Publish);
        }
        if version == Version::V31 && matches!(first_byte & !DUP, PUBREL | SUBSCRIBE | UNSUBSCRIBE)
        {
            first_byte &= !DUP;
        }
        let ack = [Ack::Acknowledged, Ack::Received, Ack::Released, Ack::Completed]
            .into_iter()
            .find(|kind| *kind as u8 == first_byte);
        match (ack, first_byte, packet.len() - header.len) {
            // One of these comes for each delivery, so the usual form skips the codec's copy.
            (Some(kind), _, 2) => {
                let packet_id = Reader::new(&header.body(packet)).packet_id()?;
                Ok(Self::Ack { kind, packet_id, failed: false })
            }
            (_, PINGREQ, 0) => Ok(Self::Ping),
            (_, DISCONNECT, 0) => Ok(Self::Disconnect { is_normal: true, expiry_seconds: None }),
            (Some(_), ..) | (_, SUBSCRIBE | UNSUBSCRIBE | DISCONNECT | AUTH, _) => {
                // A copy, because the codec consumes its input and grows the buffer around it.
                let mut copy = BytesMut::from(&packet[..]);
                copy[0] = first_byte;
                match version {
                    Version::V5 => Self::from_v5(run(v5::Codec::default(), copy)?, ack),
                    _ => Self::from_v3(run(v3::Codec::default(), copy)?, &packet[header.len..]),
                }
            }
            (_, PINGREQ, _) => Err(Fault::malformed("PINGREQ has a body")),
            (_, wire::CONNECT, _) => Err(Fault::protocol("a second CONNECT")),

            (_, 0x20 | 0x90 | 0xB0 | wire::PINGRESP, _) => {
                Err(Fault::protocol(format!("only a server sends packet {first_byte:#04x}")))
            }
            _ => Err(Fault::malformed(format!("no packet starts with {first_byte:#04x}"))),
        }
    }

    fn from_v3(packet: v3::Packet, body: &[u8]) -> Result<Self, Fault> {
        match packet {
            v3::Packet::Subscribe { packet_id, topic_filters } => {
                // The codec masks the reserved bits of the byte that follows each filter.
                let mut end = 2;
                let filters = topic_filters.into_iter().map(|(filter, qos)| {
                    end += 2 + check_text(&filter)?.len() + 1;
                    if body[end - 1] != qos.value() {
                        return Err(Fault::malformed("a subscription's reserved bits are set"));
                    }
                    Ok((filter, SubscriptionOptions { qos, ..Default::default() }))
                });
                let filters = filters.collect::<Result<_, _>>()?;
                Ok(Self::Subscribe(Subscribe {
                    packet_id: packet_id.get(),
                    id: None,
                    since: None,
                    filters,
                }))
            }
            v3::Packet::Unsubscribe { packet_id, topic_filters: filters } => {
                check_texts(&filters, &[])?;
                Ok(Self::Unsubscribe { packet_id: packet_id.get(), filters })
            }
            _ => Err(Fault::malformed("a packet is longer than its fields")),
        }
    }

    fn from_v5(packet: v5::Packet, ack: Option<Ack>) -> Result<Self, Fault> {
        use v5::Packet::*;
        match (packet, ack) {
            (PublishAck(ack) | PublishReceived(ack), Some(kind)) => {
                check_texts(&ack.reason_string, &ack.properties)?;
                let failed = u8::from(ack.reason_code) >= 0x80;
                Ok(Self::Ack { kind, packet_id: ack.packet_id.get(), failed })
            }
            (PublishRelease(ack) | PublishComplete(ack), Some(kind)) => {
                check_texts(&ack.reason_string, &ack.properties)?;
                Ok(Self::Ack { kind, packet_id: ack.packet_id.get(), failed: false })
            }
            (Subscribe(packet), _) => {
                let filters = packet.topic_filters;
                check_texts(filters.iter().map(|(filter, _)| filter), &packet.user_properties)?;
                let since = packet.user_properties.into_iter().find(|(name, _)| name == "since");
                let (packet_id, since) = (packet.packet_id.get(), since.map(|(_, value)| value));
                Ok(Self::Subscribe(self::Subscribe { packet_id, id: packet.id, since, filters }))
            }
            (Unsubscribe(packet), _) => {
                let filters = packet.topic_filters;
                check_texts(&filters, &packet.user_properties)?;
                Ok(Self::Unsubscribe { packet_id: packet.packet_id.get(), filters })
            }
            (Disconnect(packet), _) => {
                let texts = packet.reason_string.iter().chain(&packet.server_reference);
                check_texts(texts, &packet.user_properties)?;
                Ok(Self::Disconnect {
                    is_normal: packet.reason_code == v5::DisconnectReasonCode::NormalDisconnection,
                    expiry_seconds: packet.session_expiry_interval_secs,
                })
            }
            (Auth(packet), _) => {
                check_texts(&packet.reason_string, &packet.user_properties)?;
                let is_request = packet.reason_code == v5::AuthReasonCode::ReAuth
                    && packet.auth_method.as_deref() == Some(AUTHENTICATION_METHOD);
                let token = packet.auth_data.filter(|token| is_request && !token.is_empty());
                token.map(|token| Self::Reauthenticate { token }).ok_or_else(|| {
                    Fault::protocol(
                        "AUTH must ask to re-authenticate, by CONNECT's method, with a token",
                    )
                })
            }
            _ => Err(Fault::protocol("a client may not send this packet")),
        }
    }
}

/// Decodes one whole packet.
fn run<P>(
    mut codec: impl Decoder<Item = (P, u32), Error = DecodeError>,
    mut packet: BytesMut,
) -> Result<P, Fault> {
    let name = match packet[0] {
        SUBSCRIBE => "SUBSCRIBE",
        UNSUBSCRIBE => "UNSUBSCRIBE",
        DISCONNECT => "DISCONNECT",
        AUTH => "AUTH",
        _ => "an acknowledgement",
    };
    match codec.decode(&mut packet).and_then(|found| found.ok_or(DecodeError::InvalidLength)) {
        Ok((packet, _)) => Ok(packet),
        Err(DecodeError::InvalidTopicFilter) => {
            Err(Fault::protocol(format!("{name} lacks a topic filter")))
        }
        Err(error) => Err(Fault::malformed(format!("{name} cannot be read: {error}"))),
    }
}

/// The codec lets U+0000 through.
fn check_texts<'a>(
    texts: impl IntoIterator<Item = &'a ByteString>,
    user_properties: &'a [(ByteString, ByteString)],
) -> Result<(), Fault> {
    let properties = user_properties.iter().flat_map(|(name, value)| [name, value]);
    texts.into_iter().chain(properties).try_for_each(|text| check_text(text).map(drop))
}
