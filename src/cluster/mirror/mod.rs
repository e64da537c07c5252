//! A map in JetStream that every node follows, in one order.

mod follower;
mod writer;

use std::{
    collections::HashMap,
    sync::{Arc, OnceLock},
    time::{Duration, Instant},
};

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};
use tokio::sync::{Notify, watch};
use wirehub_protocols::Refusal;
use writer::Writer;

use super::{
    Calls, Nats, NodeId,
    log::{Log, Record, Shape, Terms, WRITE_PATIENCE},
    subject, unavailable,
};
use crate::store::record::{Fields, Reader, RecordError};

/// A node that has been away for half of this reads the whole map again.
const TOMBSTONE_LIFETIME: Duration = Duration::from_secs(600);
/// A mirror that cannot be checked against JetStream for this long is no longer trusted.
const TRUST: Duration = Duration::from_secs(10);

/// All of a node's mirrors.
pub struct Mirrors {
    id: NodeId,
    nats: Arc<Nats>,
    calls: Arc<Calls>,
    by_kind: RwLock<HashMap<&'static str, Arc<Mirror>>>,
}

pub struct Mirror {
    kind: &'static str,
    id: NodeId,
    calls: Arc<Calls>,
    log: Log,
    writer: Writer,
    progress: watch::Sender<Progress>,
    health: Mutex<Health>,
    /// Set for good once the stream has a later format than this node knows.
    too_new: OnceLock<Refusal>,
    /// Asks the follower to look at the stream now.
    nudge: Notify,
    /// How far all nodes are known to be. Its lock lets one round of asking serve all who wait.
    shared: tokio::sync::Mutex<Progress>,
}

/// A node's copy of the map.
pub trait Replica: Send + Sync {
    /// Called on the cluster's thread, for one change at a time. Of several changes to a key that a
    /// node was behind on, it may hear only the last.
    fn apply(&self, change: Change<'_>);

    /// JetStream has lost the stream, and with it `key`. A replica whose keys will be written again
    /// returns true, and is then told of the deletion only if that has not happened after a while.
    fn awaits(&self, _key: &[u8]) -> bool {
        false
    }
}

pub struct Change<'a> {
    pub key: &'a [u8],
    /// `None` when a key that the replica had is deleted.
    pub value: Option<&'a [u8]>,
    /// Rises with each change, unless JetStream loses the stream.
    pub sequence: u64,
    /// Who wrote it. `None` for a key that was found missing when the whole map was read again.
    pub by: Option<NodeId>,
    /// Not so while the map is first read.
    pub is_live: bool,
}

#[derive(Default)]
struct Health {
    /// When it was last known to be up to date.
    checked_at: Option<Instant>,
    /// [`Nats::losses`] before that check.
    losses: u64,
    /// What has gone wrong since.
    trouble: Option<Refusal>,
}

#[derive(Default, Clone, Copy)]
struct Progress {
    /// Random, and drawn anew if JetStream loses the stream.
    epoch: u64,
    sequence: u64,
}

impl Mirrors {
    pub(super) fn new(nats: &Arc<Nats>, calls: &Arc<Calls>, id: NodeId) -> Arc<Self> {
        let by_kind = RwLock::default();
        let mirrors = Arc::new(Self { id, nats: nats.clone(), calls: calls.clone(), by_kind });
        let all = mirrors.clone();
        calls.answer("applied", move |_, (kind, sequence): (String, u64)| {
            let mirror = all.by_kind.read().get(&*kind).cloned();
            async move {
                match mirror {
                    Some(mirror) => mirror.applied(sequence).await,
                    None => Ok(()),
                }
            }
        });
        mirrors
    }

    /// The map named `kind`, which [`Mirror::follow`] then reads.
    pub fn open(&self, kind: &'static str, is_in_memory: bool) -> Arc<Mirror> {
        let shape =
            Shape { kind, is_in_memory, keeps_last_only: true, is_live: true, max_age: None };
        let mirror = Arc::new(Mirror {
            kind,
            id: self.id,
            calls: self.calls.clone(),
            log: Log::new(&self.nats, shape),
            writer: Writer::default(),
            progress: watch::Sender::default(),
            health: Mutex::default(),
            too_new: OnceLock::new(),
            nudge: Notify::new(),
            shared: Default::default(),
        });
        let writing = mirror.clone();
        self.nats.spawn(async move { writing.writer.run(&writing.log).await });
        self.by_kind.write().insert(kind, mirror.clone());
        mirror
    }

    pub(super) fn check(&self) -> Result<(), Refusal> {
        self.by_kind.read().values().try_for_each(|mirror| mirror.check())
    }

    /// Unlike the rest of [`Self::check`], waiting does not mend this.
    pub(super) fn check_format(&self) -> Result<(), Refusal> {
        self.by_kind.read().values().try_for_each(|mirror| mirror.check_format())
    }

