//! What the targets in `fuzz/` call. Each takes any bytes, and panics only at a fault of the hub's.
//!
//! Where an input is several frames or records, a line with only `~` stands between them.

mod frames;
mod records;
#[cfg(test)]
mod tests;

use std::{cell::RefCell, sync::Arc};

use tokio::runtime::{Builder, Runtime};

pub use self::{
    frames::websocket,
    records::{files, store},
};
#[cfg(feature = "amqp1")]
pub use crate::bridges::fuzzing::amqp1;
pub use crate::{
    bridges::fuzzing::bridges,
    cluster::fuzzing::cluster,
    feeds::fuzzing::{account, calls, capture, venues},
    server::fuzzing::{apprtc, dataset, mqtt, proxy, pusher, pusher_api, sgc, signalr, stomp},
};
use crate::{core::Core, server::fuzzing::start_witnesses};

/// A hub is slow to start, so it serves this many inputs.
const INPUTS_A_HUB: usize = 500;

const CONFIG: &str = r##"
    auth.anonymous = { subscribe = ["#"], publish = ["#", "$rpc.#"], call = ["#"] }
    limits.message_bytes = 65536
    channels = [{ match = "kept.#", history = 5 }, { match = "safe.#", history = 5, durable = true }]
    apprtc = {}

    [[pusher.apps]]
    id = "id"
    key = "key"
    secret = "secret"
    client_events = true
    subscription_count = true

    [[datasets]]
    name = "quotes"
    key = ["id"]
    fields = { id = "integer", name = "string", price = "decimal", on = "boolean", at = "datetime", file = "blob" }
"##;

struct Hub {
    core: Arc<Core>,
    runtime: Runtime,
    inputs: usize,
}

thread_local! {
    static HUB: RefCell<Option<Hub>> = const { RefCell::new(None) };
}

pub(crate) fn pieces(input: &[u8]) -> impl Iterator<Item = &[u8]> {
    const BETWEEN: &[u8] = b"\n~\n";
    let mut rest = Some(input);
    std::iter::from_fn(move || {
        let all = rest?;
        let end = all.windows(BETWEEN.len()).position(|window| window == BETWEEN);
        rest = end.map(|end| &all[end + BETWEEN.len()..]);
        Some(&all[..end.unwrap_or(all.len())])
    })
}

pub(crate) fn assert_json(text: &[u8]) {
    if let Err(error) = serde_json::from_slice::<&serde_json::value::RawValue>(text) {
        panic!("the hub wrote bad JSON ({error}): {}", text.escape_ascii());
    }
}

/// Runs `work` in a hub that has no socket, and a subscriber to everything in each protocol.
pub(crate) fn with_hub<T>(work: impl AsyncFnOnce(&Arc<Core>) -> T) -> T {
    HUB.with_borrow_mut(|hub| {
        hub.take_if(|hub| hub.inputs == INPUTS_A_HUB);
        let hub = hub.get_or_insert_with(|| {
            let runtime = runtime();
            let core = runtime.block_on(async {
                let core = Core::new(config()).expect("the hub starts");
                start_witnesses(&core).await;
                core
            });
            Hub { core, runtime, inputs: 0 }
        });
        hub.inputs += 1;
        hub.runtime.block_on(work(&hub.core))
    })
}

fn config() -> crate::config::Config {
    toml::from_str(CONFIG).expect("the configuration is valid")
}

/// It has no I/O, so no input can make it reach a network.
fn runtime() -> Runtime {
    Builder::new_current_thread().enable_time().build().expect("a runtime starts")
}
