//! MQTT's data types: the fixed header, integers, strings and property lists.

use bytes::{Buf, Bytes};
use bytestring::ByteString;

use super::fault::Fault;
use crate::Qos;

pub const CONNECT: u8 = 0x10;
pub const PUBLISH: u8 = 0x30;
pub const PINGRESP: u8 = 0xD0;

/// The largest packet that a fixed header can describe.
pub const MAX_PACKET_BYTES: u32 = 5 + 0x0FFF_FFFF;

/// MQTT 5, section 2.2.2.2.
pub mod property {
    pub const PAYLOAD_FORMAT: u8 = 0x01;
    pub const MESSAGE_EXPIRY: u8 = 0x02;
    pub const CONTENT_TYPE: u8 = 0x03;
    pub const RESPONSE_TOPIC: u8 = 0x08;
    pub const CORRELATION_DATA: u8 = 0x09;
    pub const SUBSCRIPTION_ID: u8 = 0x0B;
    pub const SESSION_EXPIRY: u8 = 0x11;
    pub const AUTHENTICATION_METHOD: u8 = 0x15;
    pub const AUTHENTICATION_DATA: u8 = 0x16;
    pub const REQUEST_PROBLEM_INFORMATION: u8 = 0x17;
    pub const WILL_DELAY: u8 = 0x18;
    pub const REQUEST_RESPONSE_INFORMATION: u8 = 0x19;
    pub const RECEIVE_MAXIMUM: u8 = 0x21;
    pub const TOPIC_ALIAS_MAXIMUM: u8 = 0x22;
    pub const TOPIC_ALIAS: u8 = 0x23;
    pub const USER: u8 = 0x26;
    pub const MAXIMUM_PACKET_SIZE: u8 = 0x27;
}

/// A packet's fixed header.
#[derive(Debug, Clone, Copy)]
pub struct Header {
    pub first_byte: u8,
    pub len: usize,
    pub packet_len: usize,
}

impl Header {
    /// The header at the start of `input`, once it is all there.
    pub fn peek(input: &[u8]) -> Result<Option<Self>, Fault> {
        let Some((&first_byte, rest)) = input.split_first() else { return Ok(None) };
        Ok(read_varint(rest)?.map(|(remaining, width)| Self {
            first_byte,
            len: 1 + width,
            packet_len: 1 + width + remaining,
        }))
    }

    pub fn body(self, mut packet: Bytes) -> Bytes {
        packet.advance(self.len);
        packet
    }
}

/// A cursor over part of a packet. What it hands out shares the packet's memory.
pub struct Reader<'a> {
    packet: &'a Bytes,
    rest: &'a [u8],
}

impl<'a> Reader<'a> {
    pub fn new(packet: &'a Bytes) -> Self {
        Self { packet, rest: packet }
    }

    pub fn remaining(&self) -> usize {
        self.rest.len()
    }

    pub fn u8(&mut self) -> Result<u8, Fault> {
        self.array().map(u8::from_be_bytes)
    }

    pub fn u16(&mut self) -> Result<u16, Fault> {
        self.array().map(u16::from_be_bytes)
    }

    pub fn u32(&mut self) -> Result<u32, Fault> {
        self.array().map(u32::from_be_bytes)
    }

    pub fn flag(&mut self) -> Result<bool, Fault> {
        match self.u8()? {
            0 => Ok(false),
            1 => Ok(true),
            other => Err(Fault::protocol(format!("a property that is 0 or 1 is {other}"))),
        }
    }

    pub fn packet_id(&mut self) -> Result<u16, Fault> {
        match self.u16()? {
            0 => Err(Fault::malformed("the packet identifier is 0")),
            id => Ok(id),
        }
    }

    pub fn binary(&mut self) -> Result<&'a [u8], Fault> {
        let len = self.u16()?;
        self.take(len.into())
    }

    pub fn shared_binary(&mut self) -> Result<Bytes, Fault> {
        self.binary().map(|bytes| self.packet.slice_ref(bytes))
    }

    pub fn text(&mut self) -> Result<&'a str, Fault> {
        let text = str::from_utf8(self.binary()?);
        check_text(text.map_err(|_| Fault::malformed("a string is not UTF-8"))?)
    }

    pub fn shared_text(&mut self) -> Result<ByteString, Fault> {
        let bytes = self.packet.slice_ref(self.text()?.as_bytes());
        ByteString::try_from(bytes).map_err(Fault::malformed)
    }

    /// Reads a property list. `read` takes each value, or returns false for a foreign identifier.
    pub fn properties(
        &mut self,
        mut read: impl FnMut(u8, &mut Self) -> Result<bool, Fault>,
    ) -> Result<(), Fault> {
        let (len, width) = read_varint(self.rest)?.ok_or_else(cut_short)?;
        self.take(width)?;
        let mut list = Self { packet: self.packet, rest: self.take(len)? };
        let mut seen = 0u64;
        while list.remaining() > 0 {
            let id = list.u8()?;
            if !read(id, &mut list)? {
                return Err(Fault::malformed(format!("property {id:#04x} does not belong here")));
            }
            if id != property::USER && seen & 1 << id != 0 {
                return Err(Fault::protocol(format!("property {id:#04x} is repeated")));
            }
            seen |= 1 << id;
        }
        Ok(())
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N], Fault> {
        let (array, rest) = self.rest.split_first_chunk().ok_or_else(cut_short)?;
        self.rest = rest;
        Ok(*array)
    }

    fn take(&mut self, len: usize) -> Result<&'a [u8], Fault> {
        self.rest.split_off(..len).ok_or_else(cut_short)
    }
}

pub fn check_text(text: &str) -> Result<&str, Fault> {
    if text.contains('\0') { Err(Fault::malformed("a string holds U+0000")) } else { Ok(text) }
}

pub fn qos(bits: u8) -> Result<Qos, Fault> {
    match bits & 0b11 {
        0 => Ok(Qos::AtMostOnce),
        1 => Ok(Qos::AtLeastOnce),
        2 => Ok(Qos::ExactlyOnce),
        _ => Err(Fault::malformed("there is no QoS 3")),
    }
}

/// Where fields are written. Writing to a `usize` first measures what writing to a buffer will take.
pub trait Sink {
    fn put(&mut self, bytes: &[u8]);

    fn put_varint(&mut self, mut value: usize) {
        while value >= 0x80 {
            self.put(&[value as u8 | 0x80]);
            value >>= 7;
        }
        self.put(&[value as u8]);
    }

    /// `bytes` must be at most 65,535 long.
    fn put_binary(&mut self, bytes: &[u8]) {
        self.put(&(bytes.len() as u16).to_be_bytes());
        self.put(bytes);
    }
}

impl Sink for Vec<u8> {
    fn put(&mut self, bytes: &[u8]) {
        self.extend_from_slice(bytes);
    }
}

impl Sink for usize {
    fn put(&mut self, bytes: &[u8]) {
        *self += bytes.len();
    }
}

/// A variable byte integer and its width, once it is all there.
fn read_varint(input: &[u8]) -> Result<Option<(usize, usize)>, Fault> {
    let mut value = 0;
    for (index, byte) in input.iter().enumerate() {
        value |= usize::from(byte & 0x7F) << (7 * index);
        if byte & 0x80 == 0 {
            return Ok(Some((value, index + 1)));
        } else if index == 3 {
            return Err(Fault::malformed("a length takes more than four bytes"));
        }
    }
    Ok(None)
}

fn cut_short() -> Fault {
    Fault::malformed("a field runs past the end of its packet or property list")
}
