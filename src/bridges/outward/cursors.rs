//! How far a bridge has come in each durable channel that it sends on.
//!
//! Such a channel needs no buffer: its history is read a page at a time, and the place that the
//! other side has confirmed is stored.

use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;
use wirehub_protocols::{Channel, Message, Position};

use crate::{
    bridges::losses::Losses,
    broker::Broker,
    cluster::{Cluster, history::Cursor},
    core::Core,
    store::{
        Space, Store,
        record::{Fields, Reader},
    },
};

const PAGE_BYTES: usize = 128 * 1024;

pub struct Cursors {
    bridge: String,
    broker: Arc<Broker>,
    /// Which has them, if there is one.
    cluster: Option<Arc<Cluster>>,

    /// Ahead of the store, which is written later.
    confirmed: Mutex<HashMap<Channel, Position>>,
}

/// Reads on from what was confirmed when it was made.
pub struct Pages {
    broker: Arc<Broker>,
    read: HashMap<Channel, Position>,
    shared: Option<(Arc<Cluster>, HashMap<Channel, Cursor>)>,
}

/// Moves a single node's cursors into the cluster, and returns how many there are.
pub async fn import(store: &Store, cluster: &Cluster) -> anyhow::Result<usize> {
    let cursors = stored(store, Fields::key(Space::Bridges))?;
    Ok(cluster.upstreams.cursors.import(cluster, cursors).await?)
}

impl Cursors {
    pub fn load(bridge: &str, core: &Core) -> anyhow::Result<Self> {
        let stored = stored(&core.broker.store, Fields::key(Space::Bridges).bytes(bridge))?;
        Ok(Self {
            bridge: bridge.into(),
            broker: core.broker.clone(),
            cluster: core.cluster.clone(),

            confirmed: Mutex::new(stored.into_iter().map(|(_, it, place)| (it, place)).collect()),
        })
    }

    /// `None` if no channel is durable.
    pub async fn pages(&self) -> Option<Pages> {
        let read = match &self.cluster {
            _ if self.broker.history.patterns(true).is_empty() => return None,
            Some(cluster) => cluster.upstreams.cursors.of(cluster, &self.bridge).await,
            None => self.confirmed.lock().clone(),
        };
        let shared = self.cluster.clone().map(|cluster| (cluster, HashMap::default()));
        Some(Pages { broker: self.broker.clone(), read, shared })
    }

    /// The other side has `message`, and all before it on its channel.
    pub fn store(&self, message: &Message) {
        let (channel, Some(position)) = (&message.channel, message.extras().position) else {
            return;
        };
        if let Some(cluster) = &self.cluster {
            return cluster.upstreams.cursors.set(&self.bridge, channel, position);
        }
        self.confirmed.lock().insert(channel.clone(), position);
        let key = Fields::key(Space::Bridges).bytes(&self.bridge).bytes(channel.as_str());
        self.broker.store.writes().put(key.done(), Fields::value().position(position).done());
    }
}

impl Pages {
    /// The durable channels that have messages, as far as can be told now.
    pub async fn channels(&self) -> Vec<Channel> {
        match &self.shared {
            Some((cluster, _)) => cluster.history.durable_channels().await.unwrap_or_default(),
            None => self.broker.history.durable_channels(),
        }
    }

    /// The next messages of `channel`, and whether there may be more.
    pub async fn next(&mut self, channel: &Channel, losses: &Losses) -> (Vec<Arc<Message>>, bool) {
        let Some((cluster, cursors)) = &mut self.shared else {
            return self.next_stored(channel, losses);
        };
        if !cursors.contains_key(channel) {
            let cursor = cluster.history.cursor(channel, self.read.get(channel).copied());
            cursors.extend(cursor.map(|cursor| (channel.clone(), cursor)));
        }
        let Some(cursor) = cursors.get_mut(channel) else { return (Vec::new(), false) };
        // After a failure the cursor is where it was, and the next look at the channels comes back to it.
        let page = cursor.next_page().await.unwrap_or_default();
        let has_more = !page.is_empty();
        (page, has_more)
    }

    fn next_stored(&mut self, channel: &Channel, losses: &Losses) -> (Vec<Arc<Message>>, bool) {
        let (mut page, mut bytes) = (Vec::new(), 0);
        let mut backlog =
            match self.broker.history.backlog(channel, self.read.get(channel).copied()) {
                Some(Ok(backlog)) => backlog,
                Some(Err(cause)) => {
                    losses.add(format_args!("cannot read {channel:?}: {cause}"));
                    return (page, false);
                }
                None => return (page, false),
            };
        while bytes < PAGE_BYTES
            && let Some(message) = backlog.next()
        {
            bytes += message.size();
            page.push(message);
        }
        self.read.extend(backlog.reached().map(|position| (channel.clone(), position)));
        (page, backlog.has_more())
    }
}

/// The bridge, channel and position of each cursor whose key starts with `prefix`.
fn stored(store: &Store, prefix: Fields) -> anyhow::Result<Vec<(String, Channel, Position)>> {
    let mut cursors = Vec::new();
    for record in store.scan(prefix.as_bytes(), prefix.as_bytes())? {
        let (key, value) = record?;
        let mut key = Reader::key(&key);
        cursors.push((key.text()?.to_owned(), key.channel()?, Reader::value(&value)?.position()?));
    }
    Ok(cursors)
}
