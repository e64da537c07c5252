//! Places in a channel's history.

use std::{fmt, str::FromStr};

use bytestring::ByteString;

use crate::{Channel, Message, Qos, Refusal};

const EPOCH: &str = "epoch";
const OFFSET: &str = "offset";
const GAP: &str = "gap";

/// A message's place on a channel with history. Clients see the two numbers, and give them back as
/// `EPOCH-OFFSET`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Position {
    /// Changes whenever the history starts afresh, so that an old offset is never mistaken for a new.
    pub epoch: u64,
    pub offset: u64,
}

/// Why a subscriber cannot have all that it has missed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Gap {
    /// The messages have passed a limit of the history.
    Trimmed,
    /// The position is not in this history, which may have started afresh.
    Unknown,
    NoHistory,
    /// The disk has failed.
    Unreadable,
    /// Messages were lost between the nodes of a cluster.
    Link,
}

impl Gap {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Trimmed => "trimmed",
            Self::Unknown => "unknown",
            Self::NoHistory => "no-history",
            Self::Unreadable => "unreadable",
            Self::Link => "link",
        }
    }
}

impl Message {
    /// The hub's word of a gap, as a message that any protocol can carry.
    pub fn gap(channel: Channel, gap: Gap) -> Self {
        let mut message = Self::json(channel, format!(r#"{{"gap":"{}"}}"#, gap.as_str()));
        message.event = Some(ByteString::from_static(GAP));
        message.headers.push((ByteString::from_static(GAP), ByteString::from_static(gap.as_str())));
        message.qos = Qos::AtLeastOnce;
        message.extras_mut().gap = Some(gap);
        message.extras_mut().is_backlog = true;
        message
    }

    /// Sets the position and its headers. Any header that could pass for the hub's is removed.
    pub fn set_position(&mut self, position: Option<Position>) {
        if self.headers.iter().any(|(name, _)| is_history_header(name)) {
            let before_event = self.headers.iter().take(self.extras().event_position);
            let removed = before_event.filter(|(name, _)| is_history_header(name)).count();
            self.extras_mut().event_position -= removed;
            self.headers.retain(|(name, _)| !is_history_header(name));
        }
        if let Some(Position { epoch, offset }) = position {
            let header = |name, number| {
                (ByteString::from_static(name), itoa::Buffer::new().format(number).into())
            };
            self.headers.reserve_exact(2);
            self.headers.extend([header(EPOCH, epoch), header(OFFSET, offset)]);
        }
        self.extras_mut().position = position;
    }

    /// The headers, without those that only spell a position or a gap.
    pub fn publishers_headers(&self) -> impl DoubleEndedIterator<Item = &(ByteString, ByteString)> {
        let has_the_hubs = self.extras().position.is_some() || self.extras().gap.is_some();
        self.headers.iter().filter(move |(name, _)| !(has_the_hubs && is_history_header(name)))
    }
}

/// STOMP clients trim names.
fn is_history_header(name: &str) -> bool {
    matches!(name.trim(), EPOCH | OFFSET | GAP)
}

impl FromStr for Position {
    type Err = Refusal;

    fn from_str(text: &str) -> Result<Self, Refusal> {
        let numbers = |(epoch, offset): (&str, &str)| {
            Some(Self { epoch: epoch.parse().ok()?, offset: offset.parse().ok()? })
        };
        let position = text.split_once('-').and_then(numbers);
        position.ok_or_else(|| {
            Refusal::Invalid("a position is two numbers, written EPOCH-OFFSET".into())
        })
    }
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.epoch, self.offset)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_position_is_two_numbers() {
        let position = Position { epoch: 71, offset: 5 };
        assert_eq!(position.to_string().parse(), Ok(position));
        for text in ["", "5", "71-", "-5", "71-5-1", "71--5", "a-b", "99999999999999999999-1"] {
            assert!(text.parse::<Position>().is_err(), "{text}");
        }
    }

    #[test]
    fn a_publisher_cannot_forge_a_position_or_a_gap() {
        let mut message = Message::new(Channel::parse("a").unwrap(), "");
        let forged = [("offset", "9"), ("own", "x"), (" epoch", "9"), ("gap", "trimmed")];
        message.headers = forged.map(|(name, value)| (name.into(), value.into())).into();
        message.extras_mut().event_position = 2;

        message.set_position(Some(Position { epoch: 71, offset: 5 }));
        let headers: Vec<_> =
            message.headers.iter().map(|(name, value)| (&**name, &**value)).collect();
        assert_eq!(headers, [("own", "x"), ("epoch", "71"), ("offset", "5")]);
        assert_eq!(message.extras().event_position, 1);
        assert_eq!(message.publishers_headers().count(), 1);
    }
}
