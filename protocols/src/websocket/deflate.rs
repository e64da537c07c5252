//! permessage-deflate (RFC 7692), without context takeover in either direction.
//!
//! Every message stands alone, so one compressed copy serves all subscribers, and compressors
//! belong to threads instead of connections.

use std::{cell::RefCell, collections::BTreeMap};

use bytes::{Bytes, BytesMut};
use flate2::{Compress, Compression, Decompress, FlushCompress, FlushDecompress, Status};

use super::Violation;
use crate::CloseReason;

/// The empty block that ends a flush. Senders remove it and receivers put it back (section 7.2).
const FLUSH_MARKER: [u8; 4] = [0, 0, 0xFF, 0xFF];

thread_local! {
    static COMPRESSORS: RefCell<BTreeMap<u8, Compress>> = RefCell::default();
    static INFLATER: RefCell<Decompress> = RefCell::new(Decompress::new(false));
}

/// The terms on which a client's offer is accepted.
#[derive(Debug, PartialEq, Eq)]
pub struct DeflateAgreement {
    pub window_bits: u8,
    /// The value of the response's `Sec-WebSocket-Extensions`.
    pub response: String,
}

/// Accepts the first acceptable offer in a `Sec-WebSocket-Extensions` header.
pub fn negotiate_deflate(offers: &str) -> Option<DeflateAgreement> {
    offers.split(',').find_map(accept)
}

fn accept(offer: &str) -> Option<DeflateAgreement> {
    let mut parameters = offer.split(';').map(str::trim);
    parameters.next().filter(|name| *name == "permessage-deflate")?;
    let mut agreement = DeflateAgreement {
        window_bits: 15,
        response: "permessage-deflate; server_no_context_takeover; client_no_context_takeover"
            .into(),
    };
    let mut seen = Vec::new();
    for parameter in parameters {
        let (name, bits) = match parameter.split_once('=') {
            Some((name, value)) => {
                (name.trim(), Some(value.trim().trim_matches('"').parse::<u8>().ok()?))
            }
            None => (parameter, None),
        };
        match (name, bits) {
            _ if seen.contains(&name) => return None,
            ("server_no_context_takeover" | "client_no_context_takeover", None) => {}
            ("client_max_window_bits", None | Some(8..=15)) => {}
            // zlib cannot compress with a window of 8 bits.
            ("server_max_window_bits", Some(bits @ 9..=15)) => {
                agreement.window_bits = bits;
                agreement.response += &format!("; server_max_window_bits={bits}");
            }
            _ => return None,
        }
        seen.push(name);
    }
    Some(agreement)
}

pub(super) fn compress(payload: &[u8], window_bits: u8) -> Vec<u8> {
    COMPRESSORS.with_borrow_mut(|compressors| {
        let compressor = compressors.entry(window_bits).or_insert_with(|| {
            Compress::new_with_window_bits(Compression::default(), false, window_bits)
        });
        compressor.reset();
        let mut out = Vec::new();
        // The flush is complete once it leaves room over.
        while out.len() == out.capacity() {
            let rest = &payload[compressor.total_in() as usize..];
            out.reserve_exact(rest.len() + 64);
            compressor
                .compress_vec(rest, &mut out, FlushCompress::Sync)
                .expect("a fresh compressor with room cannot fail");
        }
        out.truncate(out.len() - FLUSH_MARKER.len());
        out
    })
}

pub(super) fn inflate(compressed: &[u8], limit: usize) -> Result<BytesMut, CloseReason> {
    INFLATER.with_borrow_mut(|inflater| {
        inflater.reset(false);
        let mut out = Vec::new();
        for mut input in [compressed, &FLUSH_MARKER] {
            loop {
                if out.len() == out.capacity() {
                    out.reserve_exact((out.len() + input.len() * 2).min(limit - out.len()) + 64);
                }
                let read_before = inflater.total_in();
                let status = inflater
                    .decompress_vec(input, &mut out, FlushDecompress::Sync)
                    .map_err(|_| Violation::BadDeflate)?;
                input = &input[(inflater.total_in() - read_before) as usize..];
                if out.len() > limit {
                    return Err(CloseReason::TooLarge { limit });
                }
                if status == Status::StreamEnd {
                    // More blocks may follow one that is marked final (section 7.2.1).
                    inflater.reset(false);
                } else if out.len() < out.capacity() {
                    // With room to spare, the inflater has stopped for want of input.
                    break;
                }
            }
        }
        Ok(Bytes::from(out).into())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn inflates_the_examples_of_the_rfc() {
        let one_block = [0xF2, 0x48, 0xCD, 0xC9, 0xC9, 0x07, 0x00];
        let final_block = [0xF3, 0x48, 0xCD, 0xC9, 0xC9, 0x07, 0x00, 0x00];
        let two_blocks = [0xF2, 0x48, 0x05, 0, 0, 0, 0xFF, 0xFF, 0xCA, 0xC9, 0xC9, 0x07, 0x00];
        for compressed in [&one_block[..], &final_block, &two_blocks] {
            assert_eq!(inflate(compressed, 100).unwrap(), "Hello");
        }
        assert_eq!(inflate(&[0xFF; 8], 100), Err(Violation::BadDeflate.into()));
    }

    #[test]
    fn a_final_block_does_not_end_the_message() {
        let hello = [0xF3, 0x48, 0xCD, 0xC9, 0xC9, 0x07, 0x00];
        assert_eq!(inflate(&[&hello[..], &hello, &[0]].concat(), 100).unwrap(), "HelloHello");
        assert_eq!(inflate(&hello, 100).unwrap(), "Hello");
    }

    #[test]
    fn what_is_compressed_inflates_again_whether_or_not_it_shrinks() {
        let noise = |length| {
            (0..length)
                .map(|n: u64| (n.wrapping_pow(5) % 251) as u8 ^ (n >> 8) as u8)
                .collect::<Vec<_>>()
        };
        let text = "0.00000000,".repeat(10_000).into_bytes();
        assert!(compress(&text, 9).len() < text.len() / 10);
        for payload in [text, noise(0), noise(1), noise(200), noise(1 << 20)] {
            for window_bits in [9, 15] {
                assert_eq!(
                    inflate(&compress(&payload, window_bits), payload.len()).unwrap(),
                    payload
                );
            }
        }
    }

    #[test]
    fn the_first_acceptable_offer_wins() {
        let bits = |offers| negotiate_deflate(offers).map(|agreement| agreement.window_bits);
        assert_eq!(bits("permessage-deflate; client_max_window_bits"), Some(15));
        assert_eq!(
            bits("permessage-deflate; server_max_window_bits=8, permessage-deflate"),
            Some(15)
        );
        assert_eq!(
            bits("x-webkit-deflate-frame, permessage-deflate; server_max_window_bits=\"10\""),
            Some(10)
        );
        assert_eq!(bits("permessage-deflate; unknown"), None);
        assert_eq!(
            bits("permessage-deflate; client_max_window_bits; client_max_window_bits"),
            None
        );
    }
}
