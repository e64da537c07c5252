//! What an administrator may ask of a node. Each [`Question`] is answered with a list of records,
//! so that the answers of a cluster's nodes can be joined.

mod channels;
mod closes;
mod connections;
mod errands;
mod marks;
mod nodes;
mod ranking;

use std::{sync::Arc, time::Instant};

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use wirehub_protocols::{CloseReason, Refusal};

pub use self::{
    channels::join_channels,
    connections::{Action, Filter, Order},
    errands::Errands,
    marks::Marks,
    nodes::{Answers, answer_others, ask_all, ask_holder},
};
use crate::{client::Client, clock, core::Core};

pub struct Admin {
    pub errands: Errands,
    closes: closes::Closes,
    /// Unix milliseconds.
    started_at: u64,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Question {
    Totals,
    /// The first `limit` in `order`.
    Connections {
        filter: Filter,
        order: Order,
        limit: usize,
    },
    /// One record from the node that has the connection, and none from the others.
    Connection {
        id: u64,
        action: Action,
    },
    /// The first `limit` by name.
    Channels {
        search: String,
        after: Option<String>,
        limit: usize,
    },
    Closes,
    Breakers,
    SetBreaker {
        key: String,
        is_held_open: bool,
    },
}

impl Admin {
    pub fn new() -> Self {
        Self {
            errands: Default::default(),
            closes: Default::default(),
            started_at: clock::unix_millis(),
        }
    }

    /// `client`'s outbox has been closed.
    pub fn note_close(&self, client: &Client, opened: Instant, reason: &CloseReason) {
        self.errands.cancel(client.outbox.id);
        self.closes.add(client, opened, reason);
    }
}

impl Question {
    /// This node's part of the answer.
    async fn answer(self, core: &Arc<Core>) -> Result<Vec<Value>, Refusal> {
        Ok(match self {
            Self::Totals => vec![scan(core, totals).await?],
            Self::Connections { filter, order, limit } => {
                connections::list(core, filter, order, limit).await?
            }
            Self::Connection { id, action } => connections::act(core, id, action).await?,
            Self::Channels { search, after, limit } => {
                scan(core, move |core| channels::list(core, &search, after.as_deref(), limit))
                    .await?
            }
            Self::Closes => core.admin.closes.list(),
            Self::Breakers => core.breakers.reports().iter().map(|it| json!(it)).collect(),
            Self::SetBreaker { key, is_held_open } => {
                let Some(breaker) = core.breakers.find(&key) else { return Ok(Vec::new()) };
                if is_held_open {
                    breaker.hold_open()
                } else {
                    breaker.reset()
                }
                vec![json!(breaker.report())]
            }
        })
    }
}

fn totals(core: &Core) -> Value {
    let traffic = &core.broker.traffic;
    let connections =
        core.metrics.open_connections().map(|(label, count)| (label.into(), json!(count)));
    json!({
        "name": nodes::own_name(core),
        "version": env!("CARGO_PKG_VERSION"),
        "startedAt": core.admin.started_at,
        "time": clock::unix_millis(),
        "connections": Value::Object(connections.collect()),
        "published": traffic.published.get(),
        "delivered": traffic.delivered.get(),
        "deliveredBytes": traffic.delivered_bytes.get(),
        "backlogBytes": core.connections.iter().map(|outbox| outbox.waiting_bytes()).sum::<usize>(),
    })
}

/// Runs a search of something that may have a million entries, on a thread that serves no client.
pub async fn scan<T: Send + 'static>(
    core: &Arc<Core>,
    search: impl FnOnce(&Core) -> T + Send + 'static,
) -> Result<T, Refusal> {
    let core = core.clone();
    let found = tokio::task::spawn_blocking(move || search(&core)).await;
    found.map_err(|_| Refusal::Unavailable("the hub is shutting down".into()))
}
