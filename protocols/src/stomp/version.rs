//! How the versions differ in spelling a header.

use std::borrow::Cow;

use crate::CloseReason;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Version {
    V10,
    V11,
    V12,
}

impl Version {
    pub const ALL: [Self; 3] = [Self::V10, Self::V11, Self::V12];

    pub fn name(self) -> &'static str {
        match self {
            Self::V10 => "1.0",
            Self::V11 => "1.1",
            Self::V12 => "1.2",
        }
    }

    /// Appends a header line, unless this version cannot spell it: no version has an escape for
    /// NUL, and 1.0 has none at all.
    pub fn write_header(self, name: &str, value: &str, out: &mut Vec<u8>) {
        let breaks_value = |byte: u8| byte == 0 || byte == b'\n' && self == Self::V10;
        // Some clients drop a raw CR wherever it stands, which could turn one name into another.
        let breaks_name = |byte: u8| {
            breaks_value(byte)
                || byte == b':' && self == Self::V10
                || byte == b'\r' && self != Self::V12
        };
        if name.is_empty() || name.bytes().any(breaks_name) || value.bytes().any(breaks_value) {
            return;
        }
        self.write_escaped(name, out);
        out.push(b':');
        self.write_escaped(value, out);
        out.push(b'\n');
    }

    pub fn write_escaped(self, text: &str, out: &mut Vec<u8>) {
        let text = text.as_bytes();
        let mut written = 0;
        if self != Self::V10 {
            for (index, byte) in text.iter().enumerate() {
                let escape = match byte {
                    b'\n' => b"\\n",
                    b':' => b"\\c",
                    b'\\' => b"\\\\",
                    b'\r' if self == Self::V12 => b"\\r",
                    _ => continue,
                };
                out.extend_from_slice(&text[written..index]);
                out.extend_from_slice(escape);
                written = index + 1;
            }
        }
        out.extend_from_slice(&text[written..]);
    }

    pub fn unescape(self, text: &str) -> Result<Cow<'_, str>, CloseReason> {
        if self == Self::V10 || !text.contains('\\') {
            return Ok(Cow::Borrowed(text));
        }
        let mut plain = String::with_capacity(text.len());
        let mut characters = text.chars();
        while let Some(character) = characters.next() {
            plain.push(match character {
                '\\' => match characters.next() {
                    Some('n') => '\n',
                    Some('c') => ':',
                    Some('\\') => '\\',
                    Some('r') if self == Self::V12 => '\r',
                    _ => {
                        let cause = format!("a header has an escape that {} lacks", self.name());
                        return Err(CloseReason::Violation(cause));
                    }
                },
                other => other,
            });
        }
        Ok(Cow::Owned(plain))
    }
}

/// Whether a line may end in CRLF. Before a version is agreed, the client may be speaking 1.2.
pub fn allows_crlf(version: Option<Version>) -> bool {
    version.is_none_or(|version| version == Version::V12)
}
