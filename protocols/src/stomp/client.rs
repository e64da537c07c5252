//! STOMP's frames as a client writes and reads them.

use bytes::{Bytes, BytesMut};

pub use super::version::Version;
use super::{
    frame::{header_lines, split_header},
    scanner::{Scanner, Verb},
};
use crate::CloseReason;

/// The command of a server's frame.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Said {
    Connected,
    Message,
    Receipt,
    Error,
}

pub struct ServerFrame {
    pub said: Said,
    /// In order, with repeats.
    pub headers: Vec<(String, String)>,
    pub body: Bytes,
}

/// One connection's frames.
#[derive(Default)]
pub struct Codec {
    /// What CONNECTED has agreed to.
    pub version: Option<Version>,
    scanner: Scanner<Said>,
}

impl Codec {
    /// Takes the next frame from `input`, once it is all there.
    pub fn read(
        &mut self,
        input: &mut BytesMut,
        limit: usize,
    ) -> Result<Option<ServerFrame>, CloseReason> {
        let Some(raw) = self.scanner.next(input, self.version, limit)? else { return Ok(None) };
        let head = String::from_utf8_lossy(&raw.head);
        let headers = header_lines(&head, self.version).map(|line| {
            split_header(line, self.version).map(|(name, value)| (name.into(), value.into()))
        });
        let headers = headers.collect::<Result<_, _>>()?;
        let frame = ServerFrame { said: raw.command, headers, body: raw.body };
        if frame.said == Said::Connected {
            let name = frame.get("version").unwrap_or("1.0").trim();
            let version = Version::ALL.into_iter().find(|version| version.name() == name);
            self.version = Some(version.ok_or_else(|| CloseReason::violation("unknown version"))?);
        }
        Ok(Some(frame))
    }

    /// Appends a frame, without any header that the version cannot spell.
    pub fn write<'a>(
        &self,
        command: &str,
        headers: impl IntoIterator<Item = (&'a str, &'a str)>,
        body: &[u8],
        out: &mut Vec<u8>,
    ) {
        // CONNECT is never escaped.
        let version = self.version.unwrap_or(Version::V10);
        out.extend_from_slice(command.as_bytes());
        out.push(b'\n');
        if !body.is_empty() {
            version.write_header("content-length", itoa::Buffer::new().format(body.len()), out);
        }
        headers.into_iter().for_each(|(name, value)| version.write_header(name, value, out));
        out.push(b'\n');
        out.extend_from_slice(body);
        out.push(0);
    }
}

impl ServerFrame {
    pub fn get(&self, name: &str) -> Option<&str> {
        self.headers.iter().find(|header| header.0 == name).map(|(_, value)| &**value)
    }
}

impl Verb for Said {
    fn read(line: &[u8]) -> Result<Self, CloseReason> {
        match line {
            b"MESSAGE" => Ok(Self::Message),
            b"RECEIPT" => Ok(Self::Receipt),
            b"CONNECTED" => Ok(Self::Connected),
            b"ERROR" => Ok(Self::Error),
            _ => Err(CloseReason::violation("the server does not speak STOMP")),
        }
    }
}
