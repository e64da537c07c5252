//! Turns a client's frames into whole, checked messages.

use std::io::Cursor;

use bytes::{Buf, BytesMut};
use tungstenite::protocol::frame::{
    FrameHeader,
    coding::{Control, Data, OpCode},
};

use super::{MAX_CONTROL_BYTES, deflate};
use crate::{CloseReason, FrameKind};

/// Reads one client's frames.
#[derive(Debug)]
pub struct Decoder {
    max_message_bytes: usize,
    deflate: bool,
    unfinished: Option<Box<Unfinished>>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Incoming {
    Message(FrameKind, BytesMut),
    Ping(BytesMut),
    Pong,
    Close(Option<u16>),
}

/// A way of breaking RFC 6455 or RFC 7692.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Violation {
    #[error("a WebSocket frame has a reserved opcode")]
    ReservedOpcode,
    #[error("a WebSocket frame sets a reserved bit")]
    ReservedBit,
    #[error("a client's WebSocket frame is not masked")]
    Unmasked,
    #[error("a WebSocket control frame is fragmented or longer than 125 bytes")]
    BadControlFrame,
    #[error("a WebSocket continuation frame continues nothing")]
    StrayContinuation,
    #[error("a WebSocket message began before the last had ended")]
    UnfinishedMessage,
    #[error("a WebSocket close frame has an invalid code")]
    BadCloseCode,
    #[error("WebSocket text is not UTF-8")]
    NotUtf8,
    #[error("a compressed WebSocket message does not inflate")]
    BadDeflate,
}

/// The fragments of a message so far.
#[derive(Debug)]
struct Unfinished {
    kind: FrameKind,
    compressed: bool,
    bytes: BytesMut,
    /// How much of `bytes` is known to be UTF-8.
    checked: usize,
}

impl Violation {
    pub fn close_code(self) -> u16 {
        if matches!(self, Self::NotUtf8 | Self::BadDeflate) { 1007 } else { 1002 }
    }
}

impl Decoder {
    /// `max_message_bytes` limits a frame, a message of several frames, and an inflated message.
    pub fn new(max_message_bytes: usize, deflate: bool) -> Self {
        Self { max_message_bytes, deflate, unfinished: None }
    }

    /// What is held of a message whose last fragment has not come.
    pub fn fragment_bytes(&self) -> usize {
        self.unfinished.as_ref().map_or(0, |message| message.bytes.len())
    }

    /// Consumes whole frames up to the next message; a partial frame stays in `input`.
    pub fn decode(&mut self, input: &mut BytesMut) -> Result<Option<Incoming>, CloseReason> {
        loop {
            let mut cursor = Cursor::new(&input[..]);
            let parsed = FrameHeader::parse(&mut cursor).map_err(|_| Violation::ReservedOpcode)?;
            let Some((header, length)) = parsed else { return Ok(None) };
            let header_length = cursor.position() as usize;
            let length = usize::try_from(length).unwrap_or(usize::MAX);
            let mask = self.check(&header, length)?;
            if input.len() - header_length < length {
                return Ok(None);
            }
            input.advance(header_length);
            let mut payload = input.split_to(length);
            unmask(&mut payload, mask);

            let incoming = match header.opcode {
                OpCode::Control(Control::Ping) => Some(Incoming::Ping(payload)),
                OpCode::Control(Control::Pong) => Some(Incoming::Pong),
                OpCode::Control(_) => Some(Incoming::Close(close_code(&payload)?)),
                OpCode::Data(_) => self.add_fragment(&header, payload)?,
            };
            if incoming.is_some() {
                return Ok(incoming);
            }
        }
    }

    /// Judges a frame by its header, before its payload takes any room. Returns its mask.
    fn check(&self, header: &FrameHeader, length: usize) -> Result<[u8; 4], CloseReason> {
        let starts_message = matches!(header.opcode, OpCode::Data(Data::Text | Data::Binary));
        if header.rsv2 || header.rsv3 || header.rsv1 && !(self.deflate && starts_message) {
            return Err(Violation::ReservedBit.into());
        }
        let mask = header.mask.ok_or(Violation::Unmasked)?;
        let so_far = match (header.opcode, &self.unfinished) {
            (OpCode::Control(_), _) if header.is_final && length <= MAX_CONTROL_BYTES => {
                return Ok(mask);
            }
            (OpCode::Control(_), _) => return Err(Violation::BadControlFrame.into()),
            (_, Some(_)) if starts_message => return Err(Violation::UnfinishedMessage.into()),
            (_, None) if !starts_message => return Err(Violation::StrayContinuation.into()),
            (_, unfinished) => unfinished.as_ref().map_or(0, |unfinished| unfinished.bytes.len()),
        };
        if length > self.max_message_bytes - so_far {
            return Err(CloseReason::TooLarge { limit: self.max_message_bytes });
        }
        Ok(mask)
    }

