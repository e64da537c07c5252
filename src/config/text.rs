//! Reads text files as editors save them.

use std::{io::Read, path::Path};

/// Far above any real configuration or key, and a stop to reading a device by mistake.
const MAX_BYTES: u64 = 16 * 1024 * 1024;

const MARK: &str = "\u{FEFF}";

/// UTF-8, or UTF-16 with a byte-order mark, with every line ending in `\n`. The error is the cause,
/// without the path.
pub fn read(path: &Path) -> Result<String, String> {
    read_from(std::fs::File::open(path).map_err(|error| error.to_string())?)
}

/// Like [`read`].
pub fn read_from(source: impl Read) -> Result<String, String> {
    let mut bytes = Vec::new();
    let read = source.take(MAX_BYTES + 1).read_to_end(&mut bytes);
    if read.map_err(|error| error.to_string())? as u64 > MAX_BYTES {
        return Err(format!("the file is larger than {MAX_BYTES} bytes"));
    }
    let text = decode(&bytes)?.replace("\r\n", "\n").replace('\r', "\n");
    // Files that are joined, as a chain's certificates are, bring a mark each.
    Ok(text.split_inclusive('\n').map(|line| line.trim_start_matches(MARK)).collect())
}

/// UTF-8 `bytes` without the byte-order mark that an editor may have put first.
pub fn unmarked(bytes: &[u8]) -> &[u8] {
    bytes.strip_prefix(MARK.as_bytes()).unwrap_or(bytes)
}

/// A value without what the file that it was taken from put around it.
pub(super) fn bare(value: &str) -> &str {
    value.trim_start_matches(MARK).trim_end_matches(['\r', '\n'])
}

fn decode(bytes: &[u8]) -> Result<String, String> {
    let utf16 = |rest: &[u8], unit: fn([u8; 2]) -> u16| match rest.as_chunks() {
        (pairs, []) => {
            char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<_, _>>().ok()
        }
        _ => None,
    };
    let wide = match bytes {
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..] => {
            return Err("the file is UTF-32: save it as UTF-8".into());
        }
        // An ASN.1 sequence, with a long length or another sequence or a number inside.
        [0x30, 0x80..=0x83, ..] | [0x30, _, 0x30 | 0x02, 0..0x20, ..] => {
            return Err("the file is binary, as DER and PKCS #12 are: convert it to PEM".into());
        }
        [0xFF, 0xFE, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xFE, 0xFF, rest @ ..] => utf16(rest, u16::from_be_bytes),
        _ => return utf8(bytes),
    };
    wide.ok_or_else(|| "the file starts as UTF-16 but is not: save it as UTF-8".into())
}

fn utf8(bytes: &[u8]) -> Result<String, String> {
    if bytes.contains(&0) {
        return Err("the file holds NUL bytes, as UTF-16 does: save it as UTF-8".into());
    }
    str::from_utf8(bytes).map(str::to_owned).map_err(|error| {
        format!("line {} is not UTF-8: save the file as UTF-8", line_at(bytes, error.valid_up_to()))
    })
}

/// The number of the line that holds the byte at `offset`.
pub fn line_at(bytes: &[u8], offset: usize) -> usize {
    1 + bytes.iter().take(offset).filter(|byte| **byte == b'\n').count()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn byte_order_marks_are_understood() {
        for bytes in [&b"\xEF\xBB\xBFa\xC3\xA9"[..], b"\xFF\xFEa\0\xE9\0", b"\xFE\xFF\0a\0\xE9"] {
            assert_eq!(read_from(bytes).as_deref(), Ok("aé"));
        }
        assert_eq!(decode(b"a\n\xE9").unwrap_err(), "line 2 is not UTF-8: save the file as UTF-8");
    }
}
