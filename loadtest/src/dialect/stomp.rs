//! STOMP 1.2.

use anyhow::{Context, Result};
use memchr::{memchr, memchr2};

use super::{Dialect, Heard, append, decimal, refusal, unreadable};
use crate::options::ServerOptions;

#[derive(Default)]
pub struct Stomp {
    last_length: usize,
}

/// A frame's lines, up to and including the empty one.
struct Head<'a> {
    length: usize,
    content_length: Option<&'a [u8]>,
}

impl Dialect for Stomp {
    fn greet(&self, options: &ServerOptions, out: &mut Vec<u8>) {
        out.extend(b"CONNECT\naccept-version:1.2\nhost:/\nheart-beat:0,0\n");
        if let Some((user, password)) = options.login() {
            out.extend(format!("login:{user}\npasscode:{password}\n").bytes());
        }
        out.extend(b"\n\0");
    }

    fn subscribe(&mut self, channel: &str, id: usize, out: &mut Vec<u8>) {
        out.extend(
            format!("SUBSCRIBE\nid:sub-{id}\ndestination:{channel}\nreceipt:{id}\n\n\0").bytes(),
        );
    }

    fn publish(&mut self, channel: &str, payload: &[u8], out: &mut Vec<u8>) {
        let mut digits = itoa::Buffer::new();
        let length = digits.format(payload.len()).as_bytes();
        append(&[b"SEND\ndestination:", channel.as_bytes(), b"\ncontent-length:", length], out);
        append(&[b"\n\n", payload, b"\0"], out);
    }

    fn packet_length(&mut self, bytes: &[u8]) -> Result<Option<usize>> {
        if matches!(bytes[0], b'\n' | b'\r') {
            return Ok(Some(1));
        }
        // Reading headers costs more than the rest of a delivery. A WebSocket message as long as
        // the last frame, whose only NUL is its last byte, is taken for one more such frame.
        if bytes.len() == self.last_length && memchr(0, bytes) == Some(bytes.len() - 1) {
            return Ok(Some(bytes.len()));
        }
        let Some(head) = Head::of(bytes) else { return Ok(None) };
        let end = match head.content_length {
            Some(length) => head.length + decimal(length).with_context(|| unreadable(bytes))?,
            None => memchr(0, &bytes[head.length..]).map_or(bytes.len(), |end| head.length + end),
        };
        self.last_length = end + 1;
        Ok((end < bytes.len()).then_some(end + 1))
    }

    fn hear<'a>(&mut self, packet: &'a [u8]) -> Result<Heard<'a>> {
        // A line's end between frames is a packet of one byte, which leaves no frame here.
        let frame = &packet[..packet.len() - 1];
        let Some(head) = Head::of(frame) else { return Ok(Heard::Nothing) };
        let (head, body) = frame.split_at(head.length);
        Ok(match &head[..memchr2(b'\r', b'\n', head).unwrap_or_default()] {
            b"MESSAGE" => Heard::Delivery(body),
            b"CONNECTED" | b"RECEIPT" => Heard::Confirmation,
            b"ERROR" => {
                let mut lines = head.split(|byte| *byte == b'\n');
                let message = lines.find_map(|line| line.strip_prefix(b"message:"));
                return Err(refusal(message.unwrap_or(body)));
            }
            _ => anyhow::bail!(unreadable(packet)),
        })
    }
}

impl<'a> Head<'a> {
    fn of(frame: &'a [u8]) -> Option<Self> {
        let (mut length, mut content_length) = (0, None);
        loop {
            let line = &frame[length..];
            let line = &line[..memchr(b'\n', line)?];
            length += line.len() + 1;
            if matches!(line, b"" | b"\r") {
                return Some(Self { length, content_length });
            }
            content_length = content_length.or(line.strip_prefix(b"content-length:"));
        }
    }
}
