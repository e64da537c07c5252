//! Compressed data from another server, which may inflate only so far.

use std::io::Read;

use anyhow::{Context, Result, ensure};
use base64::{Engine, prelude::BASE64_STANDARD};
use flate2::bufread::DeflateDecoder;

/// All that a decompressor gives, unless that is more than `limit` bytes.
pub fn inflate(decompressor: impl Read, limit: usize) -> Result<Vec<u8>> {
    let mut inflated = Vec::new();
    let mut bounded = decompressor.take(limit as u64 + 1);
    bounded.read_to_end(&mut inflated).context("it does not inflate")?;
    ensure!(inflated.len() <= limit, "it inflates to more than {limit} bytes");
    Ok(inflated)
}

/// Base64 of DEFLATE, with no header.
pub fn unpack(packed: &str, limit: usize) -> Result<Vec<u8>> {
    inflate(DeflateDecoder::new(&BASE64_STANDARD.decode(packed)?[..]), limit)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_inflates_too_far_is_refused_and_not_cut() {
        let digits = "MzQyNjE1M7ewNAAA";
        assert_eq!(unpack(digits, 10).unwrap(), b"1234567890");
        assert_eq!(unpack(digits, 9).unwrap_err().to_string(), "it inflates to more than 9 bytes");
    }
}
