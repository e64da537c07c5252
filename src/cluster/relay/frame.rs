//! What the relay sends, and its bytes.

use bytes::Bytes;
use wirehub_protocols::{Channel, Message};

use crate::{
    cluster::{NodeId, wire},
    store::record::{Fields, Reader, RecordError},
};

pub enum Frame {
    /// All on one channel, and at least one.
    Run(Vec<Message>),
    Beat(Pulse),
    /// The last number on each channel since the one asked about, unless too many to remember.
    Audit(Pulse, Option<Vec<(Channel, u64)>>),
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Pulse {
    /// How many beats the node has had since it first reached NATS, sent or not.
    pub beats: u64,
    /// Rises whenever something that it sent may have been dropped.
    pub losses: u64,
}

/// One NATS message: a frame, or a piece of one that is too large.
pub struct Piece {
    pub node: NodeId,
    /// The frame's.
    pub number: u64,
    /// For a run, the number of the sender's last one on its channel, or 0.
    pub previous: u64,
    pub offset: usize,
    pub total: usize,
    pub bytes: Bytes,
}

pub fn run(messages: &[Message]) -> Vec<u8> {
    messages
        .iter()
        .fold(Fields::value().number(0).number(messages.len() as u64), wire::write)
        .done()
}

pub fn beat(pulse: Pulse) -> Vec<u8> {
    pulse.write(Fields::value().number(1)).done()
}

pub fn audit(pulse: Pulse, channels: Option<Vec<(&Channel, u64)>>) -> Vec<u8> {
    let list = |fields: Fields, channels: Vec<(&Channel, u64)>| {
        let add = |fields: Fields, (channel, last): &(&Channel, u64)| {
            fields.bytes(channel.as_str()).number(*last)
        };
        channels.iter().fold(fields.number(channels.len() as u64), add)
    };
    pulse.write(Fields::value().number(2)).optional(channels, list).done()
}

impl Frame {
    pub fn read(bytes: &[u8]) -> Result<Self, RecordError> {
        let fields = &mut Reader::value(bytes)?;
        match fields.number()? {
            0 => {
                let count = fields.number()?.max(1);
                (0..count).map(|_| wire::read(fields)).collect::<Result<_, _>>().map(Self::Run)
            }
            1 => Pulse::read(fields).map(Self::Beat),
            2 => {
                let list = |fields: &mut Reader<'_>| {
                    (0..fields.number()?)
                        .map(|_| Ok((fields.channel()?, fields.number()?)))
                        .collect()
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

impl Piece {
    pub fn write(&self) -> Bytes {
        let head = [self.node.0, self.number, self.previous, self.offset as u64, self.total as u64];
        head.into_iter().fold(Fields::value(), Fields::number).bytes(&self.bytes).done().into()
    }

    pub fn read(payload: &Bytes) -> Result<Self, RecordError> {
        let mut fields = Reader::value(payload)?;
        Ok(Self {
            node: NodeId(fields.number()?),
            number: fields.number()?,
            previous: fields.number()?,
            offset: fields.number()? as usize,
            total: fields.number()? as usize,
            bytes: payload.slice_ref(fields.bytes()?),
        })
    }
}
