//! Delivers each channel's messages on this node in the order of their offsets, once. What NATS has
//! not brought is read from the stream.

mod audit;
mod joiners;
mod listeners;

use std::{sync::Arc, time::Duration};

use foldhash::HashMap;
use joiners::Joiners;
pub use joiners::Joining;
use listeners::{Floor, Listeners};
use parking_lot::Mutex;
use wirehub_protocols::{Channel, Message, Position, Refusal};

use super::{ChannelHistory, Shelf, cursor::Page, run::Run, seek::Bounds};
use crate::{
    broker::{Broker, Published},
    cluster::wire,
};

const RETRY_EVERY: Duration = Duration::from_millis(200);

#[derive(Default)]
pub struct Follower {
    pub listeners: Listeners,
    /// Held through a fan-out, so it is taken before any lock of the broker's.
    channels: Mutex<HashMap<Channel, Followed>>,
}

/// A channel that has subscribers here.
#[derive(Default)]
struct Followed {
    /// See [`Listeners::look`].
    generation: u64,
    /// The last position that has been delivered, and the sequence of its run.
    reached: Option<(Position, u64)>,
    /// Every message from this offset to that one has been.
    unbroken_from: u64,
    joiners: Joiners,
    /// Retained values that the mirror has brought ahead of their turn, with when they were kept.
    values: Vec<(Message, u64)>,
    /// The stream is being read. It is true if there is more reason to than when that began.
    filling: Option<bool>,
}

impl Follower {
    /// Calls `visit` with the channel's state, and its floor if that is known.
    /// `None` if it has no subscribers.
    fn with<T>(
        &self,
        channel: &Channel,
        visit: impl FnOnce(&mut Followed, Option<Floor>) -> T,
    ) -> Option<T> {
        self.visit(&mut self.channels.lock(), channel, visit)
    }

    fn visit<T>(
        &self,
        channels: &mut HashMap<Channel, Followed>,
        channel: &Channel,
        visit: impl FnOnce(&mut Followed, Option<Floor>) -> T,
    ) -> Option<T> {
        let look = self.listeners.look(channel)?;
        let followed = channels.entry(channel.clone()).or_default();
        if followed.generation < look.oldest {
            // Its place is of no use to subscribers who came after a time without any.
            followed.reached = None;
        }
        followed.generation = look.now;
        Some(visit(followed, look.floor))
    }
}

impl Shelf {
    /// Takes a run that NATS has brought, perhaps twice or after a hole.
    pub(super) fn hear(self: &Arc<Self>, run: &Run) {
        let channel = &run.head.channel;
        self.follower.with(channel, |followed, floor| {
            let is_next = match followed.reached {
                Some((at, _)) if at.epoch != run.head.epoch => false,
                Some((at, _)) if at.offset + 1 >= run.head.offsets.end => return,
                Some((at, _)) => at.offset + 1 == run.head.offsets.start,
                None => floor.is_none_or(|floor| run.link.previous <= floor.sequence),
            };
            let messages = run.link.body().filter(|_| is_next).map(|body| run.messages(body, 0));
            if let Some(Ok(messages)) = messages {
                let (reached, sequence) = (Some(run.reached()), run.link.sequence + 1);
                return drop(followed.deliver(&self.broker, Page { messages, reached, sequence }));
            }
            match &mut followed.reached {
                // The stream may be a new one.
                Some((at, sequence)) if at.epoch != run.head.epoch => *sequence = 0,
                reached @ None if is_next => {
                    *reached =
                        Some((run.head.position(run.head.offsets.start - 1), run.link.previous));
                    followed.unbroken_from = run.head.offsets.start;
                }
                _ => {}
            }
            self.found(channel).start_filling(followed);
        });
    }
}

impl ChannelHistory {
    /// Keeps retained values that have positions, without delivering any twice or out of turn.
    pub(in crate::cluster::history) fn retain(&self, values: Vec<Message>, kept_at: u64) {
        let (follower, broker) = (&self.shelf.follower, &self.shelf.broker);
        let mut values: Vec<_> = values.into_iter().map(|value| (value, kept_at)).collect();
        follower.with(&self.channel, |followed, _| {
            followed.values.append(&mut values);
            if followed.values.iter().all(|(value, _)| followed.has_passed(value)) {
                followed.keep_values(broker);
            } else {
                self.start_filling(followed);
            }
        });
        Followed { values, ..Followed::default() }.keep_values(broker);
    }

