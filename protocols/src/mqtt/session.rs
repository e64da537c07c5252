//! What a connected client does: publish, subscribe, acknowledge and leave.

use super::{
    alias,
    connect::{Connect, Will},
    fault::{Code, Fault},
    in_flight::Inbound,
    packet::{Ack, Packet, Subscribe},
    peer::{Peer, Version},
    publish::{Publish, start_expiry},
    sending::Sender,
    subscribing, wire,
};
use crate::{
    Channel, CloseReason, Credentials, Flow, Form, FrameKind, Hub, Message, Qos, Refusal,
    queues::{DelayedWill, Exchange, ExchangeId, Opened, QueueEvent},
};

/// An accepted client's state.
pub struct Session {
    pub peer: Peer,
    /// A fresh token is being checked.
    is_authenticating: bool,
    /// See [`Hub::must_wait`].
    postponed: Option<Box<Subscribe>>,
    /// A queue has overflowed. The client is told once it has acknowledged what it has.
    overflow: Option<Overflow>,
    will: Option<Box<Will>>,
    last_published: Option<Channel>,
    incoming_aliases: alias::Incoming,
    inbound: Inbound,
    sender: Sender,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Overflow {
    OfGroup,
    OfSession,
}

impl Session {
    /// Sends CONNACK, and then what a resumed session has left unfinished.
    pub fn start(connect: Connect, opened: Opened, hub: &mut dyn Hub) -> Result<Self, Fault> {
        let Opened { expiry_seconds, resumed } = opened;
        let is_lasting = expiry_seconds > 0 || resumed.is_some();
        let mut session = Self {
            peer: Peer { expiry_seconds, is_lasting, ..connect.peer },
            is_authenticating: false,
            postponed: None,
            overflow: None,
            will: None,
            last_published: None,
            incoming_aliases: Default::default(),
            inbound: Default::default(),
            sender: Default::default(),
        };
        let (peer, mut lost) = (&session.peer, None);
        for (filter, tag) in hub.kept_subscriptions()? {
            match subscribing::renew(&filter, tag, peer, hub).map_err(|fault| (fault.code, fault)) {
                Ok(()) => {}
                // The same may work later, and the session should then be whole.
                Err((Code::Unavailable | Code::QuotaExceeded, fault)) => return Err(fault),
                Err((_, fault)) => {
                    subscribing::unsubscribe(&filter, hub);
                    lost.get_or_insert(fault.reason);
                }
            }
        }
        peer.welcome(&connect, resumed.is_some(), lost.as_ref(), hub)?;
        session.will = connect.will;
        for (id, exchange) in resumed.into_iter().flatten() {
            match id {
                ExchangeId::Incoming(packet_id) => session.inbound.hold(packet_id as u16),
                ExchangeId::Outgoing(number) => session.sender.restore(number, exchange, peer, hub),
            }
        }
        session.sender.fill_slots(peer, hub)?;
        Ok(session)
    }

    pub fn handle(&mut self, packet: Packet, hub: &mut dyn Hub) -> Result<(), Fault> {
        match packet {
            Packet::Publish(publish) => self.handle_publish(publish, hub),
            Packet::Ack { kind: Ack::Released, packet_id, .. } => {
                let was_held = self.inbound.release(packet_id);
                if was_held {
                    hub.save_exchange(ExchangeId::Incoming(packet_id.into()), None);
                }
                let failure = (!was_held).then_some(Code::PacketIdNotFound);
                self.peer.ack(Ack::Completed, packet_id, failure, hub);
                Ok(())
            }
            Packet::Ack { kind, packet_id, failed } => {
                self.sender.handle_ack(kind, packet_id, failed, &self.peer, hub)?;
                Ok(self.tell_of_overflow()?)
            }
            Packet::Subscribe(request) => self.subscribe(request, hub),
            Packet::Unsubscribe { packet_id, filters } => {
                let existed: Vec<_> =
                    filters.iter().map(|filter| subscribing::unsubscribe(filter, hub)).collect();
                self.peer.unsubscribed(packet_id, &existed, hub)
            }
            Packet::Ping => {
                hub.send(FrameKind::Binary, &[wire::PINGRESP, 0]);
                Ok(())
            }
            Packet::Reauthenticate { token } => {
                if !self.peer.has_authentication_method {
                    return Err(Fault::protocol(
                        "AUTH without an authentication method in CONNECT",
                    ));
                }
                self.is_authenticating = true;
                hub.authenticate(Credentials { user: None, password: Some(token) });
                Ok(())
            }
            Packet::Disconnect { is_normal, expiry_seconds } => {
                if expiry_seconds > Some(0) && self.peer.expiry_seconds == 0 {
                    return Err(Fault::protocol("DISCONNECT raises a session expiry of 0"));
                }
                self.peer.expiry_seconds = expiry_seconds.unwrap_or(self.peer.expiry_seconds);
                self.will.take_if(|_| is_normal);
                Err(CloseReason::Goodbye.into())
            }
        }
    }

    /// Whether further input must wait.
    pub fn is_waiting(&self) -> bool {
        self.is_authenticating || self.postponed.is_some()
    }

    pub fn finish_subscribing(&mut self, hub: &mut dyn Hub) -> Result<(), Fault> {
        self.postponed.take().map_or(Ok(()), |request| self.subscribe(*request, hub))
    }

    /// The fresh token has been checked. Its grant must allow all that the old one did.
    pub fn finish_authentication(
        &mut self,
        login: Result<(), Refusal>,
        hub: &mut dyn Hub,
    ) -> Result<(), Fault> {
        // DISCONNECT has no code for wrong credentials.
        login.map_err(|refusal| Fault { code: Code::NotAuthorized, reason: refusal.into() })?;
        for (filter, tag) in hub.kept_subscriptions()? {
            subscribing::renew(&filter, tag, &self.peer, hub)?;
        }
        self.is_authenticating = false;
        self.peer.authenticated(hub)
    }

