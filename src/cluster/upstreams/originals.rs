//! The state of the channels that this node publishes, for nodes that begin to follow them.
//!
//! A node that asks gets each state in an *envelope* on a channel of its own. That is relayed in one
//! order with the changes, so the next change that it hears is the one that follows.

use std::{future::ready, sync::Arc};

use bytes::Bytes;
use dashmap::DashMap;
use foldhash::fast::RandomState;
use parking_lot::{RwLock, RwLockReadGuard};
use wirehub_protocols::{Channel, Message, Pattern, Refusal, State};

use super::name_of;
use crate::{
    broker::spelled_out,
    cluster::{Cluster, NodeId, calls::PROMPTLY, wire},
    store::record::{Fields, Reader},
};

const LIST: &str = "states";
const SEND: &str = "state";
const ADDRESS_PREFIX: &str = "$state.";

#[derive(Default)]
pub struct Originals {
    /// The last message of each.
    states: DashMap<Channel, Arc<Message>, RandomState>,
    /// Shared while a change is relayed, and had alone while an envelope is.
    order: RwLock<()>,
}

impl Originals {
    pub fn note(
        &self,
        messages: &[Message],
        is_ours: impl Fn(&Channel) -> bool,
    ) -> Option<RwLockReadGuard<'_, ()>> {
        let mut order = None;
        let runs = messages.chunk_by(|a, b| a.channel == b.channel);
        let lasts = runs.filter_map(|run| run.iter().rfind(|it| it.extras().state.is_some()));
        for last in lasts.filter(|last| is_ours(&last.channel)) {
            order.get_or_insert_with(|| self.order.read());
            self.states.insert(last.channel.clone(), Arc::new(last.detached()));
        }
        order
    }

    /// Tells the other nodes, and returns whether there was such a state.
    pub fn forget(&self, cluster: &Cluster, channel: &Channel) -> bool {
        let _order = self.order.read();
        let was_kept = self.states.remove(channel).is_some();
        if was_kept {
            cluster.relay.send(&[from_the_hub(channel.clone(), Bytes::new())], false);
        }
        was_kept
    }

    /// The last message of each channel of a feed or a bridge that has state.
    pub fn of(&self, name: &str) -> Vec<Arc<Message>> {
        let ours = self.states.iter().filter(|state| name_of(state.key()) == name);
        ours.map(|state| state.clone()).collect()
    }

    async fn send(&self, cluster: &Cluster, asker: NodeId, channel: &Channel) {
        let receipt = {
            let order = self.order.write();
            let state = self.states.get(channel).map(|state| state.clone());
            let messages = state.into_iter().flat_map(spelled_out);
            let fields = Fields::value().bytes(channel.as_str());
            let fields = messages.fold(fields, |fields, it| wire::write(fields.flag(true), &it));
            let envelope = from_the_hub(address(asker), fields.flag(false).done().into());
            if asker == cluster.id {
                drop(order);
                return cluster.upstreams.open(asker, &envelope);
            }
            cluster.relay.send(&[envelope], false)
        };
        match receipt {
            Some(room) => drop(room.await),
            None => tokio::task::yield_now().await,
        }
    }
}

pub fn answer_questions(cluster: &Arc<Cluster>) {
    cluster.relay.interests.add(&Pattern::Exact(address(cluster.id)));
    let own = cluster.clone();
    cluster.calls.answer(LIST, move |_, name: String| {
        let states = own.upstreams.originals.of(&name);
        ready(Ok(states.iter().map(|last| last.channel.to_string()).collect::<Vec<_>>()))
    });
    let own = cluster.clone();
    cluster.calls.answer(SEND, move |asker, channels: Vec<String>| {
        let cluster = own.clone();
        async move {
            for channel in channels {
                cluster
                    .upstreams
                    .originals
                    .send(&cluster, asker, &Channel::literal(&channel)?)
                    .await;
            }
            Ok(())
        }
    });
}

/// The channels of a feed or a bridge that have state on `owner`.
pub async fn list(cluster: &Cluster, owner: NodeId, name: &str) -> Result<Vec<Channel>, Refusal> {
    let names: Vec<String> = cluster.calls.ask(owner, LIST, &name, PROMPTLY).await?;
    Ok(names.iter().flat_map(|name| Channel::literal(name)).collect())
}

/// Has `owner` send an envelope for each of `channels`.
pub async fn ask(cluster: &Cluster, owner: NodeId, channels: &[Channel]) -> Result<(), Refusal> {
    let names: Vec<_> = channels.iter().map(Channel::as_str).collect();
    cluster.calls.ask(owner, SEND, &names, PROMPTLY).await
}

pub fn address(node: NodeId) -> Channel {
    Channel::literal(&format!("{ADDRESS_PREFIX}{node}")).expect("a node's id is digits and letters")
}

pub fn is_envelope(channel: &Channel) -> bool {
    channel.as_str().starts_with(ADDRESS_PREFIX)
}

/// A channel, and the messages that spell out its state: none if it has none.
pub fn open(envelope: &Message) -> Option<(Channel, Vec<Message>)> {
    envelope.extras().state.as_ref()?;
    let fields = &mut Reader::value(&envelope.payload).ok()?;
    let (channel, mut messages) = (fields.channel().ok()?, Vec::new());
    while fields.flag().ok()? {
        messages.push(wire::read(fields).ok()?);
    }
    Some((channel, messages))
}

/// Whether `message` only says that its channel's state is no longer kept up.
pub fn is_ending(message: &Message) -> bool {
    message.payload.is_empty() && message.extras().state.is_some()
}

/// No client can make a message that has state.
fn from_the_hub(channel: Channel, payload: Bytes) -> Message {
    let mut message = Message::new(channel, payload);
    message.extras_mut().state = Some(State::Itself);
    message
}
