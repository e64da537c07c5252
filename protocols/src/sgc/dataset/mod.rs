//! The Dataset dialect: one table, as a snapshot and then changes.
//!
//! A connection has one subscription to the table's channel, from which its encoder picks the
//! changes of the feeds that the client has joined.

mod encoder;
mod follower;

use std::sync::Arc;

pub use follower::Follower;

use super::Fault;
use crate::{
    Hub, Message, Refusal,
    tables::{Table, UpdateKind},
};

/// The table that a connection has come for.
pub struct Choice {
    pub table: Result<Arc<Table>, Refusal>,
    /// A client that names no table may be there for the channels alone.
    pub is_named: bool,
    /// It wants [`crate::tables::Style::PLAIN`] in place of the table's style.
    pub is_plain: bool,
}

pub struct Dataset {
    follower: Result<Follower, Refusal>,
    is_named: bool,
}

/// The channels on which changes travel.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Feed {
    New,
    Update,
    Delete,
}

/// The feeds that a client has joined.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
struct Joined([bool; 3]);

impl Dataset {
    pub fn new(Choice { table, is_named, is_plain }: Choice) -> Self {
        Self { follower: table.map(|table| Follower::new(table, is_plain)), is_named }
    }

    pub fn open(&mut self, hub: &mut dyn Hub) -> Result<(), Fault> {
        let opened = self.follower().and_then(|follower| Ok(follower.open(hub)?));
        if self.is_named { opened } else { Ok(()) }
    }

    pub fn follower(&mut self) -> Result<&mut Follower, Fault> {
        self.follower.as_mut().map_err(|refusal| refusal.clone().into())
    }

    pub fn deliver(&mut self, message: &Message, hub: &mut dyn Hub) -> Result<(), Refusal> {
        self.follower.as_mut().map_or(Ok(()), |follower| follower.deliver(message, hub))
    }
}

impl Feed {
    const ALL: [Self; 3] = [Self::New, Self::Update, Self::Delete];

    pub fn named(channel: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|feed| feed.name() == channel)
    }

    fn name(self) -> &'static str {
        match self {
            Self::New => "sgc@dataset@new",
            Self::Update => "sgc@dataset@update",
            Self::Delete => "sgc@dataset@delete",
        }
    }
}

impl Joined {
    fn has(self, feed: Feed) -> bool {
        self.0[feed as usize]
    }

    /// Whether every change reaches the client.
    fn is_complete(self) -> bool {
        self.has(Feed::Update) && self.has(Feed::Delete)
    }

    /// The one feed on which the client gets this kind of update, if it gets it as a row.
    fn feed_for(self, kind: UpdateKind) -> Option<Feed> {
        let candidates: &[Feed] = match kind {
            UpdateKind::Snapshot | UpdateKind::Ready => &[],
            UpdateKind::Row => return Some(Feed::Update),
            UpdateKind::Insert => &[Feed::Update, Feed::New],
            UpdateKind::Update => &[Feed::Update],
            UpdateKind::Delete => &[Feed::Delete],
        };
        candidates.iter().copied().find(|feed| self.has(*feed))
    }
}