    pub fn deliver(&mut self, message: &Message, form: Form, hub: &mut dyn Hub) {
        self.sender.deliver(message, form, &self.peer, hub);
    }

    pub fn handle_queue_event(&mut self, event: QueueEvent, hub: &mut dyn Hub) -> Flow {
        match event {
            QueueEvent::Ready => self.sender.take_queued(&self.peer, hub),
            QueueEvent::SessionFree => {}
            QueueEvent::Overflowed { is_session } => {
                let overflow = if is_session { Overflow::OfSession } else { Overflow::OfGroup };
                self.overflow = self.overflow.max(Some(overflow));
            }
        }
        self.tell_of_overflow()
    }

    pub fn end(&mut self, code: Code, reason: &CloseReason, hub: &mut dyn Hub) {
        self.peer.disconnect(code, reason, hub);
        let (expiry_seconds, mut delayed) = (self.peer.expiry_seconds, None);
        if let Some(will) = self.will.take() {
            let delay_seconds = will.delay_seconds.min(expiry_seconds);
            let message = will.into_message(hub.unix_millis() + 1000 * u64::from(delay_seconds));
            // Nobody is left to tell of a refusal.
            if delay_seconds == 0 {
                _ = hub.publish(message);
            } else if may_leave(&message, hub).is_ok() {
                delayed = Some(DelayedWill { message, delay_seconds });
            }
        }
        if self.peer.is_lasting {
            hub.close_session(expiry_seconds, delayed);
        }
    }

    fn subscribe(&mut self, request: Subscribe, hub: &mut dyn Hub) -> Result<(), Fault> {
        if subscribing::must_wait(request.filters.iter().map(|(filter, _)| &**filter), hub) {
            self.postponed = Some(Box::new(request));
            return Ok(());
        }
        subscribing::handle_subscribe(&request, &self.peer, hub)
    }

    /// Ending the session is the one way to tell a client of any version that it has a gap.
    fn tell_of_overflow(&mut self) -> Flow {
        let cause = match self.overflow.filter(|_| self.sender.is_idle()) {
            None => return Ok(()),
            Some(Overflow::OfGroup) => {
                "a group has missed messages: it was full, or they grew too old"
            }
            Some(Overflow::OfSession) => {
                self.peer.expiry_seconds = 0;
                "the session has missed messages, so it ends: it was full, or they grew too old"
            }
        };
        Err(Refusal::OverLimit(cause.into()).into())
    }

    fn handle_publish(&mut self, publish: Publish, hub: &mut dyn Hub) -> Result<(), Fault> {
        let packet_id = publish.packet_id;
        let is_v5 = self.peer.version == Version::V5;
        let answer = match publish.qos {
            Qos::AtMostOnce => None,
            Qos::AtLeastOnce => Some(Ack::Acknowledged),
            Qos::ExactlyOnce => Some(Ack::Received),
        };
        let is_repeat = answer == Some(Ack::Received) && self.inbound.contains(packet_id);
        if is_v5 && answer.is_some() && !is_repeat {
            self.inbound.check_room()?;
        }
        let outcome = self.read_message(publish, hub).and_then(|message| {
            if is_repeat { Ok(()) } else { hub.publish(message).map_err(Fault::from) }
        });
        if let Err(fault) = outcome {
            let is_refusal = matches!(fault.reason, CloseReason::Refused(_));
            let is_about_message = matches!(fault.code, Code::BadTopic | Code::BadPayloadFormat);
            match (answer, &fault.reason) {
                (Some(kind), _) if is_v5 && (is_refusal || is_about_message) => {
                    return self.peer.reject(kind, packet_id, &fault, hub);
                }
                // MQTT 3 cannot say no, and a client that is closed sends the message again. That
                // is right if it may pass later, and would go on for ever if it may not.
                (
                    Some(_),
                    CloseReason::Refused(Refusal::Unavailable(_) | Refusal::OverLimit(_)),
                ) => {
                    return Err(fault);
                }
                _ if is_refusal => {}
                _ => return Err(fault),
            }
        }
        if let Some(kind) = answer {
            if kind == Ack::Received && !is_repeat {
                self.inbound.hold(packet_id);
                hub.save_exchange(ExchangeId::Incoming(packet_id.into()), Some(&Exchange::Arrived));
            }
            self.peer.ack(kind, packet_id, None, hub);
        }
        Ok(())
    }

    fn read_message(&mut self, publish: Publish, hub: &dyn Hub) -> Result<Message, Fault> {
        let named = publish.channel(&mut self.last_published);
        if let (Err(_), Some(alias)) = (&named, publish.alias) {
            self.incoming_aliases.unbind(alias);
        }
        let channel = self.incoming_aliases.resolve(named?, publish.alias)?;
        let expiry_seconds = publish.properties.expiry_seconds;
        let mut message = publish.into_message(channel)?;
        if let Some(seconds) = expiry_seconds {
            start_expiry(&mut message, seconds, hub.unix_millis());
        }
        Ok(message)
    }
}

/// Whether the client may have this will. Whether there is room for it counts only when it is due.
pub fn may_leave(will: &Message, hub: &dyn Hub) -> Result<(), Refusal> {
    match hub.may_publish(will) {
        Err(Refusal::OverLimit(_) | Refusal::Unavailable(_)) => Ok(()),
        outcome => outcome,
    }
}
