//! A back end that holds its writes back. redb writes to a file as it opens it, and a file that
//! turns out to be damaged or too new must be left as it was.

use std::sync::Arc;

use parking_lot::RwLock;
use redb::{BackendError, StorageBackend};

#[derive(Debug, Clone)]
pub struct Rehearsal {
    backend: Arc<dyn StorageBackend>,
    /// `None` once they have been performed, after which everything passes straight through.
    held: Arc<RwLock<Option<Held>>>,
}

#[derive(Debug)]
struct Held {
    steps: Vec<Step>,
    real_length: u64,
    length: u64,
}

#[derive(Debug)]
enum Step {
    Write(u64, Vec<u8>),
    SetLength(u64),
    Sync,
}

impl Rehearsal {
    pub fn new(backend: impl StorageBackend) -> Result<Self, BackendError> {
        let length = backend.len()?;
        let held = Held { steps: Vec::new(), real_length: length, length };
        Ok(Self { backend: Arc::new(backend), held: Arc::new(RwLock::new(Some(held))) })
    }

    /// Takes the same steps in the same order, so a crash among them is one that redb expects.
    pub fn perform(&self) -> Result<(), BackendError> {
        let mut held = self.held.write();
        for step in held.iter().flat_map(|held| &held.steps) {
            match step {
                Step::Write(offset, bytes) => self.backend.write(*offset, bytes)?,
                Step::SetLength(length) => self.backend.set_len(*length)?,
                Step::Sync => self.backend.sync_data()?,
            }
        }
        *held = None;
        Ok(())
    }

    /// Returns whether steps are still held back.
    fn hold(&self, step: impl FnOnce() -> Step) -> bool {
        if self.held.read().is_none() {
            return false;
        }
        let Some(held) = &mut *self.held.write() else { return false };
        let step = step();
        match &step {
            Step::Write(offset, bytes) => {
                held.length = held.length.max(offset + bytes.len() as u64)
            }
            Step::SetLength(length) => held.length = *length,
            Step::Sync => {}
        }
        held.steps.push(step);
        true
    }
}

impl StorageBackend for Rehearsal {
    fn len(&self) -> Result<u64, BackendError> {
        self.held.read().as_ref().map_or_else(|| self.backend.len(), |held| Ok(held.length))
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let Some(held) = &*self.held.read() else { return self.backend.read(offset, out) };
        let end = offset.saturating_add(out.len() as u64);
        if end > held.length {
            return Err(std::io::Error::from(std::io::ErrorKind::UnexpectedEof).into());
        }
        // Where a place in the file falls in `out`.
        let at = |place: u64| (place.clamp(offset, end) - offset) as usize;
        let (real, beyond) = out.split_at_mut(at(held.real_length));
        if !real.is_empty() {
            self.backend.read(offset, real)?;
        }
        beyond.fill(0);
        for step in &held.steps {
            match step {
                Step::Write(start, bytes) => {
                    let overlap = &mut out[at(*start)..at(start + bytes.len() as u64)];
                    let skipped = (offset.saturating_sub(*start) as usize).min(bytes.len());
                    overlap.copy_from_slice(&bytes[skipped..][..overlap.len()]);
                }
                Step::SetLength(length) => out[at(*length)..].fill(0),
                Step::Sync => {}
            }
        }
        Ok(())
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        if self.hold(|| Step::SetLength(length)) { Ok(()) } else { self.backend.set_len(length) }
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        if self.hold(|| Step::Sync) { Ok(()) } else { self.backend.sync_data() }
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> Result<(), BackendError> {
        let is_held = self.hold(|| Step::Write(offset, bytes.to_vec()));
        if is_held { Ok(()) } else { self.backend.write(offset, bytes) }
    }
}
