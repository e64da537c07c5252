//! What a connected client does: publish, subscribe, acknowledge and leave.

use rmqtt_codec::v5::{QoS, RetainHandling};

use super::{
    alias::{self, Alias},
    connect::{Connect, Will},
    delivery::{Delivery, Options, Outgoing},
    fault::{Code, Fault},
    in_flight::{Inbound, Outbound},
    packet::{Ack, Filter, Packet, Subscribe},
    peer::{Peer, Version},
    publish::{Publish, start_expiry},
    wire,
};
use crate::{
    Channel, CloseReason, Flow, Form, FrameKind, Hub, Message, Pattern, Qos, Refusal, Retained,
    Subscription,
};

const SHARED_PREFIX: &str = "$share/";

/// An accepted client's state. It ends with the connection.
pub struct Session {
    pub peer: Peer,
    will: Option<Box<Will>>,
    last_published: Option<Channel>,
    incoming_aliases: alias::Incoming,
    outgoing_aliases: alias::Outgoing,
    inbound: Inbound,
    outbound: Outbound,
}

impl Session {
    pub fn start(connect: Connect, hub: &mut dyn Hub) -> Result<Self, Fault> {
        // Refused now, while the client can still hear of it.
        if let Some(will) = &connect.will {
            hub.may_publish(&will.message)?;
        }
        connect.peer.welcome(connect.has_client_id, hub)?;
        Ok(Self {
            peer: connect.peer,
            will: connect.will,
            last_published: None,
            incoming_aliases: Default::default(),
            outgoing_aliases: Default::default(),
            inbound: Default::default(),
            outbound: Default::default(),
        })
    }

    pub fn handle(&mut self, packet: Packet, hub: &mut dyn Hub) -> Result<(), Fault> {
        match packet {
            Packet::Publish(publish) => self.handle_publish(publish, hub),
            Packet::Ack { kind, packet_id, failed } => {
                self.handle_ack(kind, packet_id, failed, hub)
            }
            Packet::Subscribe(request) => self.handle_subscribe(&request, hub),
            Packet::Unsubscribe { packet_id, filters } => {
                let existed: Vec<_> =
                    filters.iter().map(|filter| hub.unsubscribe(filter)).collect();
                self.peer.unsubscribed(packet_id, &existed, hub)
            }
            Packet::Ping => {
                hub.send(FrameKind::Binary, &[wire::PINGRESP, 0]);
                Ok(())
            }
            Packet::Disconnect { is_normal, wants_lasting_session } => {
                if wants_lasting_session && !self.peer.wants_lasting_session {
                    return Err(Fault::protocol("DISCONNECT raises a session expiry of 0"));
                }
                self.will.take_if(|_| is_normal);
                Err(CloseReason::Goodbye.into())
            }
        }
    }

    /// Sends a message whose bytes are this connection's own, or keeps it until there is a slot.
    pub fn deliver(&mut self, message: &Message, form: Form, hub: &mut dyn Hub) -> Flow {
        let Some(packet) = prepare(message, &form, hub) else { return Ok(()) };
        if packet.qos != Qos::AtMostOnce && !self.outbound.has_slot(self.peer.receive_maximum) {
            return self.outbound.wait(message, form);
        }
        self.send(packet, &message.channel, hub);
        Ok(())
    }

