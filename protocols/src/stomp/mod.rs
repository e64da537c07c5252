//! STOMP 1.0, 1.1 and 1.2.

pub mod client;
mod consumers;
mod delivery;
mod destination;
mod frame;
mod handshake;
mod reply;
mod scanner;
mod session;
#[cfg(test)]
mod tests;
mod transaction;
mod version;

use bytes::{Bytes, BytesMut};

use self::{
    frame::{Command, Frame},
    handshake::Terms,
    scanner::{RawFrame, Scanner},
    session::Session,
    version::Version,
};
use crate::{
    Authority, CloseReason, Event, Flow, FrameKind, Hub, KeepAlive, Pattern, Protocol, Reassembly,
    Refusal,
};

/// The WebSocket subprotocols, most preferred first. The version itself comes from CONNECT.
pub const SUBPROTOCOLS: &[&str] = &["v12.stomp", "v11.stomp", "v10.stomp"];

/// One STOMP connection.
#[derive(Default)]
pub struct Stomp {
    input: Reassembly,
    scanner: Scanner,
    state: State,
    /// The `receipt` of the frame that failed, for the ERROR that answers it.
    failed_receipt: Option<Box<str>>,
    /// See [`Hub::must_wait`].
    postponed: Option<Box<RawFrame>>,
}

#[derive(Default)]
enum State {
    #[default]
    ExpectConnect,
    Authenticating(Terms),
    Connected(Session),
}

impl Stomp {
    pub fn new() -> Self {
        Self::default()
    }

    /// The version in force, once CONNECTED has named it.
    fn version(&self) -> Option<Version> {
        match &self.state {
            State::Connected(session) => Some(session.terms.version),
            _ => None,
        }
    }

    fn read(&mut self, data: BytesMut, hub: &mut dyn Hub) -> Flow {
        let mut input = self.input.join(data);
        // What follows CONNECT or an undecided SUBSCRIBE waits until that is answered.
        while !matches!(self.state, State::Authenticating(_)) && self.postponed.is_none() {
            let scanned = self.scanner.next(&mut input, self.version(), hub.max_message_bytes());
            let Some(raw) = scanned.inspect_err(|_| self.note_failure(&input))? else { break };
            self.handle(&raw, hub).inspect_err(|_| self.note_failure(&raw.head))?;
        }
        self.input.keep(input);
        Ok(())
    }

    fn handle(&mut self, raw: &RawFrame, hub: &mut dyn Hub) -> Flow {
        let frame = Frame::parse(raw, self.version())?;
        match &mut self.state {
            State::Connected(_) if session::must_wait(&frame, hub) => {
                let [head, body] = [&raw.head, &raw.body].map(|part| Bytes::copy_from_slice(part));
                self.postponed = Some(Box::new(RawFrame { command: raw.command, head, body }));
                Ok(())
            }
            State::Connected(session) => session.handle(frame, hub),
            _ if frame.command == Command::Connect => {
                self.state = State::Authenticating(Terms::negotiate(&frame)?);
                hub.authenticate(handshake::credentials(&frame));
                Ok(())
            }
            _ => Err(CloseReason::violation("the first frame must be CONNECT or STOMP")),
        }
    }

    fn note_failure(&mut self, frame: &[u8]) {
        self.failed_receipt = frame::salvage_receipt(frame, self.version());
    }
}

impl Protocol for Stomp {
    fn receive(&mut self, _kind: FrameKind, data: BytesMut, hub: &mut dyn Hub) -> Flow {
        self.read(data, hub)
    }

    fn handle_event(&mut self, event: Event, hub: &mut dyn Hub) -> Flow {
        match (event, &mut self.state) {
            (Event::Authenticated(login), State::Authenticating(terms)) => {
                login?;
                reply::connected(terms.version, hub);
                self.state = State::Connected(Session::new(terms.clone()));
                self.read(BytesMut::new(), hub)
            }
            (Event::Decided, _) if let Some(raw) = self.postponed.take() => {
                self.handle(&raw, hub).inspect_err(|_| self.note_failure(&raw.head))?;
                self.read(BytesMut::new(), hub)
            }
            (Event::Queue(event), State::Connected(session)) => {
                session.handle_queue_event(event, hub)
            }
            _ => Ok(()),
        }
    }

    fn partial_frame_bytes(&self) -> Option<usize> {
        Some(self.input.len())
    }

    fn keep_alive(&self) -> KeepAlive {
        match &self.state {
            State::Connected(session) => session.terms.keep_alive(),
            _ => KeepAlive { handshaking: true, ..KeepAlive::default() },
        }
    }

    fn send_heartbeat(&mut self, hub: &mut dyn Hub) {
        hub.send(FrameKind::Text, b"\n");
    }

    fn assign(&mut self, _pattern: Pattern, _authority: Authority, _hub: &mut dyn Hub) -> Flow {
        let cause = "a STOMP client must subscribe itself: each MESSAGE names an id that it chose";
        Err(Refusal::Invalid(cause.into()).into())
    }

    fn withdraw(&mut self, key: &str, hub: &mut dyn Hub) -> Flow {
        if let State::Connected(session) = &mut self.state {
            session.end_subscription(key, hub);
        }
        Ok(())
    }

    fn close(&mut self, reason: &CloseReason, hub: &mut dyn Hub) -> u16 {
        if !reason.is_departure() {
            reply::error(reason, self.failed_receipt.as_deref(), self.version(), hub);
        }
        reason.websocket_code()
    }
}
