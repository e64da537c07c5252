//! Reading a byte stream that may be cut anywhere.

use bytes::BytesMut;

/// Holds the start of a frame until the rest arrives. Between whole frames it owns no memory.
#[derive(Debug, Default)]
pub struct Reassembly {
    partial: BytesMut,
    /// The length of what [`Self::join`] last returned, if that was this buffer's own memory.
    lent: Option<usize>,
}

impl Reassembly {
    /// What was kept, followed by `data`. Consume whole frames from it, then [`Self::keep`] the rest.
    pub fn join(&mut self, data: BytesMut) -> BytesMut {
        if self.partial.is_empty() {
            self.lent = None;
            return data;
        }
        self.partial.extend_from_slice(&data);
        self.lent = Some(self.partial.len());
        std::mem::take(&mut self.partial)
    }

    pub fn keep(&mut self, rest: BytesMut) {
        // A long frame that is still growing stays where it is; copying it each time would be
        // quadratic. Anything else is copied out, to release the larger buffer around it.
        let still_growing = self.lent.take() == Some(rest.len());
        self.partial = if still_growing { rest } else { BytesMut::from(&rest[..]) };
    }

    pub fn len(&self) -> usize {
        self.partial.len()
    }

    pub fn is_empty(&self) -> bool {
        self.partial.is_empty()
    }
}
