//! Unfinished QoS 1 and 2 exchanges, and the messages that wait to start one.

use std::collections::{BTreeSet, VecDeque};

use super::{
    fault::{Code, Fault},
    packet::Ack,
};
use crate::{CloseReason, Flow, Form, Message, Qos};

/// How many QoS 1 and 2 messages an MQTT 5 client may have unacknowledged.
pub const RECEIVE_MAXIMUM: u16 = 1024;

/// How much may wait for a client to acknowledge earlier messages.
pub const MAX_WAITING_BYTES: usize = 8 << 20;

const PACKET_IDS: usize = u16::MAX as usize;

/// An empty queue keeps this much room, so that steady traffic does not allocate.
const IDLE_CAPACITY: usize = 32;

/// The QoS 2 messages that were published, and whose PUBREL has not come.
#[derive(Default)]
pub struct Inbound(BTreeSet<u16>);

/// The exchanges that the hub has started.
///
/// Packet identifiers are given out in turn, so they are positions in a queue: no search is
/// needed, and the order of sending is kept.
#[derive(Default)]
pub struct Outbound {
    /// What each exchange expects next, from the oldest unfinished one on.
    expected: VecDeque<Option<Ack>>,
    /// One less than the packet identifier of the first in `expected`.
    first: u16,
    unfinished: u16,
    waiting: VecDeque<(Message, Form)>,
    waiting_bytes: usize,
}

impl Inbound {
    pub fn contains(&self, packet_id: u16) -> bool {
        self.0.contains(&packet_id)
    }

    /// Checks that one more message is within [`RECEIVE_MAXIMUM`].
    pub fn check_room(&self) -> Result<(), Fault> {
        if self.0.len() < RECEIVE_MAXIMUM.into() {
            return Ok(());
        }
        let cause = format!("more than {RECEIVE_MAXIMUM} messages are unacknowledged");
        Err(Fault::new(Code::ReceiveMaximumExceeded, cause))
    }

    pub fn hold(&mut self, packet_id: u16) {
        self.0.insert(packet_id);
    }

    /// Returns whether the identifier was held.
    pub fn release(&mut self, packet_id: u16) -> bool {
        self.0.remove(&packet_id)
    }
}

impl Outbound {
    pub fn has_slot(&self, receive_maximum: u16) -> bool {
        self.unfinished < receive_maximum && self.expected.len() < PACKET_IDS
    }

    pub fn next_packet_id(&self) -> u16 {
        ((usize::from(self.first) + self.expected.len()) % PACKET_IDS + 1) as u16
    }

    /// Takes the free slot of [`Self::next_packet_id`].
    pub fn start(&mut self, qos: Qos) {
        let answer = if qos == Qos::ExactlyOnce { Ack::Received } else { Ack::Acknowledged };
        self.expected.push_back(Some(answer));
        self.unfinished += 1;
    }

    /// Takes the client's next step in an exchange. Returns whether there is such an exchange.
    pub fn advance(&mut self, packet_id: u16, step: Ack, failed: bool) -> Result<bool, Fault> {
        let index =
            (usize::from(packet_id) + PACKET_IDS - 1 - usize::from(self.first)) % PACKET_IDS;
        let Some(slot) = self.expected.get_mut(index) else { return Ok(false) };
        match (*slot, step) {
            (None, _) => return Ok(false),
            (Some(Ack::Received | Ack::Completed), Ack::Received) if !failed => {
                *slot = Some(Ack::Completed);
            }
            (Some(expected), _) if expected == step => {
                *slot = None;
                self.finish_one();
            }
            _ => {
                let cause = format!("packet {packet_id} got the wrong kind of acknowledgement");
                return Err(Fault::protocol(cause));
            }
        }
        Ok(true)
    }

    /// Keeps a message until there is a slot for it. One of any size may wait alone.
    pub fn wait(&mut self, message: &Message, form: Form) -> Flow {
        self.waiting_bytes += message.size();
        if self.waiting_bytes > MAX_WAITING_BYTES && !self.waiting.is_empty() {
            return Err(CloseReason::SlowConsumer { limit: MAX_WAITING_BYTES });
        }
        self.waiting.push_back((message.detached(), form));
        Ok(())
    }

    /// The message that has waited longest, if there is a slot for it.
    pub fn next_ready(&mut self, receive_maximum: u16) -> Option<(Message, Form)> {
        if !self.has_slot(receive_maximum) {
            return None;
        }
        let (message, form) = self.waiting.pop_front()?;
        self.waiting_bytes -= message.size();
        if self.waiting.is_empty() {
            self.waiting = VecDeque::new();
        }
        Some((message, form))
    }

    fn finish_one(&mut self) {
        self.unfinished -= 1;
        while self.expected.pop_front_if(|slot| slot.is_none()).is_some() {
            self.first = (self.first + 1) % u16::MAX;
        }
        if self.expected.is_empty() {
            self.expected.shrink_to(IDLE_CAPACITY);
        }
    }
}