    fn start_filling(&self, followed: &mut Followed) {
        if followed.filling.replace(true).is_none() {
            self.shelf.nats.spawn(self.clone().fill());
        }
    }

    async fn fill(self) {
        let (follower, broker) = (&self.shelf.follower, &self.shelf.broker);
        loop {
            let place = follower.with(&self.channel, |followed, floor| {
                followed.filling = Some(false);
                (followed.reached, floor)
            });
            let (reached, floor) = place.unwrap_or_default();
            let Ok(page) = self.read_owed(reached, floor).await else {
                tokio::time::sleep(RETRY_EVERY).await;
                continue;
            };
            // Live runs may have taken over meanwhile.
            let delivered = follower.with(&self.channel, |followed, _| {
                Some(followed.deliver(broker, page.filter(|_| followed.reached == reached)?))
            });
            if let Some(published) = delivered.flatten() {
                published.eased().await;
                continue;
            }
            let mut channels = follower.channels.lock();
            let Some(followed) = channels.get_mut(&self.channel) else { return };
            if followed.filling != Some(true) || place.is_none() {
                followed.filling = None;
                return followed.keep_values(broker);
            }
        }
    }

    async fn read_owed(
        &self,
        reached: Option<(Position, u64)>,
        floor: Option<Floor>,
    ) -> Result<Option<Page>, Refusal> {
        let from = match (reached, floor) {
            (None, None) => return Ok(None),
            (None, Some(Floor { sequence: 0, time })) => {
                let Some(last) = self.last().await? else { return Ok(None) };
                let first = self.seek(&last, Bounds { offset: 0, bytes: 0, kept_at: time }).await?;
                first.map_or(last.link.sequence + 1, |first| first.link.sequence)
            }
            (Some((_, sequence)), _) | (None, Some(Floor { sequence, .. })) => sequence + 1,
        };
        let page = self.read(reached.map(|(at, _)| at), from).await?;
        Ok((page.sequence > from).then_some(page))
    }
}

impl Followed {
    fn deliver(
        &mut self,
        broker: &Broker,
        Page { messages, reached, sequence }: Page,
    ) -> Published {
        let mut published = broker.nothing_published();
        let mut is_broken = self.reached.is_none();
        let mut messages = messages.into_iter().peekable();
        while let Some(first) = messages.next() {
            let Some(position) = first.extras().position else {
                let notice =
                    first.extras().gap.map(|gap| wire::live_gap(first.channel.clone(), gap));
                published = broker.deliver_here(&mut Vec::from_iter(notice));
                is_broken = true;
                continue;
            };
            if std::mem::take(&mut is_broken) {
                self.unbroken_from = position.offset;
            }
            let (passed_over, through) = self.joiners.pass(position);
            let is_alike =
                |it: &Message| it.extras().position.is_some_and(|at| at.offset <= through);
            let mut batch = vec![first];
            batch.extend(std::iter::from_fn(|| messages.next_if(is_alike)));
            published = broker.deliver_stored(&mut batch, &passed_over);
        }
        if let Some(reached) = reached {
            self.reached = Some((reached, sequence - 1));
            self.unbroken_from = if is_broken { reached.offset + 1 } else { self.unbroken_from };
        }
        published
    }

    fn has_passed(&self, value: &Message) -> bool {
        let positions = value.extras().position.zip(self.reached);
        positions.is_some_and(|(at, (reached, _))| {
            at.epoch == reached.epoch && at.offset <= reached.offset
        })
    }

    /// A value that has been delivered was kept then.
    fn keep_values(&mut self, broker: &Broker) {
        for (value, kept_at) in std::mem::take(&mut self.values) {
            let Some(at) = value.extras().position else { continue };
            let kept = broker.retained(&value.channel).and_then(|kept| kept.extras().position);
            let is_stale = !value.extras().keep_all
                && kept.is_some_and(|kept| kept.epoch == at.epoch && kept.offset >= at.offset);
            match self.has_passed(&value) {
                _ if is_stale => {}
                true if at.offset >= self.unbroken_from => {}
                true => broker.keep_here(&mut [value], kept_at),
                false => {
                    drop(broker.deliver_apart(&mut vec![value], &self.joiners.all(), Some(kept_at)))
                }
            }
        }
    }
}
