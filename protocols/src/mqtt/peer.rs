//! What a client can take, and the control packets worded for it.

use std::num::NonZeroU16;

use bytes::BytesMut;
use bytestring::ByteString;
use rmqtt_codec::{v3, v5};
use tokio_util::codec::Encoder;

use super::{
    alias,
    connect::{AUTHENTICATION_METHOD, Connect},
    fault::{Code, Fault},
    in_flight::RECEIVE_MAXIMUM,
    packet::Ack,
    wire::MAX_PACKET_BYTES,
};
use crate::{CloseReason, FrameKind, Hub};

const MAX_REASON_CHARS: usize = 512;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Version {
    V31,
    V311,
    V5,
}

/// The terms of a client's CONNECT.
#[derive(Debug, Clone, Copy)]
pub struct Peer {
    pub version: Version,
    pub keep_alive_seconds: u16,
    pub receive_maximum: u16,
    pub alias_maximum: u16,
    pub max_packet_bytes: u32,
    /// Whether acknowledgements may carry a reason string.
    pub wants_reasons: bool,
    /// Whether SUBACK may say why a filter has failed.
    pub hears_why_refused: bool,
    pub takes_control_characters: bool,
    pub has_authentication_method: bool,
    /// How long the session outlives the connection.
    pub expiry_seconds: u32,
    /// The hub stores the session, as it does a resumed one even with an expiry of 0.
    pub is_lasting: bool,
}

impl Peer {
    pub fn new(version: Version) -> Self {
        Self {
            version,
            keep_alive_seconds: 0,
            receive_maximum: u16::MAX,
            alias_maximum: 0,
            max_packet_bytes: MAX_PACKET_BYTES,
            wants_reasons: true,
            hears_why_refused: true,
            takes_control_characters: true,
            has_authentication_method: false,
            expiry_seconds: 0,
            is_lasting: false,
        }
    }

    /// The CONNACK that accepts a client. `lost` says why its session has lost a subscription.
    pub fn welcome(
        &self,
        connect: &Connect,
        is_resumed: bool,
        lost: Option<&CloseReason>,
        hub: &mut dyn Hub,
    ) -> Result<(), Fault> {
        let session_present = is_resumed && self.version != Version::V31;
        if self.version != Version::V5 {
            let return_code = v3::ConnectAckReason::ConnectionAccepted;
            return send_v3(
                v3::Packet::ConnectAck(v3::ConnectAck { return_code, session_present }),
                hub,
            );
        }
        let max_packet_bytes = hub.max_message_bytes().min(MAX_PACKET_BYTES as usize);
        let is_expiry_capped = self.expiry_seconds != connect.peer.expiry_seconds;
        let connack = v5::ConnectAck {
            session_present,
            session_expiry_interval_secs: is_expiry_capped.then_some(self.expiry_seconds),
            server_keepalive_sec: connect.is_keep_alive_capped.then_some(self.keep_alive_seconds),
            receive_max: non_zero(RECEIVE_MAXIMUM),
            max_packet_size: Some(max_packet_bytes as u32),
            assigned_client_id: connect.client_id.is_empty().then(|| assigned_id(hub).into()),
            topic_alias_max: alias::MAXIMUM,
            auth_method: self.has_authentication_method.then(|| AUTHENTICATION_METHOD.into()),
            ..Default::default()
        };
        self.send_v5(
            lost,
            |reason_string| v5::ConnectAck { reason_string, ..connack.clone() }.into(),
            hub,
        )
    }

    /// The AUTH that accepts a fresh token.
    pub fn authenticated(&self, hub: &mut dyn Hub) -> Result<(), Fault> {
        let auth =
            v5::Auth { auth_method: Some(AUTHENTICATION_METHOD.into()), ..Default::default() };
        self.send_v5(None, |_| v5::Packet::Auth(auth.clone()), hub)
    }

