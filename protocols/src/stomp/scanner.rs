//! Finding frames in a byte stream.

use bytes::{Buf, Bytes, BytesMut};
use memchr::{memchr, memchr2};

use super::{
    frame::Command,
    version::{Version, allows_crlf},
};
use crate::CloseReason;

const MAX_HEADERS: usize = 128;
const MAX_LINE_BYTES: usize = 16 << 10;

/// A whole frame, cut from the input without a copy.
pub struct RawFrame<C = Command> {
    pub command: C,
    /// The command and header lines, and the empty line after them.
    pub head: Bytes,
    pub body: Bytes,
}

/// How far the frame at the start of the input has been read, so that no byte is searched twice.
pub struct Scanner<C = Command> {
    searched: usize,
    /// Where the next line starts or, once the head is complete, the body.
    next_start: usize,
    command: Option<C>,
    headers: usize,
    content_length: Option<usize>,
    has_head: bool,
}

/// The commands of one side of a connection.
pub trait Verb: Copy {
    fn read(line: &[u8]) -> Result<Self, CloseReason>;
}

impl Verb for Command {
    fn read(line: &[u8]) -> Result<Self, CloseReason> {
        Self::parse(line)
    }
}

impl<C> Default for Scanner<C> {
    fn default() -> Self {
        Self {
            searched: 0,
            next_start: 0,
            command: None,
            headers: 0,
            content_length: None,
            has_head: false,
        }
    }
}

impl<C: Verb> Scanner<C> {
    /// Takes the next frame from `input`, once it is all there. A bad frame stays in `input`.
    pub fn next(
        &mut self,
        input: &mut BytesMut,
        version: Option<Version>,
        limit: usize,
    ) -> Result<Option<RawFrame<C>>, CloseReason> {
        if self.searched == 0 {
            // Heart-beats, and the line ends that may follow a frame.
            input.advance(input.iter().take_while(|byte| matches!(byte, b'\n' | b'\r')).count());
        }
        self.scan_head(input, allows_crlf(version))?;
        let end = if self.has_head { self.find_end(input)? } else { None };
        if end.unwrap_or(input.len()) >= limit {
            return Err(CloseReason::TooLarge { limit });
        }
        let (Some(end), Some(command)) = (end.filter(|end| *end < input.len()), self.command)
        else {
            return Ok(None);
        };
        let mut body = input.split_to(end).freeze();
        input.advance(1);
        let head = body.split_to(self.next_start);
        *self = Self::default();
        Ok(Some(RawFrame { command, head, body }))
    }

    fn scan_head(&mut self, input: &[u8], allows_crlf: bool) -> Result<(), CloseReason> {
        while !self.has_head {
            let found = memchr2(b'\n', 0, &input[self.searched..]);
            let end = found.map_or(input.len(), |offset| self.searched + offset);
            let line = &input[self.next_start..end];
            if line.len() > MAX_LINE_BYTES {
                let cause = format!("a line is longer than the limit of {MAX_LINE_BYTES} bytes");
                return Err(CloseReason::Violation(cause));
            }
            match input.get(end) {
                None => {
                    self.searched = end;
                    break;
                }
                Some(0) => return Err(CloseReason::violation("a frame ends inside its headers")),
                Some(_) => (self.searched, self.next_start) = (end + 1, end + 1),
            }
            self.take_line(line.strip_suffix(b"\r").filter(|_| allows_crlf).unwrap_or(line))?;
        }
        Ok(())
    }

    fn take_line(&mut self, line: &[u8]) -> Result<(), CloseReason> {
        if self.command.is_none() {
            self.command = Some(C::read(line)?);
        } else if line.is_empty() {
            self.has_head = true;
        } else if self.headers == MAX_HEADERS {
            return Err(CloseReason::Violation(format!("a frame has over {MAX_HEADERS} headers")));
        } else {
            self.headers += 1;
            if let (None, Some(value)) =
                (self.content_length, line.strip_prefix(b"content-length:"))
            {
                let digits = str::from_utf8(value.trim_ascii()).ok();
                let length = digits.and_then(|digits| digits.parse().ok());
                let not_a_number = || CloseReason::violation("content-length is not a byte count");
                self.content_length = Some(length.ok_or_else(not_a_number)?);
            }
        }
        Ok(())
    }

    /// Where the frame's closing NUL is, or is going to be.
    fn find_end(&mut self, input: &[u8]) -> Result<Option<usize>, CloseReason> {
        let Some(length) = self.content_length else {
            let end = memchr(0, &input[self.searched..]).map(|offset| self.searched + offset);
            self.searched = input.len();
            return Ok(end);
        };
        let end = self.next_start.saturating_add(length);
        match input.get(end) {
            None | Some(0) => Ok(Some(end)),
            Some(_) => Err(CloseReason::violation("the body is longer than its content-length")),
        }
    }
}
