//! What a node claims in a realm, and how that is written.

use std::sync::Arc;

use bytestring::ByteString;
use serde_json::value::RawValue;
use wirehub_protocols::Channel;

use crate::{
    broker::presence::Seat,
    store::record::{Fields, Reader, RecordError},
};

/// A claim's key, within its realm.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Fact {
    /// On a channel, as a member or only counted.
    Seat(Channel, Option<ByteString>),
    User(ByteString),
    Connections,
    /// There has just been a cache miss.
    Miss(Channel),
}

/// A claim's value.
#[derive(Debug, Default)]
pub struct Share {
    /// How many connections. A seat with none is kept for a client that may be back in a moment.
    pub count: usize,
    /// A member's description.
    pub info: Option<Arc<RawValue>>,
}

impl Fact {
    pub fn of(seat: &Seat) -> Self {
        Self::Seat(seat.channel.clone(), seat.member.as_ref().map(|member| member.id.clone()))
    }

    pub fn write(&self, realm: &str) -> Vec<u8> {
        let key = Fields::value().bytes(realm);
        match self {
            Self::Seat(channel, member) => {
                key.number(0).bytes(channel.as_str()).optional(member.as_deref(), Fields::bytes)
            }
            Self::User(user) => key.number(1).bytes(&**user),
            Self::Connections => key.number(2),
            Self::Miss(channel) => key.number(3).bytes(channel.as_str()),
        }
        .done()
    }

    /// `None` if `key` is another realm's.
    pub fn read(key: &[u8], realm: &str) -> Result<Option<Self>, RecordError> {
        let mut key = Reader::value(key)?;
        if key.text()? != realm {
            return Ok(None);
        }
        Ok(Some(match key.number()? {
            0 => Self::Seat(key.channel()?, key.optional(Reader::text)?.map(Into::into)),
            1 => Self::User(key.text()?.into()),
            2 => Self::Connections,
            3 => Self::Miss(key.channel()?),
            _ => return Err(RecordError::Damaged),
        }))
    }
}

impl Share {
    pub fn write(&self) -> Vec<u8> {
        let info = self.info.as_deref().map(RawValue::get);
        Fields::value().number(self.count as u64).optional(info, Fields::bytes).done()
    }

    pub fn read(value: &[u8]) -> Result<Self, RecordError> {
        let mut value = Reader::value(value)?;
        // No more than a node can have, so that no sum overflows.
        let count = u32::try_from(value.number()?).map_err(|_| RecordError::Damaged)? as usize;
        let info = value.optional(Reader::text)?.map(|json| RawValue::from_string(json.into()));
        Ok(Self { count, info: info.transpose().map_err(|_| RecordError::Damaged)?.map(Arc::from) })
    }
}
