//! Records of any size that any node may add to a key, each on top of the one that it has read.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::{Bytes, BytesMut};
use foldhash::HashSet;
use futures_util::StreamExt;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use wirehub_protocols::Refusal;

use super::{
    Nats,
    log::{Log, Record, Terms, WRITE_PATIENCE},
    unavailable,
};
use crate::store::record::{Fields, Reader, RecordError};

/// What the keys of links start with, and of the pieces of those that are too large for NATS.
pub const LINKS: &str = "link.";
const PIECES: &str = "piece.";

const PAGE_LINKS: usize = 256;
/// More at once could make NATS take this node for a slow consumer.
const MAX_READS: usize = 16;
const MAX_WANTED_KEYS: usize = 4096;

pub struct Chain {
    pub log: Log,
    nats: Arc<Nats>,
    reads: Semaphore,
    /// The keys for which another node has asked for a turn.
    wanted: Mutex<HashSet<Bytes>>,
    last_append: Mutex<Duration>,
}

#[derive(Clone)]
pub struct Link {
    pub sequence: u64,
    /// The sequence of the key's link before this one, or 0.
    pub previous: u64,
    /// Small, and there without another read.
    pub head: Bytes,
    /// The body, unless that is in `pieces`.
    inline: Bytes,
    pieces: Vec<u64>,
}

/// One writer's attempts to add to a key that other nodes add to as well.
pub struct Turn<'a> {
    chain: &'a Chain,
    key: &'a str,
    started: Instant,
    has_lost: bool,
}

impl Chain {
    pub fn start(nats: &Arc<Nats>, log: Log) -> Arc<Self> {
        let (reads, wanted, last_append) =
            (Semaphore::new(MAX_READS), Mutex::default(), Mutex::default());
        let chain = Arc::new(Self { log, nats: nats.clone(), reads, wanted, last_append });
        nats.spawn(chain.clone().hear_requests());
        chain
    }

    /// A busy node always knows the last link first, and would always win. So it stands back for a
    /// moment when it has been asked to.
    pub async fn turn<'a>(&'a self, key: &'a str) -> Turn<'a> {
        if self.wanted.lock().remove(key.as_bytes()) {
            let usual = Duration::from_millis(1)..Duration::from_millis(50);
            let append = (*self.last_append.lock()).clamp(usual.start, usual.end);
            tokio::time::sleep(append.mul_f32(rand::random_range(2.0..5.0))).await;
        }
        Turn { chain: self, key, started: Instant::now(), has_lost: false }
    }

    /// Adds a link, unless the key's last is no longer `previous`. After an error it may yet be added.
    pub async fn append(
        &self,
        key: &str,
        previous: u64,
        head: Bytes,
        body: &Bytes,
    ) -> Result<Option<Link>, Refusal> {
        let mut link =
            Link { sequence: 0, previous, head, inline: body.clone(), pieces: Vec::new() };
        let limit = self.nats.max_payload();
        if link.head.len() + body.len() > limit - limit / 16 {
            link.inline.clear();
            for piece in body.chunks(limit) {
                let key = format!("{PIECES}{key}");
                link.pieces
                    .extend(self.log.append(&key, body.slice_ref(piece), Terms::default()).await?);
            }
        }
        let (started, terms) =
            (Instant::now(), Terms { after: Some(previous), ..Terms::default() });
        let stored = self.log.append(&format!("{LINKS}{key}"), link.write(), terms).await?;
        *self.last_append.lock() = started.elapsed();
        Ok(stored.map(|sequence| Link { sequence, ..link }))
    }

    pub async fn last(&self, key: &str) -> Result<Option<Link>, Refusal> {
        let _place = self.reads.acquire().await;
        self.log.last(&format!("{LINKS}{key}")).await?.as_ref().map(Link::of).transpose()
    }

    /// The first link from the sequence `from` on.
    pub async fn next(&self, key: &str, from: u64) -> Result<Option<Link>, Refusal> {
        let _place = self.reads.acquire().await;
        self.log.next(&format!("{LINKS}{key}"), from).await?.as_ref().map(Link::of).transpose()
    }