    /// Whether each has been held against its stream since NATS may last have dropped something.
    pub(super) fn check_caught_up(&self) -> Result<(), Refusal> {
        let (by_kind, losses) = (self.by_kind.read(), self.nats.losses());
        match by_kind.values().find(|mirror| mirror.health.lock().losses < losses) {
            Some(behind) => Err(behind.health.lock().refusal(behind.kind)),
            None => Ok(()),
        }
    }
}

impl Mirror {
    /// Gives `replica` the whole map, and then each change for as long as the hub runs.
    pub fn follow(self: &Arc<Self>, nats: &Arc<Nats>, replica: Arc<dyn Replica>) {
        nats.spawn(follower::run(self.clone(), nats.clone(), replica));
    }

    /// Queues a change at once, behind the earlier ones, and resolves to its sequence. With no
    /// `value` the key is deleted. After an error the change may yet be made.
    pub fn put(
        &self,
        key: &[u8],
        value: Option<&[u8]>,
    ) -> impl Future<Output = Result<u64, Refusal>> + Send + use<> {
        let written = self.write(key, value, None);
        async move { Ok(written.await?.unwrap_or_default()) }
    }

    /// Like [`Self::put`], if the key's last change is still `after`; for a key that is absent, see
    /// [`Self::last_change`]. Otherwise it resolves to `None`.
    pub fn put_if(
        &self,
        key: &[u8],
        value: Option<&[u8]>,
        after: u64,
    ) -> impl Future<Output = Result<Option<u64>, Refusal>> + Send + use<> {
        self.write(key, value, Some(after))
    }

    /// The sequence of the key's last change in JetStream, a recent deletion included, or 0.
    pub async fn last_change(&self, key: &[u8]) -> Result<u64, Refusal> {
        Ok(self.log.last(&subject::token_for(key)).await?.map_or(0, |record| record.sequence))
    }

    /// The last change that this node has applied.
    pub fn sequence(&self) -> u64 {
        self.progress.borrow().sequence
    }

    /// Waits until this node has applied the change `sequence`.
    pub async fn applied(&self, sequence: u64) -> Result<(), Refusal> {
        let mut progress = self.progress.subscribe();
        let started = Instant::now();
        loop {
            let reached = progress.wait_for(|progress| progress.sequence >= sequence);
            if tokio::time::timeout(Duration::from_millis(100), reached).await.is_ok() {
                return Ok(());
            }
            if started.elapsed() > WRITE_PATIENCE {
                return Err(unavailable(format_args!("this node cannot follow {}", self.kind)));
            }
            self.nudge.notify_one();
        }
    }

    /// Waits until this node, and each other that answers, has applied the change `sequence`.
    pub async fn everywhere(&self, sequence: u64) -> Result<(), Refusal> {
        self.applied(sequence).await?;
        let mut shared = self.shared.lock().await;
        let own = *self.progress.borrow();
        if shared.epoch != own.epoch || shared.sequence < sequence {
            // One that does not answer is cut off, and catches up when it is back.
            self.calls.ask_others::<()>("applied", &(self.kind, own.sequence)).await;
            *shared = own;
        }
        Ok(())
    }

    pub fn check(&self) -> Result<(), Refusal> {
        self.check_format()?;
        let health = self.health.lock();
        match health.checked_at {
            Some(checked_at) if checked_at.elapsed() < TRUST => Ok(()),
            _ => Err(health.refusal(self.kind)),
        }
    }

    fn check_format(&self) -> Result<(), Refusal> {
        self.too_new.get().cloned().map_or(Ok(()), Err)
    }

    fn note_format(&self, verdict: Result<(), Refusal>) -> Result<(), Refusal> {
        if let Err(cause) = verdict
            && self.too_new.set(cause.clone()).is_ok()
        {
            tracing::error!(%cause, "this node can no longer take part in the cluster");
        }
        self.check_format()
    }

    fn write(
        &self,
        key: &[u8],
        value: Option<&[u8]>,
        after: Option<u64>,
    ) -> impl Future<Output = Result<Option<u64>, Refusal>> + Send + use<> {
        let record = Fields::value().number(self.id.0).bytes(key).optional(value, Fields::bytes);
        let terms = Terms { after, lifetime: value.is_none().then_some(TOMBSTONE_LIFETIME) };
        self.writer.push(subject::token_for(key), Bytes::from(record.done()), terms)
    }
}

impl<'a> Change<'a> {
    /// Reads what [`Mirror::put`] has stored.
    pub(super) fn read(record: &'a Record, is_live: bool) -> Result<Self, RecordError> {
        let mut fields = Reader::value(&record.payload)?;
        Ok(Self {
            by: Some(NodeId(fields.number()?)),
            key: fields.bytes()?,
            value: fields.optional(Reader::bytes)?,
            sequence: record.sequence,
            is_live,
        })
    }
}

impl Health {
    fn refusal(&self, kind: &str) -> Refusal {
        let is_reading = || unavailable(format_args!("this node is still reading {kind}"));
        self.trouble.clone().unwrap_or_else(is_reading)
    }
}
