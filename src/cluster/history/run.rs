//! Consecutive messages of one channel, as one link of its chain.

use std::ops::Range;

use bytes::Bytes;
use wirehub_protocols::{Channel, Message, Position, Refusal};

use crate::{
    cluster::{chain::Link, unavailable, wire},
    store::record::{Fields, Reader, RecordError},
};

pub const RUN_BYTES: usize = 128 * 1024;

#[derive(Clone)]
pub struct Run {
    pub head: Head,
    pub link: Link,
}

#[derive(Clone)]
pub struct Head {
    pub channel: Channel,
    pub epoch: u64,
    /// Empty where a run only tells the next offset, because all before it were too old.
    pub offsets: Range<u64>,
    /// Its place among all the bytes that the channel has had.
    pub bytes: Range<u64>,
    /// Unix milliseconds. It never falls along a chain.
    pub kept_at: u64,
}

/// Messages without their positions, so that they can be tried at one place after another.
pub struct Body {
    pub count: u64,
    /// What they count for against the limits.
    pub size: u64,
    pub bytes: Bytes,
}

impl Run {
    pub fn of(link: Link) -> Result<Self, Refusal> {
        Ok(Self { head: Head::read(&link.head).map_err(unavailable)?, link })
    }

    /// The position of the last message up to here.
    pub fn reached(&self) -> Position {
        self.head.position(self.head.offsets.end - 1)
    }

    /// The messages after the offset `had`, with their positions.
    pub fn messages(&self, body: &[u8], had: u64) -> Result<Vec<Message>, Refusal> {
        let read = |(bytes, offset)| {
            let mut message = wire::read(&mut Reader::value(bytes)?)?;
            message.set_position(Some(self.head.position(offset)));
            Ok::<_, RecordError>(message)
        };
        let records = self.records(body)?.into_iter().zip(self.head.offsets.clone());
        records
            .filter(|(_, offset)| *offset > had)
            .map(read)
            .collect::<Result<_, _>>()
            .map_err(unavailable)
    }

    /// Each message's bytes.
    pub fn records<'a>(&self, body: &'a [u8]) -> Result<Vec<&'a [u8]>, Refusal> {
        let mut fields = Reader::value(body).map_err(unavailable)?;
        self.head.offsets.clone().map(|_| fields.bytes().map_err(unavailable)).collect()
    }
}

impl Head {
    /// What a channel's first run follows.
    pub fn before_any(channel: &Channel, epoch: u64, offset: u64) -> Self {
        Self { channel: channel.clone(), epoch, offsets: offset..offset, bytes: 0..0, kept_at: 0 }
    }

    pub fn followed_by(&self, body: &Body, now: u64) -> Self {
        Self {
            offsets: self.offsets.end..self.offsets.end + body.count,
            bytes: self.bytes.end..self.bytes.end + body.size,
            kept_at: self.kept_at.max(now),
            ..self.clone()
        }
    }

    pub fn position(&self, offset: u64) -> Position {
        Position { epoch: self.epoch, offset }
    }

    pub fn write(&self) -> Bytes {
        let Self { channel, epoch, offsets, bytes, kept_at } = self;
        let numbers = [*epoch, offsets.start, offsets.end, bytes.start, bytes.end, *kept_at];
        numbers
            .into_iter()
            .fold(Fields::value().bytes(channel.as_str()), Fields::number)
            .done()
            .into()
    }

    fn read(bytes: &[u8]) -> Result<Self, RecordError> {
        let mut fields = Reader::value(bytes)?;
        let head = Self {
            channel: fields.channel()?,
            epoch: fields.number()?,
            offsets: fields.offset()?..fields.offset()?,
            bytes: fields.amount()?..fields.amount()?,
            kept_at: fields.amount()?,
        };
        let is_sound = head.offsets.start <= head.offsets.end && head.bytes.start <= head.bytes.end;
        if is_sound { Ok(head) } else { Err(RecordError::Damaged) }
    }
}

impl Body {
    pub fn of(messages: &[Message]) -> Self {
        let (mut fields, mut size) = (Fields::value(), 0);
        for message in messages {
            let record = wire::write(Fields::value(), message);
            size += record.as_bytes().len() as u64;
            fields = fields.bytes(record.as_bytes());
        }
        Self { count: messages.len() as u64, size, bytes: fields.done().into() }
    }
}