    /// The CONNACK that turns a client away, where its version has a code for the reason.
    pub fn refuse(&self, code: Code, reason: &CloseReason, hub: &mut dyn Hub) {
        use v3::ConnectAckReason::*;
        if reason.is_departure() {
            return;
        }
        // The connection is closing anyway, so a packet that cannot be sent changes nothing.
        let _ = match (self.version, code) {
            (Version::V5, _) => {
                let reason_code = code.narrow().unwrap_or(v5::ConnectAckReason::ServerUnavailable);
                let connack = |reason_string| {
                    v5::ConnectAck { reason_code, reason_string, ..Default::default() }.into()
                };
                self.send_v5(Some(reason), connack, hub)
            }
            (_, Code::UnsupportedVersion) => send_v3(connack_v3(UnacceptableProtocolVersion), hub),
            (_, Code::BadClientId) => send_v3(connack_v3(IdentifierRejected), hub),
            (_, Code::BadCredentials) => send_v3(connack_v3(BadUserNameOrPassword), hub),
            (_, Code::NotAuthorized) => send_v3(connack_v3(NotAuthorized), hub),
            (_, Code::Unavailable | Code::ShuttingDown | Code::QuotaExceeded) => {
                send_v3(connack_v3(ServiceUnavailable), hub)
            }
            _ => Ok(()),
        };
    }

    /// Tells a connected client why it is being closed, which only MQTT 5 can.
    pub fn disconnect(&self, code: Code, reason: &CloseReason, hub: &mut dyn Hub) {
        if self.version == Version::V5 && !reason.is_departure() {
            let code = code.narrow().unwrap_or(v5::DisconnectReasonCode::UnspecifiedError);
            let disconnect = |reason_string| {
                v5::Disconnect { reason_string, ..v5::Disconnect::new(code) }.into()
            };
            // It promises nothing, and must get out even if the disk has failed.
            if let Ok(packet) = self.encode_v5(Some(reason), disconnect) {
                hub.send(FrameKind::Binary, &packet);
            }
        }
    }

    /// Sends a step of a QoS exchange. Each waits until what it confirms is safe.
    pub fn ack(&self, kind: Ack, packet_id: u16, failure: Option<Code>, hub: &mut dyn Hub) {
        let [high, low] = packet_id.to_be_bytes();
        let packet: &[u8] = match failure {
            Some(code) if self.version == Version::V5 => &[kind as u8, 3, high, low, code as u8],
            _ => &[kind as u8, 2, high, low],
        };
        hub.acknowledge(FrameKind::Binary, packet);
    }

    /// MQTT 5's PUBACK or PUBREC for a message that was not published.
    pub fn reject(
        &self,
        kind: Ack,
        packet_id: u16,
        fault: &Fault,
        hub: &mut dyn Hub,
    ) -> Result<(), Fault> {
        let reason_code = fault.code.narrow().unwrap_or(v5::PublishAckReason::UnspecifiedError);
        let packet = self.encode_v5(self.explanation(Some(fault)), |reason_string| {
            let packet_id = non_zero(packet_id);
            let ack = v5::PublishAck { packet_id, reason_code, reason_string, properties: vec![] };
            match kind {
                Ack::Received => v5::Packet::PublishReceived(ack),
                _ => v5::Packet::PublishAck(ack),
            }
        })?;
        // Acknowledgements must keep the order of their messages, good or bad.
        hub.acknowledge(FrameKind::Binary, &packet);
        Ok(())
    }

