//! The client's side of WebSocket framing (RFC 6455) and permessage-deflate (RFC 7692).
//!
//! Libraries allocate for each message, which costs more than a fast server spends sending it.

use std::cell::RefCell;

use anyhow::{Context, Result, bail, ensure};
use flate2::{Decompress, FlushDecompress, Status};

use super::carry::{Carry, MAX_MESSAGE_BYTES};

const CONTINUATION: u8 = 0x0;
pub const TEXT: u8 = 0x1;
pub const BINARY: u8 = 0x2;
const CLOSE: u8 = 0x8;
const PING: u8 = 0x9;
pub const PONG: u8 = 0xA;

const FINAL: u8 = 0x80;
const COMPRESSED: u8 = 0x40;
const RESERVED: u8 = 0x30;
const MASKED: u8 = 0x80;

thread_local! {
    /// Servers must compress without context takeover, so connections can share an inflater.
    static INFLATER: RefCell<(Decompress, Vec<u8>)> =
        RefCell::new((Decompress::new(false), vec![0; 1 << 16]));
}

pub enum Frame<'a> {
    Message(&'a [u8]),
    Ping(&'a [u8]),
}

pub struct FrameReader {
    deflate: bool,
    carry: Carry,
    /// The first byte of an unfinished message's first frame, and its fragments so far.
    unfinished: Option<(u8, Vec<u8>)>,
}

impl FrameReader {
    pub fn new(deflate: bool) -> Self {
        Self { deflate, carry: Carry::default(), unfinished: None }
    }

    /// A close frame is an error that carries the server's reason.
    #[inline]
    pub fn read(
        &mut self,
        data: &[u8],
        mut on_frame: impl FnMut(Frame<'_>) -> Result<()>,
    ) -> Result<()> {
        let forbidden = if self.deflate { RESERVED } else { RESERVED | COMPRESSED };
        self.carry.feed(data, |bytes| {
            let Some((payload, length)) = split(bytes)? else { return Ok(None) };
            let first = bytes[0];
            ensure!(first & forbidden == 0, "the server set a reserved WebSocket bit");
            match (first & 0x0F, &mut self.unfinished) {
                (TEXT | BINARY, None) if first & FINAL != 0 => {
                    deliver(first, payload, &mut on_frame)?;
                }
                (TEXT | BINARY, None) => self.unfinished = Some((first, payload.to_vec())),
                (CONTINUATION, Some((start, message))) => {
                    message.extend_from_slice(payload);
                    ensure!(message.len() <= MAX_MESSAGE_BYTES, "fragments add up to over 64 MiB");
                    if first & FINAL != 0 {
                        deliver(*start, message, &mut on_frame)?;
                        self.unfinished = None;
                    }
                }
                (PING, _) if payload.len() <= 125 => on_frame(Frame::Ping(payload))?,
                (PONG, _) => {}
                (CLOSE, _) => bail!(describe_close(payload)),
                (opcode, _) => bail!("the server sent a misplaced WebSocket frame ({opcode:#x})"),
            }
            Ok(Some(length))
        })
    }
}

/// Appends one masked frame.
pub fn write_frame(opcode: u8, payload: &[u8], out: &mut Vec<u8>) {
    out.push(FINAL | opcode);
    match u16::try_from(payload.len()) {
        Ok(short @ ..126) => out.push(MASKED | short as u8),
        Ok(medium) => out.extend([MASKED | 126].into_iter().chain(medium.to_be_bytes())),
        Err(_) => {
            out.extend([MASKED | 127].into_iter().chain((payload.len() as u64).to_be_bytes()))
        }
    }
    let mask: [u8; 4] = rand::random::<u32>().to_ne_bytes();
    out.extend_from_slice(&mask);
    let start = out.len();
    out.extend_from_slice(payload);
    let (words, tail) = out[start..].as_chunks_mut();
    for word in words {
        *word = (u32::from_ne_bytes(*word) ^ u32::from_ne_bytes(mask)).to_ne_bytes();
    }
    tail.iter_mut().zip(mask).for_each(|(byte, mask)| *byte ^= mask);
}

/// The first frame's payload and whole length, once all of it is there.
#[inline]
fn split(bytes: &[u8]) -> Result<Option<(&[u8], usize)>> {
    let (header, length) = match *bytes {
        [_, length @ ..126, ..] => (2, usize::from(length)),
        [_, 126, high, low, ..] => (4, usize::from(u16::from_be_bytes([high, low]))),
        [_, 127, a, b, c, d, e, f, g, h, ..] => {
            let length = u64::from_be_bytes([a, b, c, d, e, f, g, h]);
            ensure!(length <= MAX_MESSAGE_BYTES as u64, "the server sent a frame of over 64 MiB");
            (10, length as usize)
        }
        [_, MASKED..=0xFF, ..] => bail!("the server sent a masked WebSocket frame"),
        _ => return Ok(None),
    };
    Ok(bytes.get(header..header + length).map(|payload| (payload, header + length)))
}

#[inline]
fn deliver(
    first: u8,
    message: &[u8],
    on_frame: &mut impl FnMut(Frame<'_>) -> Result<()>,
) -> Result<()> {
    if first & COMPRESSED == 0 {
        return on_frame(Frame::Message(message));
    }
    INFLATER.with_borrow_mut(|(inflater, room)| {
        on_frame(Frame::Message(inflate(inflater, message, room)?))
    })
}

fn inflate<'a>(inflater: &mut Decompress, data: &[u8], room: &'a mut Vec<u8>) -> Result<&'a [u8]> {
    inflater.reset(false);
    // The sender has removed the empty block that ends a flush (RFC 7692, section 7.2).
    for mut input in [data, &[0, 0, 0xFF, 0xFF]] {
        loop {
            let (read, written) = (inflater.total_in(), inflater.total_out() as usize);
            let status = inflater
                .decompress(input, &mut room[written..], FlushDecompress::Sync)
                .context("a compressed message does not inflate")?;
            input = &input[(inflater.total_in() - read) as usize..];
            if status == Status::StreamEnd || (inflater.total_out() as usize) < room.len() {
                break;
            }
            ensure!(room.len() < MAX_MESSAGE_BYTES, "a message inflates to over 64 MiB");
            room.resize(room.len() * 2, 0);
        }
    }
    Ok(&room[..inflater.total_out() as usize])
}

fn describe_close(payload: &[u8]) -> String {
    let Some((code, reason)) = payload.split_first_chunk() else {
        return "the server closed the connection".into();
    };
    let (code, reason) = (u16::from_be_bytes(*code), super::quoted(reason));
    format!("the server closed the connection with code {code}, {reason}")
}

#[cfg(test)]
mod tests {
    use bytes::BytesMut;
    use wirehub_protocols::{
        FrameKind,
        websocket::{self, Decoder, Incoming},
    };

    use super::*;

    fn read_in_steps(bytes: &[u8], step: usize, deflate: bool) -> Result<Vec<String>> {
        let (mut reader, mut seen) = (FrameReader::new(deflate), Vec::new());
        for chunk in bytes.chunks(step) {
            reader.read(chunk, |frame| {
                seen.push(match frame {
                    Frame::Message(text) => String::from_utf8(text.to_vec())?,
                    Frame::Ping(text) => format!("ping {}", text.escape_ascii()),
                });
                Ok(())
            })?;
        }
        Ok(seen)
    }

    #[test]
    fn fragments_join_around_a_ping_however_the_bytes_are_cut() {
        let long = "x".repeat(200);
        let mut bytes = b"\x01\x02he\x89\x01!\x00\x01l\x80\x02lo\x8a\x00".to_vec();
        websocket::write_message(FrameKind::Text, long.as_bytes(), &mut bytes);
        for step in 1..=bytes.len() {
            assert_eq!(read_in_steps(&bytes, step, false).unwrap(), ["ping !", "hello", &long]);
        }
    }

    #[test]
    fn compressed_messages_inflate_only_where_agreed() {
        let (text, mut bytes) = ("0.01,".repeat(40_000), Vec::new());
        websocket::write_compressed(FrameKind::Text, text.as_bytes(), 15, &mut bytes);
        assert_eq!(read_in_steps(&bytes.repeat(2), 100, true).unwrap(), [&*text, &*text]);
        assert!(read_in_steps(&bytes, 100, false).is_err());
    }

    #[test]
    fn closes_and_violations_say_why() {
        for (bytes, cause) in [
            (&b"\x88\x06\x03\xf0slow"[..], "code 1008, \"slow\""),
            (b"\x81\x80abcd", "masked"),
            (b"\x80\x00", "misplaced"),
            (b"\x82\x7f\xff\xff\xff\xff\xff\xff\xff\xff", "over 64 MiB"),
        ] {
            let error = read_in_steps(bytes, 64, false).unwrap_err().to_string();
            assert!(error.contains(cause), "{error}");
        }
    }

    #[test]
    fn a_server_reads_what_is_written() {
        for length in [0, 125, 126, 65_535, 65_537] {
            let payload: Vec<u8> = (0..length).map(|index| index as u8).collect();
            let mut out = Vec::new();
            write_frame(BINARY, &payload, &mut out);
            let decoded = Decoder::new(1 << 20, false).decode(&mut BytesMut::from(&out[..]));
            assert_eq!(decoded, Ok(Some(Incoming::Message(FrameKind::Binary, payload[..].into()))));
        }
    }
}
