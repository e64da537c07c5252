//! What the hub reads back from its store.

use super::{config, pieces, runtime};
use crate::{core::Core, store::Store};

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
