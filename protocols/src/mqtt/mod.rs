//! MQTT 3.1, 3.1.1 and 5.
//!
//! rmqtt-codec reads and writes the control packets. The two that carry a message, PUBLISH and
//! CONNECT with its will, are handled here: PUBLISH is the hot path, and the codec refuses legal
//! forms of both.

mod alias;
mod connect;
mod delivery;
mod fault;
mod in_flight;
mod packet;
mod peer;
mod publish;
mod session;
#[cfg(test)]
mod tests;
mod wire;

use std::{mem, time::Duration};

use bytes::{Bytes, BytesMut};

use self::{
    connect::Connect,
    fault::{Code, Fault},
    packet::Packet,
    peer::{Peer, Version},
    session::Session,
    wire::Header,
};
use crate::{CloseReason, Event, Flow, FrameKind, Hub, KeepAlive, Protocol, Reassembly};

/// The WebSocket subprotocols, most preferred first. The version itself comes from CONNECT.
pub const SUBPROTOCOLS: &[&str] = &["mqtt", "mqttv3.1"];

/// One MQTT connection.
#[derive(Default)]
pub struct Mqtt {
    input: Reassembly,
    state: State,
    /// Why this side is closing, where MQTT has a finer code than [`CloseReason`] has.
    close_code: Option<Code>,
}

#[derive(Default)]
enum State {
    #[default]
    ExpectConnect,
    /// A CONNECT named its version, and so can be told what else was wrong with it.
    Refusing(Peer),
    Authenticating(Box<Connect>),
    Connected(Session),
}

impl Mqtt {
    pub fn new() -> Self {
        Self::default()
    }

    fn read(&mut self, data: BytesMut, hub: &mut dyn Hub) -> Result<(), Fault> {
        let mut input = self.input.join(data);
        // What follows CONNECT waits until the login is accepted.
        while !matches!(self.state, State::Authenticating(_)) {
            let Some(header) = Header::peek(&input)? else { break };
            let limit = hub.max_message_bytes();
            if matches!(self.state, State::ExpectConnect) && header.first_byte != wire::CONNECT {
                return Err(Fault::protocol("the first packet must be CONNECT"));
            } else if header.packet_len > limit {
                return Err(CloseReason::TooLarge { limit }.into());
            } else if header.packet_len > input.len() {
                break;
            }
            let packet = input.split_to(header.packet_len).freeze();
            match &mut self.state {
                State::Connected(session) => {
                    session.handle(Packet::decode(header, packet, session.peer.version)?, hub)?;
                }
                _ => self.connect(header.body(packet), hub)?,
            }
        }
        self.input.keep(input);
        Ok(())
    }

    fn connect(&mut self, body: Bytes, hub: &mut dyn Hub) -> Result<(), Fault> {
        // A refusal in 3.1.1's words is the one that a client of any other version may know.
        let mut peer = Peer::new(Version::V311);
        let decoded = Connect::decode(body, &mut peer);
        self.state = State::Refusing(peer);
        let (connect, credentials) = decoded?;
        self.state = State::Authenticating(Box::new(connect));
        hub.authenticate(credentials);
        Ok(())
    }

    fn accept(&mut self, hub: &mut dyn Hub) -> Result<(), Fault> {
        if let State::Authenticating(connect) = &self.state {
            let refusing = State::Refusing(connect.peer);
            if let State::Authenticating(connect) = mem::replace(&mut self.state, refusing) {
                self.state = State::Connected(Session::start(*connect, hub)?);
            }
        }
        self.read(BytesMut::new(), hub)
    }

    fn conclude(&mut self, outcome: Result<(), Fault>) -> Flow {
        outcome.map_err(|fault| {
            self.close_code = Some(fault.code);
            fault.reason
        })
    }
}

impl Protocol for Mqtt {
    fn receive(&mut self, kind: FrameKind, data: BytesMut, hub: &mut dyn Hub) -> Flow {
        let outcome = match kind {
            FrameKind::Binary => self.read(data, hub),
            FrameKind::Text => Err(Fault::protocol("MQTT travels in binary frames, not in text")),
        };
        self.conclude(outcome)
    }

    fn handle_event(&mut self, event: Event, hub: &mut dyn Hub) -> Flow {
        match (event, &mut self.state) {
            (Event::Authenticated(login), _) => {
                login?;
                let outcome = self.accept(hub);
                self.conclude(outcome)
            }
            (Event::Delivery { message, form }, State::Connected(session)) => {
                session.deliver(&message, form, hub)
            }
            _ => Ok(()),
        }
    }

    fn keep_alive(&self) -> KeepAlive {
        let State::Connected(session) = &self.state else {
            return KeepAlive { handshaking: true, ..KeepAlive::default() };
        };
        let seconds = u64::from(session.peer.keep_alive_seconds);
        let hear_within = (seconds > 0).then(|| Duration::from_millis(seconds * 1500));
        KeepAlive { hear_within, ..KeepAlive::default() }
    }

    fn close(&mut self, reason: &CloseReason, hub: &mut dyn Hub) -> u16 {
        let code = self.close_code.unwrap_or_else(|| fault::code_for(reason));
        match &mut self.state {
            State::ExpectConnect => {}
            State::Refusing(peer) => peer.refuse(code, reason, hub),
            State::Authenticating(connect) => connect.peer.refuse(code, reason, hub),
            State::Connected(session) => session.end(code, reason, hub),
        }
        reason.websocket_code()
    }
}
