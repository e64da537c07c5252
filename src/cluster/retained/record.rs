//! The keys and values of the mirror of retained values.

use wirehub_protocols::{Channel, Message};

use crate::{
    cluster::wire,
    store::record::{Fields, Reader, RecordError},
};

const RECORD_BYTES: usize = 256 * 1024;
/// How much a record that lasts may have besides its value.
const SPARE_BYTES: usize = 1024;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key {
    pub channel: Channel,
    pub kind: Kind,
    /// Tells a channel's records of one kind apart.
    pub id: u64,
}

/// The numbers are stored.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    /// Ends with the channel's last value, or with its deletion.
    Last = 0,
    /// Messages that ask for all to be kept.
    Listed = 1,
    /// Plain messages, which come this way only to stay in order.
    Passing = 2,
}

/// Consecutive messages of one channel.
pub struct Record<'a> {
    pub id: u64,
    /// One more than that of the record that the writer saw at this key.
    pub version: u64,
    /// Unix milliseconds.
    pub kept_at: u64,
    /// If NATS cannot take the body at once, it was put just before in this many pieces.
    pub pieces: u64,
    pub body: &'a [u8],
}

impl Key {
    /// For messages that [`cut`] has put together.
    pub fn of(messages: &[Message], id: u64) -> Self {
        let channel = messages[0].channel.clone();
        if messages[0].extras().keep_all {
            Self { channel, kind: Kind::Listed, id }
        } else if messages.iter().any(|message| message.retain) {
            Self { channel, kind: Kind::Last, id: 0 }
        } else {
            Self { channel, kind: Kind::Passing, id }
        }
    }

    /// Also returns, for the key of a piece, the id of its record.
    pub fn read(bytes: &[u8]) -> Result<(Self, Option<u64>), RecordError> {
        let mut fields = Reader::value(bytes)?;
        let (channel, kind) = (fields.channel()?, fields.number()? as usize);
        let kind =
            *[Kind::Last, Kind::Listed, Kind::Passing].get(kind).ok_or(RecordError::Damaged)?;
        Ok((Self { channel, kind, id: fields.number()? }, fields.optional(Reader::number)?))
    }

    pub fn write(&self) -> Vec<u8> {
        self.fields().flag(false).done()
    }

    pub fn piece(&self, record: u64, place: u64) -> Vec<u8> {
        self.fields().flag(true).number(record).number(place).done()
    }

    fn fields(&self) -> Fields {
        Fields::value().bytes(self.channel.as_str()).number(self.kind as u64).number(self.id)
    }
}

impl<'a> Record<'a> {
    pub fn read(bytes: &'a [u8]) -> Result<Self, RecordError> {
        let mut fields = Reader::value(bytes)?;
        Ok(Self {
            id: fields.number()?,
            version: fields.amount()?,
            kept_at: fields.amount()?,
            pieces: fields.number()?,
            body: fields.bytes()?,
        })
    }

    pub fn write(&self) -> Vec<u8> {
        let numbers = [self.id, self.version, self.kept_at, self.pieces];
        numbers.into_iter().fold(Fields::value(), Fields::number).bytes(self.body).done()
    }
}

pub fn write_messages(messages: &[Message]) -> Vec<u8> {
    Fields::value().list(messages, wire::write).done()
}

pub fn read_messages(body: &[u8]) -> Result<Vec<Message>, RecordError> {
    Reader::value(body)?.list(wire::read)
}

/// Cuts one channel's messages into records.
pub fn cut(messages: &[Message]) -> Vec<&[Message]> {
    let mut records = Vec::new();
    for alike in messages.chunk_by(|a, b| a.extras().keep_all == b.extras().keep_all) {
        let spare =
            |value: &usize| alike.iter().map(Message::size).sum::<usize>() - alike[*value].size();
        let value = alike.iter().rposition(|message| message.retain && !message.extras().keep_all);
        let parts = match value.filter(|value| spare(value) > SPARE_BYTES) {
            Some(value) => [&alike[..value], &alike[value..=value], &alike[value + 1..]],
            None => [alike, &[], &[]],
        };
        for mut part in parts {
            while !part.is_empty() {
                let record;
                (record, part) = part.split_at(wire::fitting(part, RECORD_BYTES));
                records.push(record);
            }
        }
    }
    records
}
