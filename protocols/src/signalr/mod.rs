//! The hub protocol of ASP.NET Core SignalR, in JSON and MessagePack, over any transport.

mod encoder;
mod handshake;
mod json_format;
mod ledger;
mod methods;
mod msgpack_format;
mod output;
mod replies;
#[cfg(test)]
mod tests;
mod transcode;
mod wire;

use std::{sync::Arc, time::Duration};

use bytes::{Buf, BytesMut};

pub use self::wire::kind;
use self::{
    encoder::Spelling,
    ledger::Ledger,
    methods::Methods,
    output::Output,
    wire::{Format, Incoming, Outgoing},
};
use crate::{
    Authority, CloseReason, Event, Flow, FrameKind, Hub, KeepAlive, Pattern, Protocol, Reassembly,
    Subscription, rpc::CallEvent,
};

/// A parser's error may quote a whole message, and the reason for a close is logged.
const QUOTED_CHARS: usize = 200;

/// What all of a hub's SignalR connections have in common.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Settings {
    /// The longest that the hub sends nothing.
    pub keep_alive: Duration,
    /// The longest that a client which pings may send nothing.
    pub client_timeout: Duration,
    /// How long a stateful connection waits for a new socket.
    pub reconnect_window: Duration,
    /// The most that a connection may hold of unacknowledged messages, and of completions that
    /// wait their turn.
    pub max_buffered_bytes: usize,
}

/// What carries a connection.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Transport {
    WebSocket,
    /// A WebSocket for which negotiation agreed on stateful reconnect.
    StatefulWebSocket,
    ServerSentEvents,
    LongPolling,
}

/// One SignalR connection.
#[derive(Debug)]
pub struct SignalR {
    settings: Arc<Settings>,
    transport: Transport,
    input: Reassembly,
    /// How much of `input` is known not to end a message.
    searched: usize,
    greeted: bool,
    has_pinged: bool,
    /// The message at the start of `input` waits. See [`Hub::must_wait`].
    is_waiting: bool,
    output: Output,
    methods: Methods,
}

impl SignalR {
    pub fn new(settings: Arc<Settings>, transport: Transport) -> Self {
        Self {
            methods: Methods::new(settings.max_buffered_bytes),
            settings,
            transport,
            input: Reassembly::default(),
            searched: 0,
            greeted: false,
            has_pinged: false,
            is_waiting: false,
            output: Output { format: Format::Json, ledger: None },
        }
    }

    fn greet(&mut self, request: &[u8], hub: &mut dyn Hub) -> Flow {
        let agreed = handshake::read(request, self.transport).map_err(CloseReason::Violation)?;
        hub.send(agreed.format.frame_kind(), &handshake::answer(None));
        let limit = self.settings.max_buffered_bytes;
        let ledger = agreed.stateful.then(|| Box::new(Ledger::new(limit)));
        self.output = Output { format: agreed.format, ledger };
        self.greeted = true;
        Ok(())
    }

    fn handle_message(&mut self, body: &[u8], hub: &mut dyn Hub) -> Flow {
        let incoming = self.output.format.read(body).map_err(|cause| {
            CloseReason::violation(format_args!(
                "malformed SignalR message: {cause:.QUOTED_CHARS$}"
            ))
        })?;
        self.is_waiting =
            matches!(&incoming, Incoming::Invocation(call) if methods::must_wait(call, hub));
        if self.is_waiting {
            return Ok(());
        }
        let output = &mut self.output;
        if let Some(ledger) = &mut output.ledger
            && incoming.is_numbered()
            && !ledger.count_arrival(body.len(), hub.now())
        {
            return Ok(());
        }
        match (incoming, &mut output.ledger) {
            (Incoming::Invocation(call), _) => self.methods.invoke(&call, output, hub)?,
            (Incoming::StreamItem { id, item }, _) => {
                self.methods.publish_item(&id, &item, output, hub)?;
            }
            (Incoming::Completion { id, error }, _) => {
                let error = error.map(|error| format!("the client aborted the stream: {error}"));
                self.methods.end_upload(&id, error.as_deref(), output, hub)?;
            }
            (Incoming::Cancel { id }, _) => methods::cancel_stream(&id, output, hub)?,
            (Incoming::Ping, _) => self.has_pinged = true,
            (Incoming::Close, _) => return Err(CloseReason::Goodbye),
            (Incoming::Ack(number), Some(ledger)) => ledger.forget_through(number),
            (Incoming::Sequence(number), Some(ledger)) => ledger.count_from(number)?,
            (Incoming::Ack(_) | Incoming::Sequence(_), None) | (Incoming::Unknown, _) => {}
        }
        Ok(())
    }
}

