//! What every node knows of a queue. It is one record, so it changes as a whole or not at all.

use std::{collections::BTreeMap, sync::Arc};

use wirehub_protocols::Message;

use crate::{
    broker::queues::{Binding, Kind, Life, Loss, Name, records},
    cluster::NodeId,
    store::record::{Fields, Reader, RecordError},
};

pub type Bindings = BTreeMap<Box<str>, Arc<Binding>>;

#[derive(Clone, PartialEq)]
pub struct Listing {
    /// Names its subjects. A queue that is made again has another, and so none of the old messages.
    pub id: u64,
    pub life: Life,
    /// Those that have a consumer of it. A session has at most one.
    pub nodes: Vec<NodeId>,
    pub loss: Loss,
    /// A sender has named this work queue, which is therefore lossless.
    pub has_sender: bool,
    pub bindings: Bindings,
}

/// A listing while it is being changed.
pub struct Draft {
    pub listing: Option<Listing>,
    /// To be published by the node whose change is the one that is stored.
    pub wills: Vec<Message>,
    /// Unix milliseconds.
    pub now: u64,
}

impl Listing {
    pub fn new(expiry_seconds: u32, now: u64) -> Self {
        Self {
            id: rand::random_range(1..1 << 63),
            life: Life { expiry_seconds, left_at: Some(now), will: None },
            nodes: Vec::new(),
            loss: Loss::None,
            has_sender: false,
            bindings: Bindings::new(),
        }
    }

    pub fn key(name: &Name) -> Vec<u8> {
        records::add_name(Fields::value(), name).done()
    }

    pub fn read_key(key: &[u8]) -> Result<Name, RecordError> {
        records::read_name(&mut Reader::value(key)?)
    }

    pub fn encode(&self) -> Vec<u8> {
        records::add_life(Fields::value().number(self.id), &self.life)
            .list(&self.nodes, |fields, node| fields.number(node.0))
            .number(self.loss as u64)
            .flag(self.has_sender)
            .list(&self.bindings, |fields, (key, binding)| {
                records::add_binding(fields.bytes(&**key), binding)
            })
            .done()
    }

    pub fn decode(value: &[u8]) -> Result<Self, RecordError> {
        let value = &mut Reader::value(value)?;
        Ok(Self {
            id: value.number()?,
            life: records::read_life(value)?,
            nodes: value.list(|value| value.number().map(NodeId))?,
            loss: records::read_loss(value)?,
            has_sender: value.flag()?,
            bindings: Bindings::from_iter(value.list(|value| {
                Ok((value.text()?.into(), Arc::new(records::read_binding(value)?)))
            })?),
        })
    }

    pub fn add_node(&mut self, node: NodeId) {
        if !self.nodes.contains(&node) {
            self.nodes.push(node);
        }
        self.life.left_at = None;
    }

    pub fn remove_node(&mut self, node: NodeId, now: u64) {
        self.nodes.retain(|other| *other != node);
        if self.nodes.is_empty() {
            self.life.left_at.get_or_insert(now);
        }
    }

    /// When it ends, unless a consumer comes. `keepers` are a group's lasting sessions.
    pub fn ends_at(&self, kind: Kind, keepers: usize) -> Option<u64> {
        let left_at = self.life.left_at?;
        if kind.is_lasting() {
            return Some(left_at + 1000 * u64::from(self.life.expiry_seconds));
        }
        (keepers == 0).then_some(0)
    }

    pub fn will_at(&self) -> Option<u64> {
        self.life.will.as_ref().map(|will| will.0)
    }
}

impl Draft {
    pub fn end(&mut self) {
        let will = self.listing.take().and_then(|listing| listing.life.will);
        self.wills.extend(will.map(|will| will.1));
    }

    /// Lets the will fall due, or the queue end, if the time has come.
    pub fn catch_up(&mut self, kind: Kind, keepers: usize) {
        let Some(listing) = &mut self.listing else { return };
        if listing.ends_at(kind, keepers).is_some_and(|at| at <= self.now) {
            self.end();
        } else if let Some(will) = listing.life.will.take_if(|will| will.0 <= self.now) {
            self.wills.push(will.1);
        }
    }
}
