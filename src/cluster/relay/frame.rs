//! What the relay sends, and its bytes.

use bytes::Bytes;
use wirehub_protocols::{Channel, Message, Qos};

use crate::{
    cluster::{NodeId, pieces::Piece, wire},
    store::record::{Fields, Reader, RecordError},
};

pub enum Frame {
    /// All on one channel, and at least one.
    Run(Vec<Message>),
    Beat(Pulse),
    /// The last runs on each channel since the one asked about, unless too many to remember.
    Audit(Pulse, Option<Vec<(Channel, Last)>>),
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Pulse {
    /// How many beats the node has had since it first reached NATS, sent or not.
    pub beats: u64,
    /// Rises whenever something that it sent may have been dropped.
    pub losses: u64,
}

/// The numbers of a sender's last runs on one channel, or 0.
#[derive(Debug, Clone, Copy, Default)]
pub struct Last {
    pub run: u64,
    /// The last with a message that lasting sessions do not get from their queues.
    pub unqueued: u64,
}

/// One NATS message: a frame, or a piece of one that is too large.
pub struct Packet {
    pub node: NodeId,
    /// For a run, those before it on its channel.
    pub previous: Last,
    pub piece: Piece,
}

pub fn run(messages: &[Message]) -> Vec<u8> {
    Fields::value().number(0).list(messages, wire::write).done()
}

pub fn beat(pulse: Pulse) -> Vec<u8> {
    pulse.write(Fields::value().number(1)).done()
}

pub fn audit(pulse: Pulse, channels: Option<Vec<(&Channel, Last)>>) -> Vec<u8> {
    let add = |fields: Fields, (channel, last): (&Channel, Last)| {
        last.write(fields.bytes(channel.as_str()))
    };
    let list = |fields: Fields, channels| fields.list(channels, add);
    pulse.write(Fields::value().number(2)).optional(channels, list).done()
}

impl Frame {
    pub fn read(bytes: &[u8]) -> Result<Self, RecordError> {
        let fields = &mut Reader::value(bytes)?;
        match fields.number()? {
            0 => match fields.list(wire::read)? {
                messages if messages.is_empty() => Err(RecordError::Damaged),
                messages => Ok(Self::Run(messages)),
            },
            1 => Pulse::read(fields).map(Self::Beat),
            2 => {
                let list = |fields: &mut Reader<'_>| {
                    fields.list(|fields| Ok((fields.channel()?, Last::read(fields)?)))
                };
                Ok(Self::Audit(Pulse::read(fields)?, fields.optional(list)?))
            }
            _ => Err(RecordError::Damaged),
        }
    }
}

impl Pulse {
    fn write(self, fields: Fields) -> Fields {
        fields.number(self.beats).number(self.losses)
    }

    fn read(fields: &mut Reader<'_>) -> Result<Self, RecordError> {
        Ok(Self { beats: fields.number()?, losses: fields.number()? })
    }
}

impl Last {
    /// If runs after `heard` are missing, the QoS of the notice. A lasting session passes over
    /// QoS 1 here, and so is not told of messages that its queue has.
    pub fn gap_after(self, heard: u64) -> Option<Qos> {
        let qos = if self.unqueued > heard { Qos::AtMostOnce } else { Qos::AtLeastOnce };
        (self.run > heard).then_some(qos)
    }

    fn write(self, fields: Fields) -> Fields {
        fields.number(self.run).number(self.unqueued)
    }

    fn read(fields: &mut Reader<'_>) -> Result<Self, RecordError> {
        Ok(Self { run: fields.number()?, unqueued: fields.number()? })
    }
}

impl Packet {
    pub fn write(&self) -> Bytes {
        self.piece.write(self.previous.write(Fields::value().number(self.node.0)))
    }

    pub fn read(payload: &Bytes) -> Result<Self, RecordError> {
        let mut fields = Reader::value(payload)?;
        Ok(Self {
            node: NodeId(fields.number()?),
            previous: Last::read(&mut fields)?,
            piece: Piece::read(fields, payload)?,
        })
    }
}