    /// About 1 MiB of links from the sequence `from` on. It is empty only at the end.
    pub async fn read(&self, key: &str, from: u64) -> Result<Vec<Link>, Refusal> {
        let place = self.reads.acquire().await;
        let records = self.log.read(&format!("{LINKS}{key}"), from, PAGE_LINKS).await;
        drop(place);
        match records {
            Ok(records) if !records.is_empty() => records.iter().map(Link::of).collect(),
            _ => Ok(Vec::from_iter(self.next(key, from).await?)),
        }
    }

    /// `None` if it has been dropped meanwhile.
    pub async fn body(&self, key: &str, link: &Link) -> Result<Option<Bytes>, Refusal> {
        if let Some(body) = link.body() {
            return Ok(Some(body.clone()));
        }
        let mut body = BytesMut::new();
        for &sequence in &link.pieces {
            let _place = self.reads.acquire().await;
            let piece = self.log.next(&format!("{PIECES}{key}"), sequence).await?;
            let Some(piece) = piece.filter(|piece| piece.sequence == sequence) else {
                return Ok(None);
            };
            body.extend_from_slice(&piece.payload);
        }
        Ok(Some(body.freeze()))
    }

    /// The keys that match `filter` and have links.
    pub async fn keys(&self, filter: &str) -> Result<Vec<String>, Refusal> {
        let keys = self.log.keys(&format!("{LINKS}{filter}")).await?;
        Ok(keys.iter().filter_map(|key| Some(key.strip_prefix(LINKS)?.into())).collect())
    }

    /// Drops the links before `link`.
    pub async fn drop_before(&self, key: &str, link: &Link) -> Result<(), Refusal> {
        self.drop_through(key, link.previous).await
    }

    /// Drops the links up to the one at `sequence`. A link's pieces lie between it and the one before.
    pub async fn drop_through(&self, key: &str, sequence: u64) -> Result<(), Refusal> {
        for kind in [LINKS, PIECES] {
            self.log.purge(&format!("{kind}{key}"), Some(sequence + 1)).await?;
        }
        Ok(())
    }

    fn turn_subject(&self) -> String {
        self.nats.subject(format_args!("turn.{}", self.log.stream()))
    }

    async fn hear_requests(self: Arc<Self>) {
        let Ok(mut requests) = self.nats.client.subscribe(self.turn_subject()).await else {
            return;
        };
        while let Some(request) = requests.next().await {
            let mut wanted = self.wanted.lock();
            if wanted.len() >= MAX_WANTED_KEYS {
                wanted.clear();
            }
            wanted.insert(Bytes::copy_from_slice(&request.payload));
        }
    }
}

impl Turn<'_> {
    /// Another node was first. Fails when that has gone on for too long.
    pub async fn lose(&mut self) -> Result<(), Refusal> {
        if self.started.elapsed() > WRITE_PATIENCE {
            return Err(unavailable("other nodes keep writing first"));
        }
        // The first loss is mostly to a node that has finished.
        if std::mem::replace(&mut self.has_lost, true) {
            let key = Bytes::copy_from_slice(self.key.as_bytes());
            _ = self.chain.nats.client.publish(self.chain.turn_subject(), key).await;
        }
        Ok(())
    }
}

impl Link {
    pub fn of(record: &Record) -> Result<Self, Refusal> {
        let read = || -> Result<Self, RecordError> {
            let (payload, mut fields) = (&record.payload, Reader::value(&record.payload)?);
            Ok(Self {
                sequence: record.sequence,
                previous: fields.amount()?,
                head: payload.slice_ref(fields.bytes()?),
                inline: payload.slice_ref(fields.bytes()?),
                pieces: fields.list(Reader::amount)?,
            })
        };
        read().map_err(unavailable)
    }

    /// The body, if it came with the link.
    pub fn body(&self) -> Option<&Bytes> {
        self.pieces.is_empty().then_some(&self.inline)
    }

    fn write(&self) -> Bytes {
        let fields = Fields::value().number(self.previous).bytes(&self.head).bytes(&self.inline);
        fields.list(self.pieces.iter().copied(), Fields::number).done().into()
    }
}
