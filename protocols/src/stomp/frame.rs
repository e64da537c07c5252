//! A client's frame, with its headers decoded.

use std::borrow::Cow;

use bytes::Bytes;
use bytestring::ByteString;

use super::{
    scanner::RawFrame,
    version::{Version, allows_crlf},
};
use crate::CloseReason;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Command {
    Connect,
    Send,
    Subscribe,
    Unsubscribe,
    Ack,
    Nack,
    Begin,
    Commit,
    Abort,
    Disconnect,
}

/// The headers that most frames have are fields, so that a usual SEND allocates nothing.
pub struct Frame<'a> {
    pub command: Command,
    pub destination: Option<Cow<'a, str>>,
    pub receipt: Option<Cow<'a, str>>,
    pub transaction: Option<Cow<'a, str>>,
    pub content_type: Option<ByteString>,
    /// The rest but `content-length`, in order and with repeats.
    pub headers: Vec<(ByteString, ByteString)>,
    pub body: &'a Bytes,
    /// 1.0 writes `name: value` in its own examples, so there STOMP's own values are trimmed.
    trims: bool,
}

impl Command {
    pub fn parse(line: &[u8]) -> Result<Self, CloseReason> {
        Ok(match line {
            b"SEND" => Self::Send,
            b"CONNECT" | b"STOMP" => Self::Connect,
            b"SUBSCRIBE" => Self::Subscribe,
            b"UNSUBSCRIBE" => Self::Unsubscribe,
            b"ACK" => Self::Ack,
            b"NACK" => Self::Nack,
            b"BEGIN" => Self::Begin,
            b"COMMIT" => Self::Commit,
            b"ABORT" => Self::Abort,
            b"DISCONNECT" => Self::Disconnect,
            _ => {
                let start = String::from_utf8_lossy(&line[..line.len().min(16)]);
                return Err(CloseReason::Violation(format!("unknown command {start:?}")));
            }
        })
    }
}

impl<'a> Frame<'a> {
    /// `version` is none for CONNECT, which is never escaped.
    pub fn parse(raw: &'a RawFrame, version: Option<Version>) -> Result<Self, CloseReason> {
        let trims = version == Some(Version::V10);
        let mut frame = Self {
            command: raw.command,
            destination: None,
            receipt: None,
            transaction: None,
            content_type: None,
            headers: Vec::new(),
            body: &raw.body,
            trims,
        };
        let head = str::from_utf8(&raw.head)
            .map_err(|_| CloseReason::violation("a header is not UTF-8"))?;
        let share = |text: Cow<'_, str>| match text {
            Cow::Borrowed(text) => ByteString::try_from(raw.head.slice_ref(text.as_bytes()))
                .expect("these are the bytes of a str"),
            Cow::Owned(text) => text.into(),
        };
        for line in header_lines(head, version) {
            let (name, value) = split_header(line, version)?;
            let field = match &*name {
                "destination" => &mut frame.destination,
                "receipt" => &mut frame.receipt,
                "transaction" => &mut frame.transaction,
                "content-length" => continue,
                "content-type" => {
                    frame.content_type.get_or_insert_with(|| share(value));
                    continue;
                }
                _ => {
                    frame.headers.push((share(name), share(value)));
                    continue;
                }
            };
            field.get_or_insert(match value {
                Cow::Borrowed(value) if trims => value.trim_ascii().into(),
                value => value,
            });
        }
        Ok(frame)
    }

    /// The first value of a header that is not a field.
    pub fn get(&self, name: &str) -> Option<&str> {
        let (_, value) = self.headers.iter().find(|header| header.0 == name)?;
        Some(if self.trims { value.trim_ascii() } else { value })
    }

    pub fn require(&self, name: &str) -> Result<&str, CloseReason> {
        self.get(name).ok_or_else(|| self.lacks(name))
    }

    pub fn lacks(&self, name: &str) -> CloseReason {
        let command = format!("{:?}", self.command).to_uppercase();
        CloseReason::Violation(format!("{command} needs the header `{name}`"))
    }
}

/// The `receipt` of a frame that may be broken or incomplete.
pub fn salvage_receipt(frame: &[u8], version: Option<Version>) -> Option<Box<str>> {
    let text = frame.utf8_chunks().next()?.valid().split('\0').next()?;
    let whole_lines = &text[..text.rfind('\n')?];
    let line = header_lines(whole_lines, version).find(|line| line.starts_with("receipt:"))?;
    split_header(line, version).ok().map(|(_, value)| value.into())
}

pub fn header_lines(head: &str, version: Option<Version>) -> impl Iterator<Item = &str> {
    let allows_crlf = allows_crlf(version);
    head.split('\n')
        .skip(1)
        .map(move |line| line.strip_suffix('\r').filter(|_| allows_crlf).unwrap_or(line))
        .take_while(|line| !line.is_empty())
}

pub fn split_header(
    line: &str,
    version: Option<Version>,
) -> Result<(Cow<'_, str>, Cow<'_, str>), CloseReason> {
    let version = version.unwrap_or(Version::V10);
    // The line is not quoted in the error, because it may be a misspelt passcode.
    match line.split_once(':') {
        Some(("", _)) => Err(CloseReason::violation("a header has no name")),
        Some((name, value)) => Ok((version.unescape(name)?, version.unescape(value)?)),
        None => Err(CloseReason::violation("a header has no colon")),
    }
}
