//! A connection's share of the hub: its seat among the connections, and its rate of publishing.

use std::{cell::Cell, mem};

use wirehub_protocols::{Qos, Refusal};

use super::{Arrival, Client};
use crate::{
    access::Identity,
    admission::{Pace, Seat, Waiting, too_many_publications},
    core::Core,
    telemetry::ProtocolName,
};

pub struct Allowance {
    place: Place,
    pace: Pace,
    /// The protocol has been told that it may publish, and a transaction must not stop halfway.
    has_promised: Cell<bool>,
}

enum Place {
    Seated(Seat),
    /// It is here only to be told so, and meanwhile counts as a socket in its handshake.
    Refused(Box<(Refusal, Option<Waiting>)>),
    Left,
}

impl Allowance {
    pub fn new(core: &Core, arrival: &Arrival) -> Self {
        let (address, limits) = (arrival.peer.ip(), core.limits());
        let place = match core.admission.seat(address, arrival.identity.as_deref(), &limits) {
            Ok(seat) => Place::Seated(seat),
            Err(refusal) => {
                let waiting = core.admission.wait(address, &limits).ok().flatten();
                Place::Refused(Box::new((refusal, waiting)))
            }
        };
        Self { place, pace: Pace::default(), has_promised: Cell::new(false) }
    }

    fn check_seat(&self) -> Result<(), Refusal> {
        match &self.place {
            Place::Refused(refused) => Err(refused.0.clone()),
            Place::Seated(_) | Place::Left => Ok(()),
        }
    }

    pub fn end_promises(&mut self) {
        self.has_promised.set(false);
    }
}

impl Client {
    /// Refuses a connection that has no seat, once its client would understand. MQTT and STOMP say so in
    /// answer to the login, and SignalR's client throws if it is closed before it has spoken.
    pub fn check_arrival(&self, has_spoken: bool) -> Result<(), Refusal> {
        match self.arrival.protocol {
            ProtocolName::Mqtt | ProtocolName::Stomp => Ok(()),
            ProtocolName::SignalR if !has_spoken => Ok(()),
            _ => self.allowance.check_seat(),
        }
    }

    pub(super) fn reseat(&mut self, who: &Identity) -> Result<(), Refusal> {
        self.allowance.check_seat()?;
        let Place::Seated(seat) = &mut self.allowance.place else { return Ok(()) };
        self.core.admission.reseat(seat, who, &self.core.limits())
    }

    pub fn leave_seat(&mut self) {
        if let Place::Seated(seat) = mem::replace(&mut self.allowance.place, Place::Left) {
            self.core.admission.leave(seat);
        }
    }

    /// What follows in the same batch is not refused for its rate, but paid for by later messages.
    pub(super) fn promise_publication(&self) -> Result<(), Refusal> {
        match self.core.admission.publishes_per_second() {
            Some(rate) if !self.allowance.pace.has_room(rate) => Err(too_many_publications(rate)),
            _ => {
                self.allowance.has_promised.set(true);
                Ok(())
            }
        }
    }

    pub(super) fn count_publications(&mut self, count: usize, qos: Qos) -> Result<(), Refusal> {
        let Some(rate) = self.core.admission.publishes_per_second() else { return Ok(()) };
        let Allowance { place, pace, has_promised } = &mut self.allowance;
        // What is published after leaving is a will.
        if pace.has_room(rate) || has_promised.get() || matches!(place, Place::Left) {
            pace.spend(count, rate);
            return Ok(());
        }
        let refusal = too_many_publications(rate);
        self.core.metrics.note_refusal(self.identity()?, &refusal);
        if self.arrival.protocol == ProtocolName::Mqtt && qos == Qos::AtMostOnce {
            // It has no answer that could carry a refusal.
            self.outbox.close(refusal.clone().into());
        }
        Err(refusal)
    }
}
