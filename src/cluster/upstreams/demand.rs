//! Each node claims the channels that its subscribers want, and every node counts them all. So a
//! feed's limits hold for the cluster, and whichever node takes it over knows what to open.

use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;
use wirehub_protocols::Channel;

use crate::{
    broker::{Broker, Want},
    cluster::{
        Cluster, NodeId,
        claims::{Claim, Observer},
    },
    store::record::{Fields, Reader, RecordError},
};

const KIND: &str = "demand";

struct Others {
    own: NodeId,
    broker: Arc<Broker>,
    wants: Mutex<HashMap<(NodeId, Vec<u8>), Want>>,
}

pub fn share(cluster: &Cluster, broker: &Arc<Broker>) {
    let claims = cluster.claims.clone();
    broker.set_herald(Box::new(move |source, channel, is_wanted| {
        let key =
            Fields::value().bytes(source).optional(channel.map(Channel::as_str), Fields::bytes);
        if is_wanted {
            claims.set(KIND, key.as_bytes(), b"");
        } else {
            claims.clear(KIND, key.as_bytes());
        }
    }));
    let others = Others { own: cluster.id, broker: broker.clone(), wants: Mutex::default() };
    cluster.claims.observe(KIND, Arc::new(others));
}

impl Observer for Others {
    fn observe(&self, &Claim { node, key, value, .. }: &Claim<'_>) {
        if node == self.own {
            return;
        }
        let mut wants = self.wants.lock();
        match value.and_then(|_| read(key).ok()) {
            Some((source, channel)) => {
                let want = || self.broker.want_for_peer(source, channel);
                wants.entry((node, key.to_vec())).or_insert_with(want);
            }
            None => drop(wants.remove(&(node, key.to_vec()))),
        }
    }
}

pub fn read(key: &[u8]) -> Result<(&str, Option<Channel>), RecordError> {
    let mut fields = Reader::value(key)?;
    Ok((fields.text()?, fields.optional(Reader::channel)?))
}
