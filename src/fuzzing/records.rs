//! What the hub reads back from its store, and from files.

use flate2::{Compression, read::GzEncoder};

use super::{config, pieces, runtime};
use crate::{
    config::text,
    core::Core,
    store::{Store, backup},
};

/// Keys and values in turn. A hub that finds them in its store starts, or says why not.
pub fn store(input: &[u8]) {
    runtime().block_on(async {
        let store = Store::open(None).expect("memory can be written");
        let (mut writes, mut pieces) = (store.writes(), pieces(input));
        while let (Some(key), Some(value)) = (pieces.next(), pieces.next()) {
            writes.put(key.to_vec(), value.to_vec());
        }
        let ticket = writes.ticket();
        drop(writes);
        store.synced(ticket).await.expect("memory can be written");
        if let Ok(core) = Core::with_store(config(), store) {
            core.broker.sweep();
            core.broker.store.close();
        }
    });
}

/// Read as a text file, as a backup, and as what is inside a backup's gzip.
pub fn files(input: &[u8]) {
    assert!(!text::read_from(input).is_ok_and(|text| text.contains('\r')));
    _ = backup::read(input).map(|records| records.map_while(Result::ok).count());
    if let Ok(records) = backup::read(GzEncoder::new(input, Compression::none())) {
        let sizes = records.map_while(Result::ok).map(|(key, value)| key.len() + value.len());
        assert!(sizes.sum::<usize>() < input.len());
    }
}
