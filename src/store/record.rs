//! The stored bytes of keys and values. They are plain and our own, so that no library's upgrade
//! can change them.

use bytes::Bytes;
use bytestring::ByteString;
use wirehub_protocols::{Channel, Message, Position, Qos};

use super::Space;

/// The first byte of every value.
const VERSION: u8 = 1;
const MAX_AMOUNT: u64 = 1 << 53;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum RecordError {
    #[error("a stored record is damaged")]
    Damaged,
    #[error("a stored record has format {0}, which is newer than this wirehub")]
    Newer(u8),
}

/// Builds a key or a value from fields. Numbers sort as numbers, and no field is a prefix of
/// another, so a key's first fields are a prefix to scan by.
#[derive(Clone)]
pub struct Fields(Vec<u8>);

/// Reads fields back in the order in which they were added.
pub struct Reader<'a>(&'a [u8]);

impl Fields {
    pub fn key(space: Space) -> Self {
        Self(vec![space as u8])
    }

    pub fn value() -> Self {
        Self(vec![VERSION])
    }

    /// A count of bytes, then that many, most significant first.
    pub fn number(mut self, number: u64) -> Self {
        let bytes = &number.to_be_bytes()[number.leading_zeros() as usize / 8..];
        self.0.push(bytes.len() as u8);
        self.0.extend_from_slice(bytes);
        self
    }

    pub fn flag(self, flag: bool) -> Self {
        self.number(flag.into())
    }

    pub fn bytes(self, bytes: impl AsRef<[u8]>) -> Self {
        let mut fields = self.number(bytes.as_ref().len() as u64);
        fields.0.extend_from_slice(bytes.as_ref());
        fields
    }

    pub fn optional<T>(self, value: Option<T>, add: impl FnOnce(Self, T) -> Self) -> Self {
        match value {
            Some(value) => add(self.flag(true), value),
            None => self.flag(false),
        }
    }

    /// A count, and then each item.
    pub fn list<T>(
        self,
        items: impl IntoIterator<Item = T, IntoIter: ExactSizeIterator>,
        add: impl FnMut(Self, T) -> Self,
    ) -> Self {
        let items = items.into_iter();
        let counted = self.number(items.len() as u64);
        items.fold(counted, add)
    }

    /// All of a message that means something after a restart.
    pub fn message(self, message: &Message) -> Self {
        let extras = message.extras();
        let fields = self
            .number(message.id)
            .bytes(message.channel.as_str())
            .bytes(&message.payload)
            .number(message.qos as u64)
            .flag(message.retain)
            .optional(message.event.as_deref(), Self::bytes)
            .optional(message.content_type.as_deref(), Self::bytes)
            .number(message.headers.len() as u64);
        (message
            .headers
            .iter()
            .fold(fields, |fields, (name, value)| fields.bytes(&**name).bytes(&**value)))
        .number(extras.event_position as u64)
        .optional(extras.user.as_deref(), Self::bytes)
        .optional(extras.response_channel.as_ref().map(Channel::as_str), Self::bytes)
        .optional(extras.correlation.as_ref(), Self::bytes)
        .flag(extras.declared_utf8)
        .optional(extras.expires_at, Self::number)
        .optional(extras.position, Self::position)
    }

    pub fn position(self, position: Position) -> Self {
        self.number(position.epoch).number(position.offset)
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn done(self) -> Vec<u8> {
        self.0
    }

    /// Every key that starts with these fields.
    pub fn range(self) -> std::ops::Range<Vec<u8>> {
        // A further field starts with a count, which is at most 8.
        let end = [&self.0[..], &[u8::MAX]].concat();
        self.0..end
    }
}

impl<'a> Reader<'a> {
    /// The fields after the space.
    pub fn key(key: &'a [u8]) -> Self {
        Self(key.get(1..).unwrap_or_default())
    }

