//! Pub/sub with next to no protocol, for Bun and the floor.
//!
//! `sub CHANNEL` is answered with `ok`. `pub CHANNEL PAYLOAD` delivers the payload alone.

use anyhow::Result;

use super::{Dialect, Heard, append};

pub struct Bare;

impl Dialect for Bare {
    fn confirms_greeting(&self) -> bool {
        false
    }

    fn subscribe(&mut self, channel: &str, _id: usize, out: &mut Vec<u8>) {
        append(&[b"sub ", channel.as_bytes()], out);
    }

    fn publish(&mut self, channel: &str, payload: &[u8], out: &mut Vec<u8>) {
        append(&[b"pub ", channel.as_bytes(), b" ", payload], out);
    }

    fn hear<'a>(&mut self, packet: &'a [u8]) -> Result<Heard<'a>> {
        Ok(if packet == b"ok" { Heard::Confirmation } else { Heard::Delivery(packet) })
    }
}
