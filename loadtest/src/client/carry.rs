//! Reading a byte stream that may be cut anywhere, in place wherever possible.

use anyhow::{Result, ensure};

/// The most that a server may make the harness hold of one frame, message or packet.
pub const MAX_MESSAGE_BYTES: usize = 64 << 20;

/// The start of something whose end has not arrived. Empty, it owns no memory.
#[derive(Default)]
pub struct Carry(Vec<u8>);

impl Carry {
    /// Gives `take` what is left until it returns `None`; otherwise it returns how much it used.
    #[inline]
    pub fn feed(
        &mut self,
        data: &[u8],
        mut take: impl FnMut(&[u8]) -> Result<Option<usize>>,
    ) -> Result<()> {
        let carried = !self.0.is_empty();
        if carried {
            self.0.extend_from_slice(data);
        }
        let whole = if carried { &self.0 } else { data };
        let mut rest = whole;
        while !rest.is_empty()
            && let Some(used) = take(rest)?
        {
            rest = &rest[used..];
        }
        ensure!(rest.len() <= MAX_MESSAGE_BYTES, "the server sent a message of over 64 MiB");
        let changed = if carried { rest.len() < whole.len() } else { !rest.is_empty() };
        if changed {
            self.0 = rest.to_vec();
        }
        Ok(())
    }
}