    pub fn value(value: &'a [u8]) -> Result<Self, RecordError> {
        match value {
            [VERSION, fields @ ..] => Ok(Self(fields)),
            [version, ..] if *version > VERSION => Err(RecordError::Newer(*version)),
            _ => Err(RecordError::Damaged),
        }
    }

    pub fn number(&mut self) -> Result<u64, RecordError> {
        match self.take(1)? {
            [count @ 0..=8] => Ok(self
                .take((*count).into())?
                .iter()
                .fold(0, |number, byte| number << 8 | u64::from(*byte))),
            _ => Err(RecordError::Damaged),
        }
    }

    /// A count, a size, a time or a place in a sequence, to which others can be added without overflow.
    pub fn amount(&mut self) -> Result<u64, RecordError> {
        Some(self.number()?).filter(|number| *number < MAX_AMOUNT).ok_or(RecordError::Damaged)
    }

    /// A place in a channel's history, which starts at 1.
    pub fn offset(&mut self) -> Result<u64, RecordError> {
        Some(self.amount()?).filter(|offset| *offset > 0).ok_or(RecordError::Damaged)
    }

    pub fn flag(&mut self) -> Result<bool, RecordError> {
        Ok(self.number()? != 0)
    }

    pub fn bytes(&mut self) -> Result<&'a [u8], RecordError> {
        let length = self.number()?;
        self.take(length as usize)
    }

    pub fn text(&mut self) -> Result<&'a str, RecordError> {
        str::from_utf8(self.bytes()?).map_err(|_| RecordError::Damaged)
    }

    pub fn channel(&mut self) -> Result<Channel, RecordError> {
        Channel::literal(self.text()?).map_err(|_| RecordError::Damaged)
    }

    pub fn position(&mut self) -> Result<Position, RecordError> {
        Ok(Position { epoch: self.number()?, offset: self.number()? })
    }

    pub fn qos(&mut self) -> Result<Qos, RecordError> {
        let levels = [Qos::AtMostOnce, Qos::AtLeastOnce, Qos::ExactlyOnce];
        levels.get(self.number()? as usize).copied().ok_or(RecordError::Damaged)
    }

    pub fn optional<T>(
        &mut self,
        read: impl FnOnce(&mut Self) -> Result<T, RecordError>,
    ) -> Result<Option<T>, RecordError> {
        if self.flag()? { read(self).map(Some) } else { Ok(None) }
    }

    pub fn list<T>(
        &mut self,
        mut read: impl FnMut(&mut Self) -> Result<T, RecordError>,
    ) -> Result<Vec<T>, RecordError> {
        (0..self.number()?).map(|_| read(self)).collect()
    }

    pub fn message(&mut self) -> Result<Message, RecordError> {
        let id = self.number()?;
        let mut message = Message::new(self.channel()?, Bytes::copy_from_slice(self.bytes()?));
        message.id = id;
        message.qos = self.qos()?;
        message.retain = self.flag()?;
        message.event = self.optional(Self::text)?.map(ByteString::from);
        message.content_type = self.optional(Self::text)?.map(ByteString::from);
        for _ in 0..self.number()? {
            message.headers.push((self.text()?.into(), self.text()?.into()));
        }
        let mut extras = message.extras().clone();
        extras.event_position = self.number()? as usize;
        extras.user = self.optional(Self::text)?.map(ByteString::from);
        extras.response_channel = self.optional(Self::channel)?;
        extras.correlation = self.optional(Self::bytes)?.map(Bytes::copy_from_slice);
        extras.declared_utf8 = self.flag()?;
        extras.expires_at = self.optional(Self::number)?;
        extras.position = self.optional(Self::position)?;
        if extras != *message.extras() {
            *message.extras_mut() = extras;
        }
        Ok(message)
    }

    fn take(&mut self, length: usize) -> Result<&'a [u8], RecordError> {
        self.0.split_off(..length).ok_or(RecordError::Damaged)
    }
}
