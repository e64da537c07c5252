//! One queue, as this node sees it.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::watch;
use wirehub_protocols::{ConnectionId, Qos};

use super::{gauge::Gauge, lane::Lane, listing::Listing};
use crate::{
    broker::queues::{Kind, Life, Loss, Name},
    config::queues::QueuesConfig,
};

pub struct Queue {
    pub name: Name,
    is_lossless: bool,
    pub(super) view: watch::Sender<View>,
    pub(super) lane: Mutex<Lane>,
    pub(super) gauge: Mutex<Gauge>,
    pub(super) own: Mutex<Own>,
}

#[derive(Default, Clone)]
pub struct View {
    pub listing: Option<Arc<Listing>>,
    /// Of the listing's record in the mirror.
    pub sequence: u64,
    /// The lasting sessions that are members of this group.
    pub keepers: usize,
    /// How many on this node have it routed ahead of the mirror.
    pub previews: usize,
    /// The connection that has this session, if it is on this node.
    pub holder: Option<ConnectionId>,
}

/// This node's part in a queue.
#[derive(Default)]
pub struct Own {
    pub consumers: usize,
    pub news: News,
}

/// What the listing has yet to be told. It waits here for as long as NATS is away.
#[derive(Default, Clone, PartialEq)]
pub struct News {
    pub loss: Loss,
    /// A consumer that was told of the loss has left.
    pub is_loss_told: bool,
    /// What becomes of the session now that its connection has ended.
    pub farewell: Option<Life>,
    /// A clean start has discarded the session that the mirror has at this sequence.
    pub discarded: Option<u64>,
}

impl Queue {
    pub(super) fn new(name: &Name, limits: &QueuesConfig) -> Arc<Self> {
        Arc::new(Self {
            name: name.clone(),
            is_lossless: name.is_lossless(limits),
            view: watch::Sender::default(),
            lane: Mutex::default(),
            gauge: Mutex::new(Gauge::new(limits)),
            own: Mutex::default(),
        })
    }

    pub(super) fn listing(&self) -> Option<Arc<Listing>> {
        self.view.borrow().listing.clone()
    }

    /// A group keeps QoS 0 only for members that are there.
    pub(super) fn wants(&self, qos: Qos) -> bool {
        !self.is_deserted() || qos > Qos::AtMostOnce && self.view.borrow().keepers > 0
    }

    /// Whether it stops publishers when it is full. Any other queue overflows.
    pub(super) fn refuses(&self) -> bool {
        let has_sender = self.view.borrow().listing.as_ref().is_some_and(|it| it.has_sender);
        (self.is_lossless || has_sender) && !self.is_deserted()
    }

    pub(super) fn note_loss(&self, loss: Loss) {
        let news = &mut self.own.lock().news;
        news.loss = news.loss.max(loss);
    }

    fn is_deserted(&self) -> bool {
        if self.name.kind != Kind::Group {
            return false;
        }
        let view = self.view.borrow();
        view.previews == 0 && view.listing.as_ref().is_none_or(|it| it.nodes.is_empty())
    }
}
