//! Sends a client the messages that are its own to spell, and sees their exchanges through.

use super::{
    alias::{self, Alias},
    delivery::{Delivery, Options, Outgoing},
    fault::{Code, Fault},
    in_flight::{Outbound, Progress, first_answer, packet_id},
    packet::Ack,
    peer::Peer,
};
use crate::{
    Form, FrameKind, Hub, Message, Qos,
    queues::{Exchange, ExchangeId, Lease, Outcome, Queued},
};

#[derive(Default)]
pub struct Sender {
    aliases: alias::Outgoing,
    outbound: Outbound,
}

impl Sender {
    pub fn is_idle(&self) -> bool {
        self.outbound.is_idle()
    }

    /// Takes up an exchange of a resumed session. [`Self::fill_slots`] sends its message again.
    pub fn restore(&mut self, number: u64, exchange: Exchange, peer: &Peer, hub: &mut dyn Hub) {
        if exchange == Exchange::Arrived {
            peer.ack(Ack::Released, packet_id(number), None, hub);
        }
        self.outbound.restore(number, exchange);
    }

    /// Sends a subscription's message, or keeps it until there is a slot.
    pub fn deliver(&mut self, message: &Message, form: Form, peer: &Peer, hub: &mut dyn Hub) {
        let is_own = message.origin == Some(hub.connection());
        let packet = form.encoder::<Delivery>().and_then(|it| it.prepare_heard(message, is_own));
        let is_stale = message.replayed && message.is_expired(hub.unix_millis());
        let Some(packet) = packet.filter(|_| !is_stale) else { return };
        if packet.qos != Qos::AtMostOnce && self.outbound.free_slots(peer.receive_maximum) == 0 {
            self.outbound.wait(message, form);
            hub.hold_deliveries(self.outbound.is_crowded());
        } else {
            self.start(packet, None, peer, hub);
        }
    }

    /// Sends as much from the session's queue and its groups' as there are slots for.
    pub fn take_queued(&mut self, peer: &Peer, hub: &mut dyn Hub) {
        let slots = self.outbound.free_slots(peer.receive_maximum);
        for Queued { message, lease, tags, .. } in hub.take_queued(slots) {
            let delivery = Delivery::of_tags(peer, &tags);
            let packet = delivery.prepare(&message, false);
            // Until it is acknowledged, a group's QoS 1 message can still go to another member.
            // One of QoS 2 must not (MQTT 5, section 4.8.2), so it becomes the session's.
            let stays_in_group = tags.iter().any(|tag| Options::from_tag(*tag).is_shared)
                && packet.as_ref().is_some_and(|packet| packet.qos == Qos::AtLeastOnce);
            let held = stays_in_group.then_some(lease);
            let is_sent = packet.is_some_and(|packet| self.start(packet, held, peer, hub));
            if !(is_sent && stays_in_group) {
                hub.settle(lease, Outcome::Done);
            }
        }
        if self.outbound.free_slots(peer.receive_maximum) > 0 {
            hub.poll_queues();
        }
    }

    /// PUBACK, PUBREC or PUBCOMP.
    pub fn handle_ack(
        &mut self,
        kind: Ack,
        packet_id: u16,
        failed: bool,
        peer: &Peer,
        hub: &mut dyn Hub,
    ) -> Result<(), Fault> {
        self.advance(kind, packet_id, failed, peer, hub)?;
        self.fill_slots(peer, hub)
    }

