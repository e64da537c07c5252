//! Payloads that say where and when they come from, and are read without parsing their envelope.
//!
//! A payload is letters and digits: a random mark, four numbers in hexadecimal, and then filler.
//! The mark and the numbers take eight bytes each.

use memchr::memmem::Finder;
use rand::distr::{Alphanumeric, SampleString};

use crate::clock::Tick;

pub const STAMP_BYTES: usize = 40;
const MARK_BYTES: usize = 8;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Stamp {
    pub publisher: u32,
    pub channel: u32,
    /// Counts from 0 for each publisher and channel.
    pub sequence: u32,
    pub scheduled: Tick,
}

/// The form of one load's payloads. Other traffic, even another run's, lacks its mark.
pub struct Payload {
    blank: Vec<u8>,
    mark: Finder<'static>,
}

impl Payload {
    pub fn new(size: usize) -> Self {
        let blank =
            Alphanumeric.sample_string(&mut rand::rng(), size.max(STAMP_BYTES)).into_bytes();
        Self { mark: Finder::new(&blank[..MARK_BYTES]).into_owned(), blank }
    }

    pub fn size(&self) -> usize {
        self.blank.len()
    }

    pub fn write(&self, stamp: Stamp, out: &mut Vec<u8>) {
        out.clone_from(&self.blank);
        let numbers = [stamp.publisher, stamp.channel, stamp.sequence, stamp.scheduled.0];
        for (word, number) in
            out[MARK_BYTES..STAMP_BYTES].as_chunks_mut::<8>().0.iter_mut().zip(numbers)
        {
            *word = std::array::from_fn(|at| {
                b"0123456789abcdef"[(number >> (28 - 4 * at)) as usize & 15]
            });
        }
    }

    /// Where in `packet` the payload starts. `guess` is nearly always right.
    #[inline]
    pub fn find(&self, packet: &[u8], guess: usize) -> Option<usize> {
        let found = packet.get(guess..).and_then(<[u8]>::first_chunk::<MARK_BYTES>);
        if found == self.blank.first_chunk() { Some(guess) } else { self.mark.find(packet) }
    }

    /// `None` if the payload at the start of `bytes` was cut short, changed or lengthened.
    #[inline]
    pub fn read(&self, bytes: &[u8]) -> Option<Stamp> {
        let (stamp, rest) = bytes.split_first_chunk::<STAMP_BYTES>()?;
        let number = |index: usize| from_hex(stamp.as_chunks().0[index]);
        // No envelope goes on with a letter or a digit.
        let after = rest.strip_prefix(&self.blank[STAMP_BYTES..])?;
        (!after.first().is_some_and(u8::is_ascii_alphanumeric)).then(|| Stamp {
            publisher: number(1),
            channel: number(2),
            sequence: number(3),
            scheduled: Tick(number(4)),
        })
    }
}

/// All eight digits at once: a letter has bit 6 set, and is worth 9 more than its low four bits.
#[inline]
fn from_hex(digits: [u8; 8]) -> u32 {
    const ONES: u64 = u64::from_be_bytes([1; 8]);
    let digits = u64::from_be_bytes(digits);
    let nibbles = (digits & (ONES * 0x0F)) + 9 * ((digits >> 6) & ONES);
    let bytes = (nibbles | nibbles >> 4) & 0x00FF_00FF_00FF_00FF;
    let halves = (bytes | bytes >> 8) & 0x0000_FFFF_0000_FFFF;
    (halves | halves >> 16) as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stamp_is_found_in_any_envelope() {
        let stamp = Stamp {
            publisher: 0,
            channel: 0x0123_4567,
            sequence: 0x89AB_CDEF,
            scheduled: Tick(!0),
        };
        let (payload, mut bytes) = (Payload::new(200), Vec::new());
        payload.write(stamp, &mut bytes);
        assert!(bytes.len() == 200 && bytes.iter().all(u8::is_ascii_alphanumeric));

        let packet = [b"{\"data\":\"", &bytes[..], b"\"}"].concat();
        for guess in [0, 9, 500] {
            assert_eq!(payload.find(&packet, guess), Some(9));
        }
        assert_eq!(payload.read(&packet[9..]), Some(stamp));
        assert_eq!(payload.read(&bytes[..199]), None);
        assert_eq!(Payload::new(200).find(&packet, 9), None);
    }
}
