//! Topic aliases, which belong to one connection and one direction.

use std::collections::BTreeMap;

use super::fault::{Code, Fault};
use crate::Channel;

/// How many aliases a connection may have in each direction.
pub const MAXIMUM: u16 = 64;

/// The aliases that the client has bound.
#[derive(Default)]
pub struct Incoming(BTreeMap<u16, Channel>);

/// The aliases that the hub has bound: the first topics sent keep theirs.
#[derive(Default)]
pub struct Outgoing(BTreeMap<Channel, u16>);

/// How a PUBLISH uses an alias.
#[derive(Debug, Clone, Copy)]
pub enum Alias {
    /// Sent with the topic, which binds it.
    New(u16),
    /// Sent in place of the topic.
    Bound(u16),
}

impl Incoming {
    /// The channel that a PUBLISH with this topic and alias is for.
    pub fn resolve(
        &mut self,
        named: Option<Channel>,
        alias: Option<u16>,
    ) -> Result<Channel, Fault> {
        let Some(alias) = alias else {
            return named.ok_or_else(|| Fault::protocol("a PUBLISH has no topic and no alias"));
        };
        if !(1..=MAXIMUM).contains(&alias) {
            let cause = format!("topic alias {alias} is not between 1 and {MAXIMUM}");
            return Err(Fault::new(Code::BadAlias, cause));
        }
        if let Some(channel) = named {
            self.0.insert(alias, channel);
        }
        let bound = self.0.get(&alias).cloned();
        bound.ok_or_else(|| Fault::protocol(format!("topic alias {alias} is not bound")))
    }

    /// The client meant `alias` for a topic that was refused, so it must not mean the old one.
    pub fn unbind(&mut self, alias: u16) {
        self.0.remove(&alias);
    }
}

impl Outgoing {
    /// The alias to use for `channel`, with a client that takes `offered` of them.
    pub fn propose(&self, channel: &Channel, offered: u16) -> Option<Alias> {
        let next = self.0.len() as u16 + 1;
        let bound = self.0.get(channel).copied().map(Alias::Bound);
        bound.or_else(|| (next <= offered.min(MAXIMUM)).then_some(Alias::New(next)))
    }

    pub fn bind(&mut self, channel: &Channel, alias: u16) {
        self.0.insert(channel.clone(), alias);
    }
}
