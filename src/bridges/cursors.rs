//! How far a bridge has come in each durable channel that it sends on.
//!
//! Such a channel needs no buffer: its history is read a page at a time, and the place that the
//! other side has confirmed is stored.

use std::sync::Arc;

use foldhash::HashMap;
use indexmap::IndexSet;
use wirehub_protocols::{Channel, Message, Position};

use super::losses::Losses;
use crate::{
    broker::Broker,
    store::{
        Space,
        record::{Fields, Reader},
    },
};

const PAGE_BYTES: usize = 128 * 1024;

pub struct Cursors {
    bridge: String,
    broker: Arc<Broker>,
    read: HashMap<Channel, Position>,
    /// The channels that may have more, in turn.
    behind: IndexSet<Channel>,
}

impl Cursors {
    pub fn load(bridge: &str, broker: &Arc<Broker>) -> anyhow::Result<Self> {
        let prefix = Fields::key(Space::Bridges).bytes(bridge);
        let mut read = HashMap::default();
        for record in broker.store.scan(prefix.as_bytes(), prefix.as_bytes())? {
            let (key, value) = record?;
            let mut key = Reader::key(&key);
            key.bytes()?;
            read.insert(key.channel()?, Reader::value(&value)?.position()?);
        }
        Ok(Self { bridge: bridge.into(), broker: broker.clone(), read, behind: IndexSet::new() })
    }

    pub fn note_more(&mut self, channel: Channel) {
        self.behind.insert(channel);
    }

    /// The next messages of the channel whose turn it is, or `None` if all are read to their ends.
    pub fn next_page(&mut self, losses: &Losses) -> Option<Vec<Arc<Message>>> {
        let channel = self.behind.shift_remove_index(0)?;
        let (mut page, mut bytes) = (Vec::new(), 0);
        let mut backlog =
            match self.broker.history.backlog(&channel, self.read.get(&channel).copied())? {
                Ok(backlog) => backlog,
                Err(cause) => {
                    losses.add(format_args!("cannot read {channel:?}: {cause}"));
                    return Some(page);
                }
            };
        while bytes < PAGE_BYTES
            && let Some(message) = backlog.next()
        {
            bytes += message.size();
            match message.extras().gap {
                Some(gap) => losses.add(format_args!("{channel:?} has a gap: {}", gap.as_str())),
                None => page.push(message),
            }
        }
        self.read.extend(backlog.reached().map(|position| (channel.clone(), position)));
        self.behind.extend(backlog.has_more().then_some(channel));
        Some(page)
    }

    /// The other side has `message`, and all before it on its channel.
    pub fn store(&self, message: &Message) {
        if let Some(position) = message.extras().position {
            let key =
                Fields::key(Space::Bridges).bytes(&self.bridge).bytes(message.channel.as_str());
            self.broker.store.writes().put(key.done(), Fields::value().position(position).done());
        }
    }
}
