//! Stored tables in a cluster. Each is a chain of changes in JetStream that every node follows.
//!
//! A node decides a write on top of the last link, and stores the rows that result. If another node
//! was first it decides again, so each write is judged once, against the table as it really was.

mod checkpoint;
mod keeper;
pub(super) mod record;

use std::sync::{Arc, OnceLock};

use anyhow::ensure;
use foldhash::HashMap;
use futures_util::FutureExt;
use keeper::Keeper;
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot, watch};
use wirehub_protocols::{Message, Refusal, tables::Table};

use super::{
    edit::{Effect, Write},
    storage::Storage,
    version::Version,
};
use crate::{
    broker::{Broker, Published},
    cluster::{
        Cluster,
        chain::Chain,
        log::{Log, Shape, WRITE_PATIENCE},
        subject, unavailable,
    },
    store::Store,
};

const MAX_WAITING_BYTES: usize = 128 << 20;

/// What a node's tables share.
pub struct Shelf {
    cluster: Arc<Cluster>,
    chain: OnceLock<Arc<Chain>>,
    by_name: Mutex<HashMap<Box<str>, Arc<SharedTable>>>,
}

pub struct SharedTable {
    pub table: Arc<Table>,
    pub broker: Arc<Broker>,
    cluster: Arc<Cluster>,
    chain: Arc<Chain>,
    key: String,
    storage: Storage,
    state: Mutex<State>,
    /// Wakes the keeper, for writes or to look at the chain.
    nudge: Notify,
    /// The sequence of the last link that has been applied.
    applied: watch::Sender<u64>,
}

struct State {
    current: Arc<Version>,
    /// Why the table has not been read.
    trouble: Option<Refusal>,
    waiting: Vec<Job>,
    /// With this node's undecided writes, if it has any, and the `seq` that it was begun on.
    draft: Option<(Version, u64)>,
    undecided_bytes: usize,
}

struct Job {
    write: Write,
    others: Vec<Message>,
    bytes: usize,
    outcome: oneshot::Sender<Result<(), Refusal>>,
}

impl Shelf {
    pub fn new(cluster: &Arc<Cluster>) -> Arc<Self> {
        let shelf = Arc::new(Self {
            cluster: cluster.clone(),
            chain: OnceLock::new(),
            by_name: Mutex::default(),
        });
        let all = shelf.clone();
        cluster.calls.answer("table", move |_, (name, sequence): (String, u64)| {
            let table = all.by_name.lock().get(&*name).cloned();
            async move {
                match table {
                    Some(table) => table.reach(sequence).await,
                    None => Ok(()),
                }
            }
        });
        shelf
    }

    /// Starts reading the table. It never waits for NATS.
    pub fn open(
        &self,
        table: Arc<Table>,
        storage: Storage,
        broker: &Arc<Broker>,
    ) -> Arc<SharedTable> {
        let nats = &self.cluster.nats;
        let start =
            || Chain::start(nats, Log::new(nats, Shape { kind: "tables", ..Shape::default() }));
        let unread =
            unavailable(format_args!("this node is still reading the table {:?}", table.name));
        let shared = Arc::new(SharedTable {
            broker: broker.clone(),
            cluster: self.cluster.clone(),
            chain: self.chain.get_or_init(start).clone(),
            key: subject::token_for(table.name.as_bytes()),
            storage,
            state: Mutex::new(State {
                current: Arc::new(Version::empty(table.clone())),
                trouble: Some(unread),
                waiting: Vec::new(),
                draft: None,
                undecided_bytes: 0,
            }),
            nudge: Notify::new(),
            applied: watch::Sender::default(),
            table,
        });
        self.by_name.lock().insert(shared.table.name.clone(), shared.clone());
        let checked = shared.clone();
        self.cluster.depend_on(Box::new(move || checked.check_read()));
        tokio::spawn(Keeper::new(shared.clone()).run());
        shared
    }
}

impl SharedTable {
    pub fn current(&self) -> Arc<Version> {
        self.state.lock().current.clone()
    }

    pub fn check(&self) -> Result<(), Refusal> {
        self.cluster.check()?;
        self.state.lock().trouble.clone().map_or(Ok(()), Err)
    }

    /// Refuses at once what this node can see to be wrong. The receipt has the last word.
    pub fn write(&self, write: Write, others: Vec<Message>) -> Result<Published, Refusal> {
        self.check()?;
        let mut state = self.state.lock();
        if state.undecided_bytes > MAX_WAITING_BYTES {
            return Err(unavailable("too much waits for JetStream"));
        }
        let (next, effects) = match &state.draft {
            Some((draft, base)) if *base == state.current.seq => self.decide(&write, draft)?,
            // The draft lacks what other nodes have written since it was begun.
            Some((draft, _)) => {
                self.decide(&write, draft).or_else(|_| self.decide(&write, &state.current))?
            }
            None => self.decide(&write, &state.current)?,
        };
        let rows = effects.iter().map(|effect| effect.row.as_str().len());
        let bytes = size_of::<Job>() + rows.chain(others.iter().map(Message::size)).sum::<usize>();
        let (outcome, told) = oneshot::channel();
        state.waiting.push(Job { write, others, bytes, outcome });
        state.undecided_bytes += bytes;
        let base = state.draft.as_ref().map_or(state.current.seq, |(_, base)| *base);
        state.draft = Some((next, base));
        self.nudge.notify_one();
        let receipt = told.map(|told| told.unwrap_or_else(|error| Err(unavailable(error))));
        Ok(self.broker.nothing_published().after(vec![receipt.boxed()]))
    }

    /// Copies a single node's rows, as one write, and returns their number.
    pub async fn import(&self, store: &Store) -> anyhow::Result<usize> {
        let mut version = Version::empty(self.table.clone());
        self.storage.load(store, &mut version)?;
        let (version, head) = (Arc::new(version), record::Head::default().write(&self.table));
        let body = record::write_rows(version.clone());
        if version.count() == 0 || self.chain.append(&self.key, 0, head, &body).await?.is_some() {
            return Ok(version.count());
        }
        // A first link that has been folded into a checkpoint can no longer be compared.
        if let Some(first) = self.chain.next(&self.key, 1).await?.filter(|link| link.previous == 0)
        {
            let is_same = self.chain.body(&self.key, &first).await? == Some(body);
            ensure!(is_same, "the cluster already has other rows in it");
        } else {
            tracing::warn!(table = ?self.table.name, "left out a table that the cluster already has");
        }
        Ok(0)
    }

    /// A node is not ready before it has read its tables once.
    fn check_read(&self) -> Result<(), Refusal> {
        let trouble = self.state.lock().trouble.clone();
        trouble.filter(|_| self.broker.retained(&self.table.channel).is_none()).map_or(Ok(()), Err)
    }

    fn decide(&self, write: &Write, on: &Version) -> Result<(Version, Vec<Effect>), Refusal> {
        let store = &self.broker.store;
        let (next, effects) =
            write.apply(on, |old, new| self.storage.admit_row(old, new, store))?;
        self.storage.admit(on, &next, store)?;
        Ok((next, effects))
    }

    async fn reach(&self, sequence: u64) -> Result<(), Refusal> {
        let mut applied = self.applied.subscribe();
        let reaching = async {
            while *applied.borrow_and_update() < sequence {
                self.nudge.notify_one();
                _ = applied.changed().await;
            }
        };
        tokio::time::timeout(WRITE_PATIENCE, reaching).await.map_err(unavailable)
    }
}
