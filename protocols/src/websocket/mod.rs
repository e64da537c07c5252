//! The server's side of WebSocket framing (RFC 6455) and permessage-deflate (RFC 7692).
//!
//! tungstenite copies every payload it sends and has no compression, so only its frame header is
//! used here: frames written by this module can be shared by any number of connections.

mod decoder;
mod deflate;

pub use decoder::{Decoder, Incoming, Violation};
pub use deflate::{DeflateAgreement, negotiate_deflate};

use crate::FrameKind;

const FINAL: u8 = 0x80;
const COMPRESSED: u8 = 0x40;
const CLOSE: u8 = 0x8;
const PING: u8 = 0x9;
const PONG: u8 = 0xA;
const MAX_CONTROL_BYTES: usize = 125;

pub fn write_message(kind: FrameKind, payload: &[u8], out: &mut Vec<u8>) {
    write_frame(FINAL | opcode(kind), payload, out);
}

/// Compresses even what does not shrink. RFC 7692 allows a mix, but not every client takes one.
pub fn write_compressed(kind: FrameKind, payload: &[u8], window_bits: u8, out: &mut Vec<u8>) {
    write_frame(FINAL | COMPRESSED | opcode(kind), &deflate::compress(payload, window_bits), out);
}

pub fn write_ping(out: &mut Vec<u8>) {
    write_frame(FINAL | PING, &[], out);
}

pub fn write_pong(payload: &[u8], out: &mut Vec<u8>) {
    write_frame(FINAL | PONG, payload, out);
}

/// The reason is cut to fit a control frame.
pub fn write_close(code: u16, reason: &str, out: &mut Vec<u8>) {
    let reason = &reason[..reason.floor_char_boundary(MAX_CONTROL_BYTES - 2)];
    write_frame(FINAL | CLOSE, &[&code.to_be_bytes(), reason.as_bytes()].concat(), out);
}

fn opcode(kind: FrameKind) -> u8 {
    match kind {
        FrameKind::Text => 0x1,
        FrameKind::Binary => 0x2,
    }
}

fn write_frame(first_byte: u8, payload: &[u8], out: &mut Vec<u8>) {
    out.reserve(payload.len() + 10);
    out.push(first_byte);
    match u16::try_from(payload.len()) {
        Ok(short @ ..126) => out.push(short as u8),
        Ok(medium) => {
            out.push(126);
            out.extend_from_slice(&medium.to_be_bytes());
        }
        Err(_) => {
            out.push(127);
            out.extend_from_slice(&(payload.len() as u64).to_be_bytes());
        }
    }
    out.extend_from_slice(payload);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lengths_take_their_shortest_form() {
        for (length, header) in [
            (125, &[0x82, 125][..]),
            (126, &[0x82, 126, 0, 126]),
            (65_536, &[0x82, 127, 0, 0, 0, 0, 0, 1, 0, 0]),
        ] {
            let mut out = Vec::new();
            write_message(FrameKind::Binary, &vec![7; length], &mut out);
            assert_eq!((&out[..header.len()], out.len()), (header, header.len() + length));
        }
    }

    #[test]
    fn a_long_close_reason_is_cut_between_characters() {
        let mut out = Vec::new();
        write_close(1008, &"é".repeat(100), &mut out);
        assert_eq!(out[..4], [0x88, 124, 0x03, 0xF0]);
        assert_eq!(str::from_utf8(&out[4..]), Ok(&*"é".repeat(61)));
    }
}