    pub fn end(&mut self, code: Code, reason: &CloseReason, hub: &mut dyn Hub) {
        self.peer.disconnect(code, reason, hub);
        if let Some(will) = self.will.take() {
            // Nobody is left to tell of a refusal.
            let _ = hub.publish(will.into_message(hub.unix_millis()));
        }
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
            if kind == Ack::Received {
                self.inbound.hold(packet_id);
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

    fn handle_ack(
        &mut self,
        kind: Ack,
        packet_id: u16,
        failed: bool,
        hub: &mut dyn Hub,
    ) -> Result<(), Fault> {
        let unless = |is_known: bool| (!is_known).then_some(Code::PacketIdNotFound);
        if kind == Ack::Released {
            let was_held = self.inbound.release(packet_id);
            self.peer.ack(Ack::Completed, packet_id, unless(was_held), hub);
            return Ok(());
        }
        let is_known = self.outbound.advance(packet_id, kind, failed)?;
        if kind == Ack::Received && !failed {
            self.peer.ack(Ack::Released, packet_id, unless(is_known), hub);
        }
        while let Some((message, form)) = self.outbound.next_ready(self.peer.receive_maximum) {
            if !message.is_expired(hub.unix_millis()) {
                self.deliver(&message, form, hub)?;
            }
        }
        Ok(())
    }

    fn handle_subscribe(&self, request: &Subscribe, hub: &mut dyn Hub) -> Result<(), Fault> {
        let filters = &request.filters;
        if filters.iter().any(|(text, wish)| wish.no_local && text.starts_with(SHARED_PREFIX)) {
            return Err(Fault::protocol("a shared subscription cannot be No Local"));
        }
        let mut first_fault = None;
        let outcomes = filters.iter().map(|filter| {
            self.subscribe(filter, request, hub).map_err(|fault| {
                let code = fault.code;
                first_fault.get_or_insert(fault);
                code
            })
        });
        let outcomes: Vec<_> = outcomes.collect();
        self.peer.subscribed(request.packet_id, &outcomes, first_fault.as_ref(), hub)
    }

    fn subscribe(
        &self,
        (filter, wish): &Filter,
        request: &Subscribe,
        hub: &mut dyn Hub,
    ) -> Result<QoS, Fault> {
        if filter.starts_with(SHARED_PREFIX) {
            let cause = "shared subscriptions are not supported";
            return Err(Fault::new(Code::NoSharedSubscriptions, cause));
        }
        let pattern = Pattern::from_topic_filter(filter);
        let pattern = pattern.map_err(|error| Fault::new(Code::BadFilter, error))?;
        let options = Options {
            id: request.id,
            qos: wire::qos(wish.qos.value())?,
            no_local: wish.no_local,
            retain_as_published: wish.retain_as_published,
            starts_with_wildcard: filter.starts_with(['+', '#']),
        };
        let retained = match wish.retain_handling {
            RetainHandling::AtSubscribe => Retained::Always,
            RetainHandling::AtSubscribeNew => Retained::IfNew,
            RetainHandling::NoAtSubscribe => Retained::Never,
        };
        let form = Form::new(Delivery::new(&self.peer, options));
        let since = request.since.as_deref().map(str::parse).transpose()?;
        hub.subscribe(Subscription {
            retained,
            since,
            ..Subscription::new(filter, pattern, form)
        })?;
        Ok(wish.qos)
    }

    /// A packet that is too large for the client counts as delivered, and takes no slot or alias.
    fn send(&mut self, mut packet: Outgoing<'_>, channel: &Channel, hub: &mut dyn Hub) {
        packet.packet_id = self.outbound.next_packet_id();
        packet.alias = self.outgoing_aliases.propose(channel, self.peer.alias_maximum);
        let mut out = Vec::new();
        // An alias takes three bytes, which may be what does not fit.
        if !(packet.write(&mut out) || packet.alias.take().is_some() && packet.write(&mut out)) {
            return;
        }
        if let Some(Alias::New(alias)) = packet.alias {
            self.outgoing_aliases.bind(channel, alias);
        }
        if packet.qos != Qos::AtMostOnce {
            self.outbound.start(packet.qos);
        }
        hub.send(FrameKind::Binary, &out);
    }
}

fn prepare<'a>(message: &'a Message, form: &'a Form, hub: &dyn Hub) -> Option<Outgoing<'a>> {
    let is_own = message.origin == Some(hub.connection());
    let mut packet = form.encoder::<Delivery>()?.prepare(message, is_own)?;
    if let Some(expires_at) = message.extras().expires_at {
        // A live message has not waited, so it goes out even with an expiry of 0.
        let millis_left = expires_at.saturating_sub(hub.unix_millis());
        if millis_left == 0 && message.replayed {
            return None;
        }
        packet.seconds_left = Some(millis_left.div_ceil(1000).try_into().unwrap_or(u32::MAX));
    }
    Some(packet)
}