    /// Gives free slots to what must be sent again, then to what waits, then to the queues.
    pub fn fill_slots(&mut self, peer: &Peer, hub: &mut dyn Hub) -> Result<(), Fault> {
        while let Some((number, (message, tags))) = self.outbound.next_resend(peer.receive_maximum)
        {
            let delivery = Delivery::of_tags(peer, &tags);
            // The client may have come back with a narrower grant, or a smaller limit.
            let packet = hub.may_hear(&message.channel).then(|| delivery.prepare_again(&message));
            match packet.and_then(|packet| self.encode(packet, number, peer, hub)) {
                Some(bytes) => hub.send(FrameKind::Binary, &bytes),
                // It counts as delivered. At QoS 2 the client may hold its identifier, and gets PUBREL.
                None => {
                    self.advance(first_answer(message.qos), packet_id(number), false, peer, hub)?
                }
            }
        }
        while let Some((message, form)) = self.outbound.next_ready(peer.receive_maximum) {
            if !message.is_expired(hub.unix_millis()) {
                self.deliver(&message, form, peer, hub);
            }
        }
        hub.hold_deliveries(self.outbound.is_crowded());
        if self.outbound.free_slots(peer.receive_maximum) > 0 {
            hub.poll_queues();
        }
        Ok(())
    }

    fn advance(
        &mut self,
        kind: Ack,
        packet_id: u16,
        failed: bool,
        peer: &Peer,
        hub: &mut dyn Hub,
    ) -> Result<(), Fault> {
        match self.outbound.advance(packet_id, kind, failed)? {
            Progress::Unknown if kind == Ack::Received && !failed => {
                peer.ack(Ack::Released, packet_id, Some(Code::PacketIdNotFound), hub);
            }
            Progress::Unknown => {}
            Progress::Arrived(number) => {
                hub.save_exchange(ExchangeId::Outgoing(number), Some(&Exchange::Arrived));
                peer.ack(Ack::Released, packet_id, None, hub);
            }
            Progress::Finished(_, Some(lease)) => hub.settle(lease, Outcome::Done),
            Progress::Finished(number, None) => {
                hub.save_exchange(ExchangeId::Outgoing(number), None)
            }
        }
        Ok(())
    }

    /// Sends a packet for the first time. One that is too large for the client counts as
    /// delivered, and takes no slot. Returns whether it was sent.
    fn start(
        &mut self,
        packet: Outgoing<'_>,
        lease: Option<Lease>,
        peer: &Peer,
        hub: &mut dyn Hub,
    ) -> bool {
        let (qos, number) = (packet.qos, self.outbound.next_number());
        let is_stored = peer.is_lasting && qos != Qos::AtMostOnce && lease.is_none();
        let stored = is_stored.then(|| (packet.to_exchange(), packet.message.size()));
        let Some(bytes) = self.encode(packet, number, peer, hub) else { return false };
        if qos != Qos::AtMostOnce {
            self.outbound.start(qos, stored.as_ref().map_or(0, |(_, size)| *size), lease);
        }
        if let Some((exchange, _)) = &stored {
            hub.save_exchange(ExchangeId::Outgoing(number), Some(exchange));
        }
        // After a crash, a QoS 2 message under a new identifier would be taken for a new one.
        if is_stored && qos == Qos::ExactlyOnce {
            hub.acknowledge(FrameKind::Binary, &bytes);
        } else {
            hub.send(FrameKind::Binary, &bytes);
        }
        true
    }

    /// The packet's bytes, which must then be sent, unless it is larger than the client takes.
    fn encode(
        &mut self,
        mut packet: Outgoing<'_>,
        number: u64,
        peer: &Peer,
        hub: &dyn Hub,
    ) -> Option<Vec<u8>> {
        let message = packet.message;
        packet.packet_id = packet_id(number);
        packet.alias = self.aliases.propose(&message.channel, peer.alias_maximum);
        // A live message has not waited, so it goes out even with an expiry of 0.
        packet.seconds_left = message.extras().expires_at.map(|expires_at| {
            let millis_left = expires_at.saturating_sub(hub.unix_millis());
            millis_left.div_ceil(1000).try_into().unwrap_or(u32::MAX)
        });
        let mut out = Vec::new();
        // An alias takes three bytes, which may be what does not fit.
        if !(packet.write(&mut out) || packet.alias.take().is_some() && packet.write(&mut out)) {
            return None;
        }
        if let Some(Alias::New(alias)) = packet.alias {
            self.aliases.bind(&message.channel, alias);
        }
        Some(out)
    }
}
