//! Unfinished QoS 1 and 2 exchanges, and the messages that wait to start one.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::{
    fault::{Code, Fault},
    packet::Ack,
};
use crate::{
    Form, Message, Qos,
    queues::{Exchange, Lease, Tag},
};

/// How many QoS 1 and 2 messages an MQTT 5 client may have unacknowledged.
pub const RECEIVE_MAXIMUM: u16 = 1024;

/// With this much waiting for a client's acknowledgements, the rest stays in its outbox, whose
/// limit then applies.
const CROWDED_BYTES: usize = 1 << 20;
/// How much a lasting session has in flight, all of which is read back when it resumes.
const MAX_STORED_BYTES: u64 = 4 << 20;

const PACKET_IDS: u64 = u16::MAX as u64;

/// An empty queue keeps this much room, so that steady traffic does not allocate.
const IDLE_CAPACITY: usize = 8;

/// The QoS 2 messages that were published, and whose PUBREL has not come.
#[derive(Default)]
pub struct Inbound(BTreeSet<u16>);

/// The exchanges that the hub has started.
///
/// They are numbered in turn, and a packet identifier is its number wrapped around. So identifiers
/// are positions in a queue: no search is needed, and the order of sending is kept.
#[derive(Default)]
pub struct Outbound {
    /// From the oldest unfinished exchange on.
    slots: VecDeque<Slot>,
    /// The number of the first in `slots`.
    first: u64,
    unfinished: u16,
    stored_bytes: u64,
    rare: Option<Box<Rare>>,
}

#[derive(Default)]
struct Slot {
    expected: Option<Ack>,
    stored_bytes: u32,
}

/// What most connections never need.
#[derive(Default)]
struct Rare {
    waiting: VecDeque<(Message, Form)>,
    waiting_bytes: usize,
    /// Of a resumed session: unfinished, and not yet sent on this connection.
    resends: BTreeMap<u64, (Message, Vec<Tag>)>,
    /// To be settled when their exchanges finish.
    leases: BTreeMap<u64, Lease>,
}

/// What an acknowledgement has done to an exchange.
pub enum Progress {
    Unknown,
    Arrived(u64),
    Finished(u64, Option<Lease>),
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

pub fn first_answer(qos: Qos) -> Ack {
    if qos == Qos::ExactlyOnce { Ack::Received } else { Ack::Acknowledged }
}

pub fn packet_id(number: u64) -> u16 {
    (number % PACKET_IDS + 1) as u16
}

impl Outbound {
    /// How many exchanges may start now.
    pub fn free_slots(&self, receive_maximum: u16) -> usize {
        let has_resends = self.rare.as_ref().is_some_and(|rare| !rare.resends.is_empty());
        if has_resends || self.stored_bytes >= MAX_STORED_BYTES {
            return 0;
        }
        let free_ids = (PACKET_IDS as usize).saturating_sub(self.slots.len());
        usize::from(receive_maximum.saturating_sub(self.unfinished)).min(free_ids)
    }

    pub fn is_idle(&self) -> bool {
        self.unfinished == 0
    }

    pub fn next_number(&self) -> u64 {
        self.first + self.slots.len() as u64
    }

    /// Takes the free slot of [`Self::next_number`].
    pub fn start(&mut self, qos: Qos, stored_bytes: usize, lease: Option<Lease>) {
        if let Some(lease) = lease {
            let number = self.next_number();
            self.rare.get_or_insert_default().leases.insert(number, lease);
        }
        self.occupy(first_answer(qos), stored_bytes);
    }

    /// Takes up a resumed session's exchange. They come in order.
    pub fn restore(&mut self, number: u64, exchange: Exchange) {
        if self.slots.is_empty() {
            self.first = number;
        }
        self.slots.resize_with((number - self.first).min(PACKET_IDS) as usize, Slot::default);
        match exchange {
            Exchange::Arrived => self.occupy(Ack::Completed, 0),
            Exchange::Sent { message, tags } => {
                self.start(message.qos, message.size(), None);
                self.rare.get_or_insert_default().resends.insert(number, (message, tags));
            }
        }
    }

    /// The next message to send again, if the client has room for it.
    pub fn next_resend(&mut self, receive_maximum: u16) -> Option<(u64, (Message, Vec<Tag>))> {
        let resends = &mut self.rare.as_mut()?.resends;
        let with_client = usize::from(self.unfinished) - resends.len();
        (with_client < receive_maximum.into()).then(|| resends.pop_first())?
    }

    /// Takes the client's next step in an exchange.
    pub fn advance(&mut self, packet_id: u16, step: Ack, failed: bool) -> Result<Progress, Fault> {
        let index = (u64::from(packet_id) + PACKET_IDS - 1 - self.first % PACKET_IDS) % PACKET_IDS;
        let number = self.first + index;
        let Some(slot) = self.slots.get_mut(index as usize) else { return Ok(Progress::Unknown) };
        match (slot.expected, step) {
            (None, _) => Ok(Progress::Unknown),
            (Some(Ack::Received | Ack::Completed), Ack::Received) if !failed => {
                slot.expected = Some(Ack::Completed);
                self.rare.iter_mut().for_each(|rare| drop(rare.resends.remove(&number)));
                Ok(Progress::Arrived(number))
            }
            (Some(expected), _) if expected == step => {
                Ok(Progress::Finished(number, self.finish(number)))
            }
            _ => {
                let cause = format!("packet {packet_id} got the wrong kind of acknowledgement");
                Err(Fault::protocol(cause))
            }
        }
    }

    /// Keeps a message until there is a slot for it.
    pub fn wait(&mut self, message: &Message, form: Form) {
        let rare = self.rare.get_or_insert_default();
        rare.waiting_bytes += message.size();
        rare.waiting.push_back((message.detached(), form));
    }

    pub fn is_crowded(&self) -> bool {
        self.rare.as_ref().is_some_and(|rare| rare.waiting_bytes > CROWDED_BYTES)
    }

    /// The message that has waited longest, if there is a slot for it.
    pub fn next_ready(&mut self, receive_maximum: u16) -> Option<(Message, Form)> {
        if self.free_slots(receive_maximum) == 0 {
            return None;
        }
        let rare = self.rare.as_mut()?;
        let (message, form) = rare.waiting.pop_front()?;
        rare.waiting_bytes -= message.size();
        if rare.waiting.is_empty() {
            rare.waiting = VecDeque::new();
        }
        Some((message, form))
    }

    /// Frees the slot of an unfinished exchange.
    fn finish(&mut self, number: u64) -> Option<Lease> {
        let slot = std::mem::take(self.slots.get_mut((number - self.first) as usize)?);
        self.unfinished -= 1;
        self.stored_bytes -= u64::from(slot.stored_bytes);
        while self.slots.pop_front_if(|slot| slot.expected.is_none()).is_some() {
            self.first += 1;
        }
        if self.slots.is_empty() {
            self.slots.shrink_to(IDLE_CAPACITY);
        }
        let rare = self.rare.as_mut()?;
        rare.resends.remove(&number);
        rare.leases.remove(&number)
    }

    fn occupy(&mut self, expected: Ack, stored_bytes: usize) {
        let stored_bytes = stored_bytes.try_into().unwrap_or(u32::MAX);
        self.slots.push_back(Slot { expected: Some(expected), stored_bytes });
        self.unfinished += 1;
        self.stored_bytes += u64::from(stored_bytes);
    }
}
