//! The NATS client protocol. A `PING` after a request makes the server confirm it.

use anyhow::{Context, Result};
use serde_json::json;

use super::{Dialect, Heard, append, decimal, refusal, unreadable};
use crate::options::ServerOptions;

pub struct Nats;

impl Dialect for Nats {
    fn greet(&self, options: &ServerOptions, out: &mut Vec<u8>) {
        let connect = match options.login() {
            Some((user, password)) => json!({ "verbose": false, "user": user, "pass": password }),
            None => json!({ "verbose": false, "auth_token": options.token }),
        };
        out.extend(format!("CONNECT {connect}\r\nPING\r\n").bytes());
    }

    fn subscribe(&mut self, channel: &str, id: usize, out: &mut Vec<u8>) {
        out.extend(format!("SUB {channel} {id}\r\nPING\r\n").bytes());
    }

    fn publish(&mut self, channel: &str, payload: &[u8], out: &mut Vec<u8>) {
        let mut digits = itoa::Buffer::new();
        let length = digits.format(payload.len()).as_bytes();
        append(&[b"PUB ", channel.as_bytes(), b" ", length, b"\r\n", payload, b"\r\n"], out);
    }

    fn packet_length(&mut self, bytes: &[u8]) -> Result<Option<usize>> {
        let Some(end) = memchr::memchr(b'\n', bytes) else { return Ok(None) };
        let mut length = end + 1;
        if bytes.starts_with(b"MSG ") {
            let size = bytes[..end].rsplit(|byte| *byte == b' ').next().and_then(decimal);
            length += size.with_context(|| unreadable(bytes))? + 2;
        }
        Ok((length <= bytes.len()).then_some(length))
    }

    fn hear<'a>(&mut self, packet: &'a [u8]) -> Result<Heard<'a>> {
        let (line, rest) = packet.split_at(memchr::memchr(b'\n', packet).map_or(0, |end| end + 1));
        Ok(match line.split_at_checked(4) {
            Some((b"MSG ", _)) => Heard::Delivery(&rest[..rest.len() - 2]),
            Some((b"PONG", _)) => Heard::Confirmation,
            Some((b"PING", _)) => Heard::Ping { answer: b"PONG\r\n" },
            Some((b"-ERR", reason)) => return Err(refusal(reason)),
            _ => Heard::Nothing,
        })
    }
}
