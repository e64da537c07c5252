//! A buffer in a cluster. Each node's takes what is published there, and that of the node where the
//! bridge runs also takes the others' messages, in consignments.

use std::{sync::Arc, time::Duration};

use foldhash::HashMap;
use serde::{Deserialize, Serialize};
use tokio::{
    sync::watch,
    time::{Instant, sleep},
};
use wirehub_protocols::{Channel, Message};

use super::{Buffer, DRAIN_RECHECK, DRAIN_TIMEOUT, Outgoing, line::Keeper};
use crate::config::datasets::CHANNEL_PREFIX;

/// How long a node that is cut off can still learn what became of its last consignment.
const MEMORY: Duration = Duration::from_hours(24);

/// Of a consignment, whose messages are confirmed in order.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Progress {
    pub left: usize,
    /// The bridge has stopped here, and what is left is for its next owner.
    is_returned: bool,
}

/// Each node's last: its id, its progress, and when it came.
#[derive(Default)]
pub struct Consignments(HashMap<u64, (u64, watch::Sender<Progress>, Instant)>);

impl Progress {
    pub fn is_final(&self) -> bool {
        self.left == 0 || self.is_returned
    }
}

impl Buffer {
    /// Takes what the bridge sends on of a batch that this node publishes.
    pub fn collect(&self, messages: &[Message]) {
        for run in messages.chunk_by(|a, b| a.channel == b.channel) {
            if self.hears(&run[0].channel) && !self.is_left_to_owner(&run[0].channel) {
                for message in run.iter().filter(|message| !message.extras().notice) {
                    let mut message = message.detached();
                    message.extras_mut().state = None;
                    self.keep(Arc::new(message));
                }
            }
        }
    }

    /// The next messages for the node where the bridge runs. Cancel-safe.
    pub async fn next_batch(&self) -> Vec<Outgoing> {
        loop {
            let batch: Vec<_> = std::iter::from_fn(|| self.take()).collect();
            if !batch.is_empty() {
                return batch;
            }
            self.changed.notified().await;
        }
    }

    /// Takes the consignment `id` of `node`, unless it has already. `None` if the bridge does not run here.
    pub fn consign(
        &self,
        node: u64,
        id: u64,
        messages: Option<Vec<Message>>,
    ) -> Option<watch::Receiver<Progress>> {
        let Consignments(all) = &mut *self.consignments.lock();
        if let Some((_, progress, _)) = all.get(&node).filter(|(last, ..)| *last == id) {
            return Some(progress.subscribe());
        }
        let messages = messages.filter(|_| self.is_open())?;
        let (progress, followed) =
            watch::channel(Progress { left: messages.len(), is_returned: false });
        let mut line = self.line.lock();
        messages.into_iter().for_each(|it| line.push(Arc::new(it), Keeper::Node(progress.clone())));
        self.changed.notify_one();
        if all.insert(node, (id, progress, Instant::now())).is_none() {
            all.retain(|_, (.., came)| came.elapsed() < MEMORY);
        }
        Some(followed)
    }

    /// Gives the bridge no more, and waits a little for the confirmation of what it has.
    pub async fn pause(&self) {
        self.set_open(false);
        let deadline = Instant::now() + DRAIN_TIMEOUT;
        while self.line.lock().has_unconfirmed() && Instant::now() < deadline {
            sleep(DRAIN_RECHECK).await;
        }
    }

    /// The bridge does not run here, so only what was published on this node stays.
    pub fn stand_by(&self) {
        self.set_open(false);
        let Consignments(all) = &*self.consignments.lock();
        self.line.lock().give_back(|keeper| matches!(keeper, Keeper::Buffer));
        for (_, progress, _) in all.values() {
            progress.send_modify(|progress| progress.is_returned = true);
        }
    }

    /// Whether the messages of `channel` are made by the cluster, so that the owner must listen for them.
    pub(super) fn is_left_to_owner(&self, channel: &Channel) -> bool {
        self.broker.history.is_durable(channel) || channel.as_str().starts_with(CHANNEL_PREFIX)
    }
}
