//! The leading pieces of questions and answers that are too large for one NATS message.

use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;

const MAX_BYTES: usize = 256 * 1024 * 1024;
/// By then its sender has given up.
const LIFETIME: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct Parcels(Mutex<HashMap<String, (Vec<u8>, Instant)>>);

impl Parcels {
    /// Returns whether there was room.
    pub fn add(&self, id: &str, piece: &[u8]) -> bool {
        let mut parcels = self.0.lock();
        parcels.retain(|_, (_, begun)| begun.elapsed() < LIFETIME);
        let has_room = parcels.values().map(|(bytes, _)| bytes.len()).sum::<usize>() < MAX_BYTES;
        if has_room {
            let (bytes, _) = parcels.entry(id.into()).or_insert((Vec::new(), Instant::now()));
            bytes.extend_from_slice(piece);
        }
        has_room
    }

    pub fn complete(&self, id: &str, last_piece: &[u8]) -> Option<Vec<u8>> {
        let (mut bytes, _) = self.0.lock().remove(id)?;
        bytes.extend_from_slice(last_piece);
        Some(bytes)
    }
}
