//! The relay's WebSocket.

use std::sync::Arc;

use bytes::BytesMut;
use serde::Deserialize;

use super::rooms::{FROM, Peer, RoomError, Rooms};
use crate::{
    CloseReason, Encoded, Encoder, Event, Flow, Form, FrameKind, Hub, KeepAlive, Message, Pattern,
    Protocol, Retained, Subscription, json,
};

const SUBSCRIPTION: &str = "room";

pub struct Collider {
    rooms: Arc<Rooms>,
    /// Set once the client has registered.
    peer: Option<Peer>,
    /// See [`Hub::must_wait`].
    postponed: Option<Box<Peer>>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Command {
    cmd: String,
    roomid: String,
    clientid: String,
    msg: String,
}

/// Spells what others say in a room.
#[derive(Debug, PartialEq, Eq, Hash)]
struct SignalEncoder {
    listener: String,
}

impl Collider {
    pub fn new(rooms: Arc<Rooms>) -> Self {
        Self { rooms, peer: None, postponed: None }
    }

    fn register(&mut self, peer: Peer, hub: &mut dyn Hub) -> Flow {
        hub.may_publish(&peer.message(""))?;
        if hub.must_wait(&[Pattern::Exact(peer.channel.clone())]) {
            self.postponed = Some(Box::new(peer));
            return Ok(());
        }
        let form = Form::new(SignalEncoder { listener: peer.id().into() });
        let room = Subscription::new(SUBSCRIPTION, Pattern::Exact(peer.channel.clone()), form);
        hub.subscribe(Subscription { retained: Retained::Never, ..room })?;
        let waiting = self.rooms.register(&peer, hub.connection(), hub.now());
        let waiting = waiting.inspect_err(|_| _ = hub.unsubscribe(SUBSCRIPTION))?;
        waiting.iter().for_each(|signal| tell(signal, "", hub));
        self.peer = Some(peer);
        Ok(())
    }

    fn send(&self, signal: &str, hub: &mut dyn Hub) -> Flow {
        let peer = self.peer.as_ref().ok_or_else(|| CloseReason::violation("register first"))?;
        if signal.is_empty() {
            return Err(CloseReason::violation("`msg` is missing or empty"));
        }
        match self.rooms.relay(peer, signal, hub.now()) {
            Ok(true) => hub.publish(peer.message(signal))?,
            Ok(false) => {}
            Err(error) => tell("", &error.to_string(), hub),
        }
        Ok(())
    }
}

impl Protocol for Collider {
    fn receive(&mut self, _kind: FrameKind, data: BytesMut, hub: &mut dyn Hub) -> Flow {
        let command: Command = serde_json::from_slice(&data)
            .map_err(|error| CloseReason::violation(format!("malformed command: {error}")))?;
        match command.cmd.as_str() {
            "register" if self.peer.is_some() => {
                Err(CloseReason::violation("this socket has already registered"))
            }
            "register" => self.register(self.rooms.peer(&command.roomid, &command.clientid)?, hub),
            "send" => self.send(&command.msg, hub),
            _ => {
                tell("", "`cmd` must be `register` or `send`", hub);
                Ok(())
            }
        }
    }

    fn handle_event(&mut self, event: Event, hub: &mut dyn Hub) -> Flow {
        let peer = self.postponed.take_if(|_| matches!(event, Event::Decided));
        peer.map_or(Ok(()), |peer| self.register(*peer, hub))
    }

    fn keep_alive(&self) -> KeepAlive {
        KeepAlive { handshaking: self.peer.is_none(), ..KeepAlive::default() }
    }

    fn close(&mut self, reason: &CloseReason, hub: &mut dyn Hub) -> u16 {
        if let Some(peer) = self.peer.take() {
            self.rooms.deregister(&peer, hub.connection(), hub.now());
        }
        if !reason.is_departure() {
            tell("", &reason.to_string(), hub);
        }
        reason.websocket_code()
    }
}

impl Encoder for SignalEncoder {
    fn encode(&self, message: &Message, out: &mut Vec<u8>) -> Encoded {
        let mut headers = message.headers.iter();
        if headers.any(|(name, value)| name == FROM && **value == *self.listener) {
            return Encoded::Skip;
        }
        match std::str::from_utf8(&message.payload) {
            Ok(signal) => write_frame(signal, "", out),
            Err(_) => write_frame("", "a message in this room was not text", out),
        }
        Encoded::Frame(FrameKind::Text)
    }
}

impl From<RoomError> for CloseReason {
    fn from(error: RoomError) -> Self {
        match error {
            RoomError::Refused(refusal) => refusal.into(),
            other => crate::Refusal::Invalid(other.to_string()).into(),
        }
    }
}

fn tell(signal: &str, error: &str, hub: &mut dyn Hub) {
    let mut frame = Vec::new();
    write_frame(signal, error, &mut frame);
    hub.send(FrameKind::Text, &frame);
}

fn write_frame(signal: &str, error: &str, out: &mut Vec<u8>) {
    out.extend_from_slice(br#"{"msg":"#);
    json::write_string(signal, out);
    json::write_member("error", error, out);
    out.push(b'}');
}
