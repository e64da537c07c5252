//! Places in a channel's history.

use std::{fmt, str::FromStr};

use crate::Refusal;

/// A message's place on a channel with history. Clients see the two numbers, and give them back as
/// `EPOCH-OFFSET`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Position {
    /// Changes whenever the history starts afresh, so that an old offset is never mistaken for a new.
    pub epoch: u64,
    pub offset: u64,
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
