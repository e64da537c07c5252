//! Reading a stretch of a channel's history, a page at a time.

use std::{collections::VecDeque, ops::Range, sync::Arc};

use wirehub_protocols::{Channel, Gap, Message, Position};

use super::{
    History,
    log::{Epochs, Log},
    stored,
};
use crate::clock;

const PAGE_BYTES: usize = 128 * 1024;

/// The messages that a channel had when this was made, with word of a gap wherever some are gone
/// by the time that they are read. It holds no lock and no transaction between pages.
pub struct Backlog {
    history: Arc<History>,
    channel: Channel,
    /// `None` if the channel has no log.
    source: Option<Source>,
    /// The offsets that are yet to be given.
    left: Range<u64>,
    gap: Option<Gap>,
    page: VecDeque<Arc<Message>>,
}

struct Source {
    epochs: Epochs,
    is_durable: bool,
    /// The last offset that the reader is known to have had, with all before it.
    had: u64,
}

impl Backlog {
    pub(super) fn new(history: &Arc<History>, log: &Log, since: Option<Position>) -> Self {
        let readable = log.readable();
        let shared =
            since.and_then(|since| Some(since.offset.min(log.epochs.last_of(since.epoch)?)));
        let had = shared.filter(|offset| *offset < readable.end);
        let gap = since.and_then(|since| match had {
            Some(had) if had == since.offset => (had + 1 < readable.start).then_some(Gap::Trimmed),
            _ => Some(Gap::Unknown),
        });
        let had = had.unwrap_or(0);
        Self {
            source: Some(Source {
                epochs: log.epochs.clone(),
                is_durable: log.policy.is_durable,
                had,
            }),
            left: readable.start.max(had + 1)..readable.end,
            ..Self::empty(history, &log.channel, gap)
        }
    }

    pub(super) fn empty(history: &Arc<History>, channel: &Channel, gap: Option<Gap>) -> Self {
        let (history, channel) = (history.clone(), channel.clone());
        Self { history, channel, source: None, left: 0..0, gap, page: VecDeque::new() }
    }

    /// Word of the gap that comes next, if one does.
    pub fn take_gap(&mut self) -> Option<Arc<Message>> {
        Some(Arc::new(Message::gap(self.channel.clone(), self.gap.take()?)))
    }

    /// Whether the reader has had the message at `position`, or will have it from this.
    pub fn covers(&self, position: Position) -> bool {
        self.source.as_ref().is_some_and(|Source { epochs, had, .. }| {
            epochs.position(position.offset) == position
                && (position.offset <= *had || self.left.contains(&position.offset))
        })
    }

    /// Goes on up to `end`, through messages that will be synced before they are read.
    pub fn extend_to(&mut self, end: u64) {
        if self.source.is_some() {
            self.left.end = self.left.end.max(end);
        }
    }

    pub fn has_more(&self) -> bool {
        !self.left.is_empty()
    }

    /// The position to go on from.
    pub fn reached(&self) -> Option<Position> {
        Some(self.source.as_ref()?.epochs.position(self.left.start - 1))
    }

    /// The position that the end of this will reach.
    pub fn end(&self) -> Option<Position> {
        Some(self.source.as_ref()?.epochs.position(self.left.end - 1))
    }

    /// Reads on, and skips what is no longer there.
    fn turn_page(&mut self) {
        let read = self.read_page();
        let first = self.page.front().and_then(|message| message.extras().position);
        let first = first.map_or(self.left.end, |position| position.offset);
        if let Err(error) = &read {
            tracing::error!(%error, channel = ?self.channel, "cannot read a channel's history");
        }
        if first > self.left.start {
            self.gap = Some(if read.is_ok() { Gap::Trimmed } else { Gap::Unreadable });
            self.left.start = first;
        }
    }

    fn read_page(&mut self) -> anyhow::Result<()> {
        let Self { history, channel, source: Some(source), left, page, .. } = self else {
            return Ok(());
        };
        let mut bytes = 0;
        let mut add = |message: Arc<Message>| {
            bytes += message.size();
            page.push_back(message);
            bytes < PAGE_BYTES
        };
        {
            let shards = history.shards.lock([&*channel]);
            let log = shards.of(channel).get(channel);
            // Another log may have taken this one's place, with the same offsets.
            let Some(log) = log.filter(|log| log.epochs.current == source.epochs.current) else {
                return Ok(());
            };
            if !source.is_durable {
                log.messages(left.clone()).cloned().all(add);
                return Ok(());
            }
        }
        for record in stored::read(&history.store, channel, left.start)? {
            let (offset, _, mut message) = record?;
            message.set_position(Some(source.epochs.position(offset)));
            message.extras_mut().is_backlog = true;
            if offset >= left.end || !add(Arc::new(message)) {
                break;
            }
        }
        Ok(())
    }
}

impl Iterator for Backlog {
    type Item = Arc<Message>;

    fn next(&mut self) -> Option<Arc<Message>> {
        while self.gap.is_none() && self.has_more() {
            let Some(message) = self.page.pop_front() else {
                self.turn_page();
                continue;
            };
            self.left.start += 1;
            // Its publisher wanted it withheld by now, so it leaves no gap.
            if message.extras().expires_at.is_none() || !message.is_expired(clock::unix_millis()) {
                return Some(message);
            }
        }
        self.take_gap()
    }
}
