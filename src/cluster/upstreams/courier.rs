//! Takes what is published for a bridge on this node to the node that runs it.
//!
//! A message stays in this node's buffer until the bridge's other side has confirmed it, so it
//! outlasts the owner. A consignment has an id, so that asking again sends nothing twice.

use std::{sync::Arc, time::Duration};

use base64::{Engine, prelude::BASE64_STANDARD};
use serde::{Deserialize, Serialize};
use tokio::time::{sleep, timeout};
use wirehub_protocols::{Message, Refusal};

use super::Deputy;
use crate::{
    bridges::{Buffer, Outgoing, Progress},
    cluster::{Cluster, NodeId, calls::PROMPTLY, unavailable, wire},
    store::record::{Fields, Reader},
};

const TOPIC: &str = "consign";
/// How long the owner waits for the other side before it says how far it has come.
const ANSWER_WITHIN: Duration = Duration::from_secs(1);
const RETRY_EVERY: Duration = Duration::from_millis(100);

#[derive(Serialize, Deserialize)]
struct Consignment {
    bridge: String,
    id: u64,
    /// In base64. Left out once the owner is known to have them.
    messages: Option<String>,
}

pub async fn run(deputy: &Deputy, buffer: &Buffer) {
    loop {
        buffer.rewind();
        let batch = buffer.next_batch().await;
        let is_done = match deputy.holder() {
            Ok(owner) => consign(deputy, buffer, owner, &batch).await,
            Err(_) => false,
        };
        if !is_done {
            sleep(RETRY_EVERY).await;
        }
    }
}

pub fn answer_couriers(cluster: &Arc<Cluster>) {
    let own = cluster.clone();
    cluster.calls.answer(TOPIC, move |from, Consignment { bridge, id, messages }| {
        let progress = own.upstreams.find(&bridge).and_then(|deputy| {
            let messages = messages.as_deref().map(unpack).transpose().map_err(unavailable)?;
            let taken =
                deputy.buffer.as_ref().and_then(|buffer| buffer.consign(from.0, id, messages));
            taken.ok_or_else(|| deputy.absent())
        });
        async move {
            let mut progress = progress?;
            _ = timeout(ANSWER_WITHIN, progress.wait_for(Progress::is_final)).await;
            Ok::<_, Refusal>(*progress.borrow())
        }
    });
}

/// Returns whether the other side has confirmed all of `batch`.
async fn consign(deputy: &Deputy, buffer: &Buffer, owner: NodeId, batch: &[Outgoing]) -> bool {
    let bridge = deputy.name.clone();
    let mut consignment = Consignment { bridge, id: rand::random(), messages: Some(pack(batch)) };
    loop {
        match deputy.cluster.calls.ask::<Progress>(owner, TOPIC, &consignment, PROMPTLY).await {
            Ok(progress) => {
                let confirmed = batch.len().saturating_sub(progress.left);
                batch[..confirmed].iter().for_each(|outgoing| buffer.confirm(outgoing.id));
                if progress.is_final() {
                    return progress.left == 0;
                }
                consignment.messages = None;
            }
            // While this node is cut off, it cannot know that the owner has not sent them.
            Err(_) if deputy.cluster.check().is_ok() && deputy.holder() != Ok(owner) => {
                return false;
            }
            Err(_) => {
                consignment.messages.get_or_insert_with(|| pack(batch));
                sleep(RETRY_EVERY).await;
            }
        }
    }
}

fn pack(batch: &[Outgoing]) -> String {
    let fields = Fields::value().list(batch.iter().map(|it| &*it.message), wire::write);
    BASE64_STANDARD.encode(fields.as_bytes())
}

pub fn unpack(packed: &str) -> anyhow::Result<Vec<Message>> {
    let bytes = BASE64_STANDARD.decode(packed)?;
    Ok(Reader::value(&bytes)?.list(wire::read)?)
}
