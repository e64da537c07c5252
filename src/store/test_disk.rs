//! A disk for tests, which keeps only what is synced, and whose syncs can be held up or made to fail.

use std::{io, sync::Arc};

use parking_lot::{Condvar, Mutex};
use redb::{BackendError, StorageBackend};

use super::Store;

#[derive(Debug, Clone, Default)]
pub struct TestDisk(Arc<(Mutex<Platter>, Condvar)>);

/// Syncs wait for as long as this lives.
pub struct Stall(TestDisk);

#[derive(Debug, Default)]
struct Platter {
    written: Vec<u8>,
    synced: Vec<u8>,
    syncs: usize,
    is_stalled: bool,
    has_waiting_sync: bool,
    is_failing: bool,
}

impl TestDisk {
    pub fn store(&self) -> Store {
        Store::on_backend(self.clone()).unwrap()
    }

    /// Another disk, with what this one would have if the power went now.
    pub fn after_power_cut(&self) -> Self {
        let synced = self.0.0.lock().synced.clone();
        let platter = Platter { written: synced.clone(), synced, ..Platter::default() };
        Self(Arc::new((Mutex::new(platter), Condvar::new())))
    }

    /// From now on, no sync succeeds.
    pub fn fail(&self) {
        self.0.0.lock().is_failing = true;
    }

    pub fn stall(&self) -> Stall {
        self.0.0.lock().is_stalled = true;
        Stall(self.clone())
    }

    pub fn syncs(&self) -> usize {
        self.0.0.lock().syncs
    }

    pub fn bytes(&self) -> Vec<u8> {
        self.0.0.lock().written.clone()
    }
}

impl Stall {
    /// Returns once a sync is waiting.
    pub async fn reached(&self) {
        while !self.0.0.0.lock().has_waiting_sync {
            tokio::time::sleep(std::time::Duration::from_millis(1)).await;
        }
    }
}

impl Drop for Stall {
    fn drop(&mut self) {
        let (platter, resumed) = &*self.0.0;
        platter.lock().is_stalled = false;
        resumed.notify_all();
    }
}

impl StorageBackend for TestDisk {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.0.0.lock().written.len() as u64)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        out.copy_from_slice(&self.0.0.lock().written[offset as usize..][..out.len()]);
        Ok(())
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        self.0.0.lock().written.resize(length as usize, 0);
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        let mut platter = self.0.0.lock();
        platter.has_waiting_sync = true;
        self.0.1.wait_while(&mut platter, |platter| platter.is_stalled);
        platter.has_waiting_sync = false;
        if platter.is_failing {
            return Err(io::Error::from(io::ErrorKind::StorageFull).into());
        }
        platter.synced = platter.written.clone();
        platter.syncs += 1;
        Ok(())
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> Result<(), BackendError> {
        self.0.0.lock().written[offset as usize..][..bytes.len()].copy_from_slice(bytes);
        Ok(())
    }
}
