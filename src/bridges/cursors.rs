//! How far a bridge has come in each durable channel that it sends on.
//!
//! Such a channel needs no buffer: its history is read a page at a time, and the place that the
//! other side has confirmed is stored.

use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;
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
    /// Ahead of the store, which is written later.
    confirmed: Mutex<HashMap<Channel, Position>>,
}

/// Reads on from what was confirmed when it was made.
pub struct Pages {
    broker: Arc<Broker>,
    read: HashMap<Channel, Position>,
}

impl Cursors {
    pub fn load(bridge: &str, broker: &Arc<Broker>) -> anyhow::Result<Self> {
        let prefix = Fields::key(Space::Bridges).bytes(bridge);
        let mut confirmed = HashMap::default();
        for record in broker.store.scan(prefix.as_bytes(), prefix.as_bytes())? {
            let (key, value) = record?;
            let mut key = Reader::key(&key);
            key.bytes()?;
            confirmed.insert(key.channel()?, Reader::value(&value)?.position()?);
        }
        Ok(Self { bridge: bridge.into(), broker: broker.clone(), confirmed: confirmed.into() })
    }

    pub fn pages(&self) -> Pages {
        Pages { broker: self.broker.clone(), read: self.confirmed.lock().clone() }
    }

    /// The other side has `message`, and all before it on its channel.
    pub fn store(&self, message: &Message) {
        if let Some(position) = message.extras().position {
            self.confirmed.lock().insert(message.channel.clone(), position);
            let key =
                Fields::key(Space::Bridges).bytes(&self.bridge).bytes(message.channel.as_str());
            self.broker.store.writes().put(key.done(), Fields::value().position(position).done());
        }
    }
}

impl Pages {
    /// The next messages of `channel`, and whether there are more.
    pub fn next(&mut self, channel: &Channel, losses: &Losses) -> (Vec<Arc<Message>>, bool) {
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