    /// SUBACK. `first_fault` explains the first of the failures in `outcomes`.
    pub fn subscribed(
        &self,
        packet_id: u16,
        outcomes: &[Result<v5::QoS, Code>],
        first_fault: Option<&Fault>,
        hub: &mut dyn Hub,
    ) -> Result<(), Fault> {
        let packet_id = non_zero(packet_id);
        if self.version != Version::V5 {
            use v3::SubscribeReturnCode::*;
            let status = outcomes.iter().map(|outcome| outcome.map_or(Failure, Success)).collect();
            return send_v3(v3::Packet::SubscribeAck { packet_id, status }, hub);
        }
        let status = |outcome: &Result<v5::QoS, Code>| {
            let number = match *outcome {
                Err(_) if !self.hears_why_refused => Code::Unspecified as u8,
                outcome => outcome.map_or_else(|code| code as u8, u8::from),
            };
            number.try_into().unwrap_or(v5::SubscribeAckReason::UnspecifiedError)
        };
        let suback = |reason_string| {
            let status = outcomes.iter().map(status).collect();
            v5::SubscribeAck { packet_id, status, reason_string, properties: vec![] }.into()
        };
        self.send_v5(self.explanation(first_fault.filter(|_| self.hears_why_refused)), suback, hub)
    }

    /// UNSUBACK, given whether each filter had a subscription.
    pub fn unsubscribed(
        &self,
        packet_id: u16,
        existed: &[bool],
        hub: &mut dyn Hub,
    ) -> Result<(), Fault> {
        use v5::UnsubscribeAckReason::*;
        let packet_id = non_zero(packet_id);
        if self.version != Version::V5 {
            return send_v3(v3::Packet::UnsubscribeAck { packet_id }, hub);
        }
        let status = |existed: &bool| if *existed { Success } else { NoSubscriptionExisted };
        let unsuback = |reason_string| {
            let status = existed.iter().map(status).collect();
            v5::UnsubscribeAck { packet_id, status, reason_string, properties: vec![] }.into()
        };
        self.send_v5(None, unsuback, hub)
    }

    fn explanation<'a>(&self, fault: Option<&'a Fault>) -> Option<&'a CloseReason> {
        fault.filter(|_| self.wants_reasons).map(|fault| &fault.reason)
    }

    fn send_v5(
        &self,
        reason: Option<&CloseReason>,
        packet: impl Fn(Option<ByteString>) -> v5::Packet,
        hub: &mut dyn Hub,
    ) -> Result<(), Fault> {
        hub.acknowledge(FrameKind::Binary, &self.encode_v5(reason, packet)?);
        Ok(())
    }

    /// Encodes a packet with its reason string, or without if only that fits the client's limit.
    /// The codec's own limit is inexact, and panics when it is small.
    fn encode_v5(
        &self,
        reason: Option<&CloseReason>,
        packet: impl Fn(Option<ByteString>) -> v5::Packet,
    ) -> Result<BytesMut, Fault> {
        let text = reason.map(|reason| {
            let text = reason.to_string();
            let printable = text.chars().filter(|character| !crate::channel::is_unsafe(*character));
            printable.take(MAX_REASON_CHARS).collect::<String>().into()
        });
        let mut out = BytesMut::new();
        v5::Codec::default().encode(packet(text), &mut out).map_err(Fault::protocol)?;
        if out.len() <= self.max_packet_bytes as usize {
            Ok(out)
        } else if reason.is_some() {
            self.encode_v5(None, packet)
        } else {
            Err(Fault::new(Code::TooLarge, "the answer exceeds the client's Maximum Packet Size"))
        }
    }
}

/// The client identifier of a client that has none.
pub fn assigned_id(hub: &dyn Hub) -> String {
    hub.connection().to_string()
}

fn connack_v3(return_code: v3::ConnectAckReason) -> v3::Packet {
    v3::Packet::ConnectAck(v3::ConnectAck { return_code, session_present: false })
}

fn send_v3(packet: v3::Packet, hub: &mut dyn Hub) -> Result<(), Fault> {
    let mut out = BytesMut::new();
    v3::Codec::default().encode(packet, &mut out).map_err(Fault::protocol)?;
    hub.acknowledge(FrameKind::Binary, &out);
    Ok(())
}

fn non_zero(number: u16) -> NonZeroU16 {
    NonZeroU16::new(number).expect("a packet identifier of 0 is refused when it is read")
}
