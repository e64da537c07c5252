//! Follows an encoded message, piece by piece, and spoils it where decoding would be unsafe.
//!
//! The library decodes by recursion with no limit, and makes room for whatever a value claims, so a
//! few bytes from any publisher could exhaust the stack or the memory. In lists, maps and arrays it
//! goes by counts and ignores sizes, and so does this.

use crate::bridges::wire::MAX_FRAME_BYTES;

pub const MAX_DEPTH: usize = 64;
/// In an array, a null or a zero takes no byte, yet the library makes room for each.
const MAX_WEIGHTLESS: u64 = 65_536;

/// No type has this code, so decoding fails at it.
const NO_TYPE: u8 = 0xFE;
const DESCRIBED: u8 = 0x00;
const MAPS: [u8; 2] = [0xC1, 0xD1];

#[derive(Default)]
pub struct Nesting {
    open: Vec<Level>,
    next: Part,
    weightless: u64,
}

struct Level {
    values_left: u64,
    /// In an array, the code that its elements share.
    element: Option<u8>,
}

#[derive(Default, Clone, Copy)]
enum Part {
    #[default]
    Code,
    /// A size, or a size and a count.
    Head {
        code: u8,
        bytes_left: u8,
        value: u64,
    },
    ElementCode {
        count: u64,
    },
    Content {
        bytes_left: u64,
    },
    Spoilt,
}

impl Nesting {
    pub fn screen(&mut self, mut piece: &mut [u8]) {
        while let Some(&byte) = piece.first() {
            let mut taken = 1;
            let next = match self.next {
                Part::Code => self.begin(byte),
                // A size is believed before its content is missed, so its first byte must go too.
                Part::Head { code: 0xB0..0xC0, bytes_left: 4, .. }
                    if usize::from(byte) << 24 >= MAX_FRAME_BYTES =>
                {
                    piece[0] = 0;
                    Some(Part::Spoilt)
                }
                Part::Head { code, bytes_left, value } => {
                    let (bytes_left, value) = (bytes_left - 1, value << 8 | u64::from(byte));
                    match bytes_left {
                        0 => self.after_head(code, value),
                        _ => Some(Part::Head { code, bytes_left, value }),
                    }
                }
                Part::ElementCode { count } => self.begin_array(byte, count),
                Part::Content { bytes_left } => {
                    taken = piece.len().min(bytes_left.try_into().unwrap_or(usize::MAX));
                    Some(self.skip(bytes_left - taken as u64))
                }
                Part::Spoilt => None,
            };
            self.next = next.unwrap_or(Part::Spoilt);
            if next.is_none() {
                return piece.fill(NO_TYPE);
            }
            piece = &mut piece[taken..];
        }
    }

    fn begin(&mut self, code: u8) -> Option<Part> {
        match fixed_width(code) {
            Some(width) => Some(self.skip(width)),
            None if code == DESCRIBED => self.descend(2, None),
            None => head(code),
        }
    }

    fn after_head(&mut self, code: u8, head: u64) -> Option<Part> {
        let count = head & if code & 0x10 == 0 { 0xFF } else { 0xFFFF_FFFF };
        match code {
            ..0xC0 => Some(self.skip(head)),
            _ if count == 0 => Some(self.skip(0)),
            _ if MAPS.contains(&code) && count % 2 == 1 => None,
            0xC0..0xE0 => self.descend(count, None),
            _ => Some(Part::ElementCode { count }),
        }
    }

    /// The library loses its place in an array of compound values, and could not be followed.
    fn begin_array(&mut self, code: u8, count: u64) -> Option<Part> {
        match fixed_width(code) {
            Some(0) => {
                self.weightless += count;
                (self.weightless <= MAX_WEIGHTLESS).then(|| self.skip(0))
            }
            Some(width) => Some(self.skip(width * count)),
            None if (0xA0..0xC0).contains(&code) => self.descend(count, Some(code)),
            None => None,
        }
    }

    fn descend(&mut self, values_left: u64, element: Option<u8>) -> Option<Part> {
        self.open.push(Level { values_left, element });
        (self.open.len() <= MAX_DEPTH).then(|| self.next_value())
    }

    /// A value ends after `bytes_left` more, and with it each level whose last it is.
    fn skip(&mut self, bytes_left: u64) -> Part {
        if bytes_left > 0 {
            return Part::Content { bytes_left };
        }
        while self.open.pop_if(|level| level.values_left == 1).is_some() {}
        if let Some(level) = self.open.last_mut() {
            level.values_left -= 1;
        }
        self.next_value()
    }

    fn next_value(&self) -> Part {
        self.open.last().and_then(|level| head(level.element?)).unwrap_or(Part::Code)
    }
}

/// AMQP 1.0, section 1.2: a code's first half tells how its value is laid out.
fn fixed_width(code: u8) -> Option<u64> {
    [0, 1, 2, 4, 8, 16].get(usize::from(code >> 4).checked_sub(4)?).copied()
}

fn head(code: u8) -> Option<Part> {
    let bytes_left = [1, 4, 2, 8, 2, 8][usize::from(code >> 4).checked_sub(0xA)?];
    Some(Part::Head { code, bytes_left, value: 0 })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Wherever the frames divide it.
    fn passes(message: &[u8]) -> bool {
        let in_pieces_of = |length| {
            let (mut nesting, mut screened) = (Nesting::default(), message.to_vec());
            screened.chunks_mut(length).for_each(|piece| nesting.screen(piece));
            screened == message
        };
        assert!((2..12).all(|length| in_pieces_of(length) == in_pieces_of(1)));
        in_pieces_of(1)
    }

    #[test]
    fn every_way_to_nest_has_the_limit() {
        for level in [
            &b"\x00\x53\x01"[..],
            b"\xC0\x01\x01",
            b"\xC1\x01\x02\xA1\x01k",
            b"\xD0\0\0\0\x04\0\0\0\x02\x70\0\0\0\0",
        ] {
            assert!(passes(&[level.repeat(MAX_DEPTH), vec![0x40]].concat().repeat(3)));
            assert!(!passes(&[level.repeat(MAX_DEPTH + 1), vec![0x40]].concat()));
        }
        assert!(!passes(b"\xC1\x02\x01\x40"), "a map with a key and no value");
        assert!(!passes(b"\xE0\x04\x01\xC0\x01\0"), "an array of lists");
    }

    #[test]
    fn a_few_bytes_cannot_stand_for_millions_of_values() {
        let nulls = b"\xF0\0\x01\0\0\0\0\x80\0\x40";
        assert!(passes(&nulls.repeat(2)));
        assert!(!passes(&nulls.repeat(3)));
    }

    #[test]
    fn a_string_cannot_claim_gigabytes() {
        let mut string = *b"\xB1\xFF\xFF\xFF\x7Fn";
        Nesting::default().screen(&mut string);
        assert_eq!(&string, b"\xB1\0\xFE\xFE\xFE\xFE");
        assert!(passes(b"\xB1\x03\xFF\xFF\xFFn"));
    }

    #[test]
    fn content_is_not_taken_for_structure() {
        let zeros = |head: &[u8]| [head, &[0; 200]].concat();
        let binaries = [&b"\xE0\0\x02\xA0"[..], &zeros(b"\xC8"), &zeros(b"\xC8")].concat();
        let values = [zeros(b"\xB0\0\0\0\xC8"), zeros(b"\xE0\xCA\x32\x70"), binaries].concat();
        assert!(passes(&[b"\xC0\0\x05\x45\xC1\x01\0", &values[..]].concat().repeat(100)));
    }
}
