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
mod sending;
mod session;
mod subscribing;
#[cfg(test)]
mod tests;
mod wire;

use std::{mem, num::NonZeroU16, time::Duration};

use bytes::{Bytes, BytesMut};

use self::{
    connect::Connect,
    fault::{Code, Fault},
    packet::Packet,
    peer::{Peer, Version},
    session::Session,
    wire::Header,
};
use crate::{
    Authority, CloseReason, Event, Flow, FrameKind, Hub, KeepAlive, Pattern, Protocol, Reassembly,
    queues::{Opened, QueueEvent, SessionRequest},
};

/// The WebSocket subprotocols, most preferred first. The version itself comes from CONNECT.
pub const SUBPROTOCOLS: &[&str] = &["mqtt", "mqttv3.1"];

/// What a client may send ahead while it waits for CONNACK, besides one packet.
const MAX_EARLY_BYTES: usize = 8 << 20;

/// The hub's own terms for MQTT 5 clients.
#[derive(Debug, Clone, Copy, Default)]
pub struct Settings {
    /// A client that asks for a longer keep-alive, or for none, is given this one.
    pub max_keep_alive_seconds: Option<NonZeroU16>,
    /// SUBACK says only that a filter has failed, and not why.
    pub hides_subscribe_reasons: bool,
    /// Properties with a control character are left out, for clients that would hang up.
    pub omits_control_characters: bool,
}

/// One MQTT connection.
#[derive(Default)]
pub struct Mqtt {
    settings: Settings,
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
    /// Waiting for the login, and then for the session.
    Accepting(Box<Connect>),
    Connected(Session),
}

impl Mqtt {
    pub fn new(settings: Settings) -> Self {
        Self { settings, ..Self::default() }
    }

    fn read(&mut self, data: BytesMut, hub: &mut dyn Hub) -> Result<(), Fault> {
        let mut input = self.input.join(data);
        let limit = hub.max_message_bytes();
        while !self.is_waiting() {
            let Some(header) = Header::peek(&input)? else { break };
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
        if input.len() > limit + MAX_EARLY_BYTES {
            return Err(Fault::new(Code::QuotaExceeded, "too much was sent before CONNACK"));
        }
        self.input.keep(input);
        Ok(())
    }

    /// What follows CONNECT, AUTH or an undecided SUBSCRIBE waits until that is answered.
    fn is_waiting(&self) -> bool {
        match &self.state {
            State::Connected(session) => session.is_waiting(),
            state => matches!(state, State::Accepting(_)),
        }
    }

    fn connect(&mut self, body: Bytes, hub: &mut dyn Hub) -> Result<(), Fault> {
        // A refusal in 3.1.1's words is the one that a client of any other version may know.
        let mut peer = Peer::new(Version::V311);
        let decoded = Connect::decode(body, &mut peer);
        self.state = State::Refusing(peer);
        let (mut connect, credentials) = decoded?;
        connect.peer.hears_why_refused = !self.settings.hides_subscribe_reasons;
        connect.peer.takes_control_characters = !self.settings.omits_control_characters;
        if let Some(longest) = self.settings.max_keep_alive_seconds
            && peer.version == Version::V5
            && !(1..=longest.get()).contains(&peer.keep_alive_seconds)
        {
            (connect.peer.keep_alive_seconds, connect.is_keep_alive_capped) = (longest.get(), true);
        }
        self.state = State::Accepting(Box::new(connect));
        hub.authenticate(credentials);
        Ok(())
    }

    /// Goes on after the login, unless another connection has yet to give up the session.
    fn accept(&mut self, hub: &mut dyn Hub) -> Result<(), Fault> {
        let State::Accepting(connect) = &mut self.state else { return Ok(()) };
        if connect.opened.is_none() {
            connect.opened = open_session(connect, hub)?;
        }
        if connect.opened.is_some() {
            let kept = hub.kept_subscriptions()?;
            let must_wait = subscribing::must_wait(kept.iter().map(|(filter, _)| &**filter), hub);
            // The session's queue must not ring before there is a session to answer it.
            hub.hold_deliveries(must_wait);
            if must_wait {
                return Ok(());
            }
        }
        let Some(opened) = connect.opened.take() else { return Ok(()) };
        let refusing = State::Refusing(connect.peer);
        if let State::Accepting(connect) = mem::replace(&mut self.state, refusing) {
            self.state = State::Connected(Session::start(*connect, opened, hub)?);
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
        let outcome = match (event, &mut self.state) {
            (Event::Delivery { message, form }, State::Connected(session)) => {
                session.deliver(&message, form, hub);
                Ok(())
            }
            (Event::Queue(event), State::Connected(session)) => {
                return session.handle_queue_event(event, hub);
            }
            (Event::Authenticated(login), State::Connected(session)) => session
                .finish_authentication(login, hub)
                .and_then(|()| self.read(BytesMut::new(), hub)),
            (Event::Decided, State::Connected(session)) => {
                session.finish_subscribing(hub).and_then(|()| self.read(BytesMut::new(), hub))
            }
            (Event::Authenticated(Err(refusal)), _) => Err(refusal.into()),
            (
                Event::Authenticated(Ok(()))
                | Event::Decided
                | Event::Queue(QueueEvent::SessionFree),
                _,
            ) => self.accept(hub),
            _ => Ok(()),
        };
        self.conclude(outcome)
    }

    fn partial_frame_bytes(&self) -> Option<usize> {
        Some(self.input.len())
    }

    fn keep_alive(&self) -> KeepAlive {
        let State::Connected(session) = &self.state else {
            return KeepAlive { handshaking: true, ..KeepAlive::default() };
        };
        let seconds = u64::from(session.peer.keep_alive_seconds);
        let hear_within = (seconds > 0).then(|| Duration::from_millis(seconds * 1500));
        KeepAlive { hear_within, ..KeepAlive::default() }
    }

    fn assign(&mut self, pattern: Pattern, authority: Authority, hub: &mut dyn Hub) -> Flow {
        let State::Connected(session) = &self.state else { return Err(CloseReason::too_early()) };
        Ok(subscribing::assign(pattern, authority, &session.peer, hub)?)
    }

    fn withdraw(&mut self, key: &str, hub: &mut dyn Hub) -> Flow {
        subscribing::unsubscribe(key, hub);
        Ok(())
    }

    fn close(&mut self, reason: &CloseReason, hub: &mut dyn Hub) -> u16 {
        let code = self.close_code.unwrap_or_else(|| fault::code_for(reason));
        match &mut self.state {
            State::ExpectConnect => {}
            State::Refusing(peer) => peer.refuse(code, reason, hub),
            State::Accepting(connect) => connect.peer.refuse(code, reason, hub),
            State::Connected(session) => session.end(code, reason, hub),
        }
        reason.websocket_code()
    }
}

fn open_session(connect: &Connect, hub: &mut dyn Hub) -> Result<Option<Opened>, Fault> {
    // Refused now, while the client can still hear of it, and before it displaces another.
    if let Some(will) = &connect.will {
        session::may_leave(&will.message, hub)?;
    }
    let client_id = match &*connect.client_id {
        "" if connect.peer.version != Version::V5 => return Ok(Some(Opened::default())),
        "" => &peer::assigned_id(hub),
        client_id => client_id,
    };
    let (resumes, expiry_seconds) = (connect.resumes, connect.peer.expiry_seconds);
    Ok(hub.open_session(SessionRequest { client_id, resumes, expiry_seconds })?)
}