impl Protocol for SignalR {
    fn receive(&mut self, _kind: FrameKind, data: BytesMut, hub: &mut dyn Hub) -> Flow {
        let mut input = self.input.join(data);
        let limit = hub.max_message_bytes();
        while let Some(found) = self.output.format.find(&input, self.searched, limit)? {
            let body = &input[found.body];
            if self.greeted { self.handle_message(body, hub) } else { self.greet(body, hub) }?;
            if self.is_waiting {
                break;
            }
            input.advance(found.end);
            self.searched = 0;
        }
        self.searched = if self.is_waiting { 0 } else { input.len() };
        self.input.keep(input);
        self.output.send_due_ack(hub);
        Ok(())
    }

    fn handle_event(&mut self, event: Event, hub: &mut dyn Hub) -> Flow {
        match event {
            Event::Delivery { message, form } => match form.encoder::<Spelling>() {
                Some(spelling) if !methods::was_cancelled(spelling, hub) => {
                    self.output.send(&spelling.outgoing(&message), hub)
                }
                _ => Ok(()),
            },
            Event::Decided => {
                self.is_waiting = false;
                self.receive(FrameKind::Binary, BytesMut::new(), hub)
            }
            Event::Call(CallEvent::Finished { call, outcome }) => {
                self.methods.finish_call(call, &outcome, &mut self.output, hub)
            }
            _ => Ok(()),
        }
    }

    fn assign(&mut self, pattern: Pattern, authority: Authority, hub: &mut dyn Hub) -> Flow {
        if !self.greeted {
            return Err(CloseReason::too_early());
        }
        let key = pattern.to_string();
        let subscription = Subscription::new(&key, pattern, self.output.form(None));
        hub.subscribe(Subscription { authority, ..subscription })?;
        Ok(())
    }

    fn withdraw(&mut self, key: &str, hub: &mut dyn Hub) -> Flow {
        methods::withdraw(key, &mut self.output, hub)
    }

    fn partial_frame_bytes(&self) -> Option<usize> {
        Some(if self.output.is_suspended() { 0 } else { self.input.len() })
    }

    fn kept_bytes(&self) -> usize {
        self.output.ledger.as_ref().map_or(0, |ledger| ledger.kept_bytes)
    }

    fn keep_alive(&self) -> KeepAlive {
        if self.output.is_suspended() {
            // Silence is expected, and only the reconnect window limits it.
            return KeepAlive { hear_within: Some(Duration::MAX), ..KeepAlive::default() };
        }
        // With long polling, the polls themselves show that both sides are there.
        let pings = self.greeted && self.transport != Transport::LongPolling;
        KeepAlive {
            handshaking: !self.greeted,
            speak_every: pings.then_some(self.settings.keep_alive),
            hear_within: (pings && self.has_pinged).then_some(self.settings.client_timeout),
            wake_at: self.output.ledger.as_ref().and_then(|ledger| ledger.ack_due_at()),
        }
    }

    fn send_heartbeat(&mut self, hub: &mut dyn Hub) {
        self.output.signal(&Outgoing::Ping, hub);
    }

    fn handle_timeout(&mut self, hub: &mut dyn Hub) -> Flow {
        self.output.send_due_ack(hub);
        Ok(())
    }

    fn close(&mut self, reason: &CloseReason, hub: &mut dyn Hub) -> u16 {
        if !reason.is_departure() {
            let error = &reason.to_string();
            if self.greeted {
                let allow_reconnect = reason.invites_reconnect();
                self.output.signal(&Outgoing::Close { error, allow_reconnect }, hub);
            } else {
                hub.send(FrameKind::Text, &handshake::answer(Some(error)));
            }
        }
        match reason {
            CloseReason::WebSocket(_) => reason.websocket_code(),
            // Clients would report any other code in place of the reason that they were just given.
            _ => 1000,
        }
    }

    fn suspend(&mut self) -> Option<Duration> {
        self.output.ledger.as_mut()?.suspended = true;
        Some(self.settings.reconnect_window)
    }

    fn resume(&mut self, hub: &mut dyn Hub) -> Flow {
        self.input = Reassembly::default();
        self.searched = 0;
        self.output.resend(hub);
        Ok(())
    }
}
