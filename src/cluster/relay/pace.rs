//! Back-pressure from subscribers on other nodes, by the rules of one node.
//!
//! After each stretch of published bytes, whoever published the last of them is not read until the
//! nodes have said how that channel's subscribers keep up. So a quiet publisher seldom waits, and
//! never for another channel's subscribers.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use futures_util::{FutureExt, future::BoxFuture};
use wirehub_protocols::{Channel, Message, Refusal};

use crate::{
    broker::{Broker, Standing},
    cluster::Calls,
    config::Limits,
};

const TOPIC: &str = "pace";
/// A node that has stalled holds a publisher up for no longer than this.
const PATIENCE: Duration = Duration::from_secs(1);
const ASK_AGAIN_EVERY: Duration = Duration::from_millis(2);

pub struct Pace {
    calls: Arc<Calls>,
    broker: Arc<Broker>,
    outbox_bytes: usize,
    /// What is left of the present stretch.
    left: AtomicUsize,
}

impl Pace {
    pub fn start(calls: &Arc<Calls>, broker: &Arc<Broker>, limits: &Limits) -> Self {
        let own = broker.clone();
        calls.answer(TOPIC, move |_, channel: String| {
            let broker = own.clone();
            async move { Ok::<_, Refusal>(broker.standing(&Channel::literal(&channel)?)) }
        });
        let outbox_bytes = limits.outbox_bytes.get();
        let left = AtomicUsize::new(broker.batch_bytes(outbox_bytes));
        Self { calls: calls.clone(), broker: broker.clone(), outbox_bytes, left }
    }

    /// What the publisher of `messages` waits for before it goes on.
    pub fn after(&self, messages: &[Message]) -> Option<BoxFuture<'static, ()>> {
        let bytes: usize = messages.iter().map(Message::size).sum();
        let spend = |left: usize| Some(left.saturating_sub(bytes));
        let left = self.left.fetch_update(Relaxed, Relaxed, spend).ok()?;
        if left > bytes || messages.is_empty() {
            return None;
        }
        // Uneven, or of publishers who take turns the same one would always be chosen.
        let longest = self.broker.batch_bytes(self.outbox_bytes);
        self.left.store(rand::random_range(longest / 2..=longest), Relaxed);

        let place = (messages.len() * left / bytes).min(messages.len() - 1);
        let (channel, waiter) = (messages[place].channel.clone(), self.broker.count_waiter());
        let (calls, broker) = (self.calls.clone(), self.broker.clone());
        let waiting = async move {
            let (started, _counted) = (Instant::now(), waiter);
            while let Some(others) = standings(&calls, &channel).await
                && Standing::holds_up(&others, started.elapsed(), || broker.standing(&channel))
            {
                tokio::time::sleep(ASK_AGAIN_EVERY).await;
            }
        };
        Some(waiting.boxed())
    }
}

async fn standings(calls: &Calls, channel: &Channel) -> Option<Vec<Standing>> {
    let name = channel.as_str();
    let answers = tokio::time::timeout(PATIENCE, calls.ask_others(TOPIC, &name)).await.ok()?;
    Some(answers.into_iter().filter_map(|(_, standing)| standing.ok()).collect())
}