    fn add_fragment(
        &mut self,
        header: &FrameHeader,
        payload: BytesMut,
    ) -> Result<Option<Incoming>, CloseReason> {
        let mut message = match self.unfinished.take() {
            Some(mut unfinished) => {
                unfinished.bytes.extend_from_slice(&payload);
                *unfinished
            }
            None => Unfinished {
                kind: if header.opcode == OpCode::Data(Data::Text) {
                    FrameKind::Text
                } else {
                    FrameKind::Binary
                },
                compressed: header.rsv1,
                // What is kept must not pin the read buffer.
                bytes: if header.is_final { payload } else { payload[..].into() },
                checked: 0,
            },
        };
        if message.compressed && header.is_final {
            message.bytes = deflate::inflate(&message.bytes, self.max_message_bytes)?;
            message.compressed = false;
        }
        if message.kind == FrameKind::Text && !message.compressed {
            match simdutf8::compat::from_utf8(&message.bytes[message.checked..]) {
                Ok(text) => message.checked += text.len(),
                // A fragment may end inside a character.
                Err(error) if error.error_len().is_none() && !header.is_final => {
                    message.checked += error.valid_up_to();
                }
                Err(_) => return Err(Violation::NotUtf8.into()),
            }
        }
        if header.is_final {
            return Ok(Some(Incoming::Message(message.kind, message.bytes)));
        }
        self.unfinished = Some(Box::new(message));
        Ok(None)
    }
}

/// RFC 6455, sections 5.5.1 and 7.4, with the codes registered since.
fn close_code(payload: &[u8]) -> Result<Option<u16>, Violation> {
    let Some((code, reason)) = payload.split_first_chunk() else {
        return if payload.is_empty() { Ok(None) } else { Err(Violation::BadCloseCode) };
    };
    match u16::from_be_bytes(*code) {
        code @ (1000..=1003 | 1007..=1014 | 3000..=4999) => {
            str::from_utf8(reason).map(|_| Some(code)).map_err(|_| Violation::NotUtf8)
        }
        _ => Err(Violation::BadCloseCode),
    }
}

fn unmask(payload: &mut [u8], mask: [u8; 4]) {
    let wide_mask = u128::from_ne_bytes(std::array::from_fn(|index| mask[index % 4]));
    let (words, tail) = payload.as_chunks_mut();
    for word in words {
        *word = (u128::from_ne_bytes(*word) ^ wide_mask).to_ne_bytes();
    }
    for (index, byte) in tail.iter_mut().enumerate() {
        *byte ^= mask[index % 4];
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn frame(first_byte: u8, payload: &[u8]) -> Vec<u8> {
        let mask = [1, 2, 3, 4];
        let masked = payload.iter().zip(mask.iter().cycle()).map(|(byte, mask)| byte ^ mask);
        [first_byte, 0x80 | payload.len() as u8].into_iter().chain(mask).chain(masked).collect()
    }

    fn decode_in_steps(
        bytes: &[u8],
        step: usize,
        deflate: bool,
    ) -> Result<Vec<Incoming>, CloseReason> {
        let (mut decoder, mut input, mut all) =
            (Decoder::new(100, deflate), BytesMut::new(), Vec::new());
        for chunk in bytes.chunks(step) {
            input.extend_from_slice(chunk);
            while let Some(incoming) = decoder.decode(&mut input)? {
                all.push(incoming);
            }
        }
        Ok(all)
    }

    #[test]
    fn fragments_join_around_a_ping_however_the_bytes_are_cut() {
        let text = "a message that ends in €".as_bytes();
        let (head, tail) = text.split_at(text.len() - 1);
        let bytes = [frame(0x01, head), frame(0x89, b"hi"), frame(0x80, tail)].concat();
        for step in 1..=bytes.len() {
            assert_eq!(
                decode_in_steps(&bytes, step, false).unwrap(),
                [Incoming::Ping(b"hi"[..].into()), Incoming::Message(FrameKind::Text, text.into())]
            );
        }
    }

    #[test]
    fn each_violation_is_named() {
        for (bytes, violation) in [
            (frame(0x83, b""), Violation::ReservedOpcode),
            (frame(0xC1, b""), Violation::ReservedBit),
            (vec![0x81, 0], Violation::Unmasked),
            (frame(0x09, b""), Violation::BadControlFrame),
            (frame(0x80, b""), Violation::StrayContinuation),
            ([frame(0x01, b""), frame(0x81, b"")].concat(), Violation::UnfinishedMessage),
            (frame(0x88, &1005_u16.to_be_bytes()), Violation::BadCloseCode),
            (frame(0x01, b"\xff"), Violation::NotUtf8),
        ] {
            assert_eq!(decode_in_steps(&bytes, 64, false), Err(violation.into()));
        }
    }

    #[test]
    fn size_is_limited_by_header_by_sum_and_after_inflating() {
        let huge_header = [&[0x82, 0xFF][..], &[0xFF; 8], &[0; 4]].concat();
        let fragments = [frame(0x02, &[0; 60]), frame(0x80, &[0; 41])].concat();
        let bomb = frame(0xC2, &deflate::compress(&[0; 101], 15));
        for bytes in [huge_header, fragments, bomb] {
            assert_eq!(
                decode_in_steps(&bytes, 64, true),
                Err(CloseReason::TooLarge { limit: 100 })
            );
        }
        let fits = frame(0xC2, &deflate::compress(&[0; 100], 15));
        let whole = Incoming::Message(FrameKind::Binary, [0; 100][..].into());
        assert_eq!(decode_in_steps(&fits, 64, true).unwrap(), [whole]);
    }
}
