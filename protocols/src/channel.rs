//! Channel names.

use std::{borrow::Borrow, fmt, str::Split, sync::Arc};

const MAX_BYTES: usize = 2048;
const MAX_SEGMENTS: usize = 128;

/// A channel's name: segments joined by dots, such as `prices.btc.usd`. Cheap to clone.
///
/// Segments may be empty, because MQTT's levels may. No name holds a control character, so a name
/// is safe in any protocol's header.
#[derive(Clone, PartialEq, Eq, Hash, PartialOrd, Ord, serde::Serialize)]
pub struct Channel(Arc<str>);

/// Why a text is not a channel name or a pattern.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum NameError {
    #[error("the channel name is empty")]
    Empty,
    #[error("the channel name is longer than {MAX_BYTES} bytes")]
    TooLong,
    #[error("the channel name has more than {MAX_SEGMENTS} segments")]
    TooDeep,
    #[error("the channel name holds a control character or a Unicode noncharacter")]
    ControlCharacter,
    #[error("a wildcard cannot stand here: name one channel")]
    Wildcard,
    #[error("the wildcard `#` may only be the last segment")]
    RestNotLast,
    #[error("a wildcard must fill a whole level")]
    PartialWildcard,
}

impl Channel {
    /// A name in the hub's own spelling, where a segment `*` or `#` would be a wildcard.
    pub fn parse(name: &str) -> Result<Self, NameError> {
        if name.split('.').any(|segment| matches!(segment, "*" | "#")) {
            return Err(NameError::Wildcard);
        }
        Self::literal(name)
    }

    /// A name in which `*` and `#` are ordinary characters.
    pub fn literal(name: &str) -> Result<Self, NameError> {
        check(name)?;
        Ok(Self(name.into()))
    }

    /// The channel that an MQTT topic name stands for.
    pub fn from_topic(topic: &str) -> Result<Self, NameError> {
        if topic.contains(['+', '#']) {
            return Err(NameError::Wildcard);
        }
        Self::literal(&swap_separators(topic))
    }

    /// This channel as an MQTT topic name.
    pub fn to_topic(&self) -> String {
        swap_separators(&self.0)
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn segments(&self) -> Split<'_, char> {
        self.0.split('.')
    }
}

impl Borrow<str> for Channel {
    fn borrow(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for Channel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl fmt::Debug for Channel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The rules that names and patterns share.
pub(crate) fn check(name: &str) -> Result<(), NameError> {
    if name.is_empty() {
        Err(NameError::Empty)
    } else if name.len() > MAX_BYTES {
        Err(NameError::TooLong)
    } else if name.bytes().any(|byte| !matches!(byte, b' '..=b'~')) && name.contains(is_unsafe) {
        Err(NameError::ControlCharacter)
    } else if name.len() >= MAX_SEGMENTS && name.split('.').count() > MAX_SEGMENTS {
        Err(NameError::TooDeep)
    } else {
        Ok(())
    }
}

/// An MQTT client may hang up on a string with one of these (MQTT 5, section 1.5.4), and some do.
pub(crate) fn is_unsafe(character: char) -> bool {
    character.is_control()
        || matches!(character, '\u{FDD0}'..='\u{FDEF}')
        || u32::from(character) & 0xFFFE == 0xFFFE
}

/// Turns MQTT's spelling into the hub's, or back: `.` and `/` trade places, so nothing is lost.
pub(crate) fn swap_separators(name: &str) -> String {
    let swapped = name.bytes().map(|byte| match byte {
        b'.' => b'/',
        b'/' => b'.',
        other => other,
    });
    String::from_utf8(swapped.collect()).expect("swapping ASCII bytes keeps UTF-8 valid")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn topics_survive_the_round_trip() {
        assert_eq!(Channel::from_topic("a/v1.2").unwrap().as_str(), "a.v1/2");
        for topic in ["a/v1.2", "/a//b/", "living room/*", "é/€"] {
            assert_eq!(Channel::from_topic(topic).unwrap().to_topic(), topic);
        }
    }

    #[test]
    fn bad_names_say_why() {
        assert_eq!(Channel::parse(""), Err(NameError::Empty));
        assert_eq!(Channel::parse("a.*"), Err(NameError::Wildcard));
        assert_eq!(Channel::parse("#"), Err(NameError::Wildcard));
        assert_eq!(Channel::from_topic("a/+"), Err(NameError::Wildcard));
        for name in ["a\nb", "\x7F", "a\u{85}", "\u{FDD0}", "\u{FFFE}", "\u{1FFFF}"] {
            assert_eq!(Channel::parse(name), Err(NameError::ControlCharacter));
        }
        assert!(Channel::parse("\u{A0}\u{FEFF}\u{FFFD}🙂").is_ok());
        assert_eq!(Channel::parse(&"a".repeat(2049)), Err(NameError::TooLong));
        assert_eq!(Channel::parse(&".".repeat(128)), Err(NameError::TooDeep));
        assert!(Channel::parse(&".".repeat(127)).is_ok());
        assert!(Channel::parse("#server-to-user-7").is_ok());
    }
}
