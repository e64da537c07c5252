//! How far each bridge has come in the durable channels that it sends on, for its next owner.

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use foldhash::HashMap;
use futures_util::future::try_join_all;
use parking_lot::Mutex;
use tokio::{sync::Notify, time::sleep};
use wirehub_protocols::{Channel, Position, Refusal};

use crate::{
    cluster::{
        Cluster,
        mirror::{Change, Mirror, Replica},
    },
    store::record::{Fields, Reader, RecordError},
};

/// What is confirmed within this time of its owner's death may be sent again.
const WRITE_EVERY: Duration = Duration::from_millis(50);

type Key = (String, Channel);

#[derive(Default)]
pub struct Cursors {
    /// Only a cluster with durable channels has one.
    mirror: OnceLock<Arc<Mirror>>,
    stored: Mutex<HashMap<Key, Position>>,
    unwritten: Mutex<HashMap<Key, Position>>,
    has_unwritten: Notify,
    writing: tokio::sync::Mutex<()>,
}

impl Cursors {
    /// Those of `bridge`, once they have been read.
    pub async fn of(
        self: &Arc<Self>,
        cluster: &Cluster,
        bridge: &str,
    ) -> HashMap<Channel, Position> {
        let mirror = self.mirror(cluster);
        while mirror.check().is_err() {
            sleep(WRITE_EVERY).await;
        }
        let _writing = self.writing.lock().await;
        let (stored, unwritten) = (self.stored.lock(), self.unwritten.lock());
        let mut cursors = HashMap::<_, Position>::default();
        for ((_, channel), &position) in
            stored.iter().chain(&*unwritten).filter(|((it, _), _)| it == bridge)
        {
            let kept = cursors.entry(channel.clone()).or_insert(position);
            *kept = if is_past(position, *kept) { position } else { *kept };
        }
        cursors
    }

    pub fn set(&self, bridge: &str, channel: &Channel, position: Position) {
        self.unwritten.lock().insert((bridge.to_owned(), channel.clone()), position);
        self.has_unwritten.notify_one();
    }

    /// Adds a single node's, but moves none back. Returns how many it had.
    pub async fn import(
        self: &Arc<Self>,
        cluster: &Cluster,
        cursors: Vec<(String, Channel, Position)>,
    ) -> Result<usize, Refusal> {
        for (bridge, channel, position) in &cursors {
            if !self.of(cluster, bridge).await.contains_key(channel) {
                self.set(bridge, channel, *position);
            }
        }
        self.flush().await.map(|()| cursors.len())
    }

    /// Returns once every node has what has been set.
    pub async fn flush(&self) -> Result<(), Refusal> {
        let Some(mirror) = self.mirror.get() else { return Ok(()) };
        self.write(mirror).await?;
        mirror.everywhere(mirror.sequence()).await
    }

    fn mirror(self: &Arc<Self>, cluster: &Cluster) -> &Arc<Mirror> {
        self.mirror.get_or_init(|| {
            let mirror = cluster.mirrors.open("cursors", false);
            mirror.follow(&cluster.nats, self.clone());
            tokio::spawn(self.clone().keep_writing(mirror.clone()));
            mirror
        })
    }

    async fn keep_writing(self: Arc<Self>, mirror: Arc<Mirror>) {
        loop {
            self.has_unwritten.notified().await;
            if self.write(&mirror).await.is_err() {
                self.has_unwritten.notify_one();
            }
            sleep(WRITE_EVERY).await;
        }
    }

    async fn write(&self, mirror: &Mirror) -> Result<(), Refusal> {
        let _writing = self.writing.lock().await;
        mirror.check()?;
        let due = self.unwritten.lock().clone();
        // Through an outage, the next owner may have gone further.
        let is_news =
            |key, position| self.stored.lock().get(key).is_none_or(|it| is_past(position, *it));
        let puts = due.iter().filter(|(key, position)| is_news(*key, **position));
        let puts = puts.map(|((bridge, channel), position)| {
            let key = Fields::value().bytes(bridge).bytes(channel.as_str());
            mirror.put(key.as_bytes(), Some(Fields::value().position(*position).as_bytes()))
        });
        let puts: Vec<_> = puts.collect();
        mirror.applied(try_join_all(puts).await?.into_iter().max().unwrap_or(0)).await?;
        self.unwritten.lock().retain(|key, position| due.get(key) != Some(position));
        Ok(())
    }

    fn read(&self, key: &[u8], value: Option<&[u8]>) -> Result<(), RecordError> {
        let mut key = Reader::value(key)?;
        let key = (key.text()?.to_owned(), key.channel()?);
        match value {
            Some(value) => self.stored.lock().insert(key, Reader::value(value)?.position()?),
            None => self.stored.lock().remove(&key),
        };
        Ok(())
    }
}

impl Replica for Cursors {
    fn apply(&self, Change { key, value, .. }: Change<'_>) {
        if let Err(error) = self.read(key, value) {
            tracing::error!(%error, "cannot read a bridge's cursor");
        }
    }
}

fn is_past(position: Position, other: Position) -> bool {
    position.epoch != other.epoch || position.offset > other.offset
}
