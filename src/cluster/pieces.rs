//! Bytes of any size over core NATS, from a sender whose pieces arrive in order. For those that may
//! come mixed, see `parcels`.

use bytes::Bytes;

use crate::store::record::{Fields, Reader, RecordError};

/// As much of a whole as one NATS message takes.
pub struct Piece {
    /// The whole's. A sender's numbers rise from 1.
    pub number: u64,
    offset: usize,
    total: usize,
    bytes: Bytes,
}

/// Puts one sender's pieces together.
pub struct Joiner {
    max_bytes: usize,
    /// The place of the last piece.
    last: (u64, usize),
    /// The pieces so far of that piece's whole.
    partial: Vec<u8>,
}

impl Piece {
    pub fn cut(number: u64, whole: Bytes, limit: usize) -> impl Iterator<Item = Self> {
        let total = whole.len();
        (0..total).step_by(limit).map(move |offset| {
            let bytes = whole.slice(offset..total.min(offset + limit));
            Self { number, offset, total, bytes }
        })
    }

    /// Rises with each of a sender's pieces.
    pub fn place(&self) -> (u64, usize) {
        (self.number, self.offset)
    }

    /// Ends a NATS message that starts with `head`.
    pub fn write(&self, head: Fields) -> Bytes {
        let head = head.number(self.number).number(self.offset as u64).number(self.total as u64);
        head.bytes(&self.bytes).done().into()
    }

    /// `rest` is what follows the head of `message`.
    pub fn read(mut rest: Reader<'_>, message: &Bytes) -> Result<Self, RecordError> {
        Ok(Self {
            number: rest.number()?,
            offset: rest.number()? as usize,
            total: rest.number()? as usize,
            bytes: message.slice_ref(rest.bytes()?),
        })
    }
}

impl Joiner {
    pub fn new(max_bytes: usize) -> Self {
        Self { max_bytes, last: (0, 0), partial: Vec::new() }
    }

    /// The whole that `piece` completes, unless it is a second copy, an earlier piece was lost, or
    /// the whole is too large.
    pub fn add(&mut self, piece: Piece) -> Option<Bytes> {
        if piece.place() <= self.last || piece.total > self.max_bytes {
            return None;
        }
        if std::mem::replace(&mut self.last, piece.place()).0 != piece.number {
            self.partial = Vec::new();
        }
        if piece.bytes.len() == piece.total {
            return Some(piece.bytes);
        }
        if piece.offset != self.partial.len() || piece.offset + piece.bytes.len() > piece.total {
            self.partial = Vec::new();
            return None;
        }
        self.partial.extend_from_slice(&piece.bytes);
        (self.partial.len() == piece.total).then(|| std::mem::take(&mut self.partial).into())
    }

    pub fn is_midway(&self) -> bool {
        !self.partial.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What comes of the pieces at `places`, among those of three wholes that are cut at three bytes.
    fn joined(max_bytes: usize, places: &[usize]) -> Vec<Bytes> {
        let wholes = (1..).zip(["abcdefg", "hi", "jklm"]);
        let pieces = wholes.flat_map(|(number, whole)| Piece::cut(number, whole.into(), 3));
        let sent: Vec<_> = pieces.map(|piece| piece.write(Fields::value())).collect();
        let read = |message: &Bytes| Piece::read(Reader::value(message).unwrap(), message).unwrap();
        let mut joiner = Joiner::new(max_bytes);
        places.iter().filter_map(|place| joiner.add(read(&sent[*place]))).collect()
    }

    #[test]
    fn each_whole_comes_once_however_its_pieces_are_repeated() {
        assert_eq!(joined(7, &[0, 0, 1, 0, 2, 2, 3, 3, 4, 5]), ["abcdefg", "hi", "jklm"]);
    }

    #[test]
    fn a_whole_that_lacks_a_piece_is_dropped_alone() {
        assert_eq!(joined(7, &[0, 2, 3, 4, 5]), ["hi", "jklm"]);
        assert_eq!(joined(7, &[0, 5]), [""; 0]);
    }

    #[test]
    fn a_whole_that_is_too_large_is_dropped_alone() {
        assert_eq!(joined(6, &[0, 1, 2, 3, 4, 5]), ["hi", "jklm"]);
    }
}
