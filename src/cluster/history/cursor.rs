//! Reading a channel's history from a position, a page at a time.

use std::sync::Arc;

use wirehub_protocols::{Gap, Message, Position, Refusal};

use super::{ChannelHistory, run::Run, seek::Bounds};
use crate::clock;

const PAGE_BYTES: usize = 128 * 1024;

/// It holds nothing in NATS, and keeps its place when a call fails or is dropped.
#[derive(Clone)]
pub struct Cursor {
    channel: ChannelHistory,
    /// The reader has had all up to this, or has been told of the gap.
    reached: Option<Position>,
    /// Where in the stream to read on. `None` when that is yet to be found.
    sequence: Option<u64>,
    /// The first position that is not wanted.
    pub end: Option<Position>,
}

/// Where a cursor has found itself.
pub struct Opening {
    pub gap: Option<Gap>,
    /// The last offset that the reader is known to have had, with all before it.
    pub had: u64,
    /// `None` if the channel has had no message.
    pub latest: Option<Position>,
}

/// What follows a place in a chain, as it is stored.
pub(super) struct Page {
    /// With a notice wherever some are missing.
    pub messages: Vec<Message>,
    pub reached: Option<Position>,
    pub sequence: u64,
}

impl Cursor {
    pub(super) fn new(channel: ChannelHistory, since: Option<Position>) -> Self {
        Self { channel, reached: since, sequence: None, end: None }
    }

    /// The position to go on from.
    pub fn reached(&self) -> Option<Position> {
        self.reached
    }

    /// Moves to the first message that is kept after its position.
    pub async fn open(&mut self) -> Result<Opening, Refusal> {
        let (channel, since) = (&self.channel, self.reached);
        let Some(last) = channel.last().await? else {
            (self.reached, self.sequence) = (None, Some(1));
            return Ok(Opening { gap: since.map(|_| Gap::Unknown), had: 0, latest: None });
        };
        let latest = last.reached();
        let known = since.filter(|it| it.epoch == latest.epoch && it.offset <= latest.offset);
        let had = known.map_or(0, |known| known.offset);
        let mut bounds = Bounds::kept(&channel.policy, &last.head, clock::unix_millis());
        bounds.offset = bounds.offset.max(had + 1);
        let (first, sequence) = match channel.seek(&last, bounds).await? {
            Some(run) if !run.head.offsets.is_empty() => {
                // The newest message stays, however large.
                (channel.first_offset(&run, bounds).await?.min(latest.offset), run.link.sequence)
            }
            Some(run) => (run.head.offsets.end, run.link.sequence),
            None => (latest.offset + 1, last.link.sequence + 1),
        };
        (self.reached, self.sequence) = (Some(last.head.position(first - 1)), Some(sequence));
        let gap = since.and_then(|_| match known {
            Some(_) => (first > had + 1).then_some(Gap::Trimmed),
            None => Some(Gap::Unknown),
        });
        Ok(Opening { gap, had, latest: Some(latest) })
    }

    /// The next messages, with word of a gap wherever some are gone. It is empty at the end, and may
    /// be called again for what has come since.
    pub async fn next_page(&mut self) -> Result<Vec<Arc<Message>>, Refusal> {
        let channel = self.channel.channel.clone();
        let notice = |gap| Ok(vec![Arc::new(Message::gap(channel.clone(), gap))]);
        while !self.is_at_end() {
            let Some(sequence) = self.sequence else {
                match self.open().await?.gap {
                    Some(gap) => return notice(gap),
                    None => continue,
                }
            };
            let page = self.channel.read(self.reached, sequence).await?;
            let mut messages = page.messages;
            if let Some(end) = self.end {
                if page.sequence == sequence || page.reached.is_some_and(|at| at.epoch != end.epoch)
                {
                    self.reached = Some(Position { offset: end.offset - 1, ..end });
                    return notice(Gap::Trimmed);
                }
                let is_beyond =
                    |it: &Message| it.extras().position.is_some_and(|at| at.offset >= end.offset);
                messages.truncate(messages.iter().position(is_beyond).unwrap_or(messages.len()));
            } else if page.sequence == sequence {
                // By the next call the stream may be another.
                self.sequence = None;
                break;
            }
            (self.reached, self.sequence) = (page.reached, Some(page.sequence));

            // Its publisher wanted it withheld by now, so it leaves no gap.
            messages.retain(|message| !message.is_expired(clock::unix_millis()));
            for message in &mut messages {
                let extras = message.extras_mut();
                (extras.is_backlog, extras.state) = (true, None);
            }
            if !messages.is_empty() {
                return Ok(messages.into_iter().map(Arc::new).collect());
            }
        }
        Ok(Vec::new())
    }

    fn is_at_end(&self) -> bool {
        self.reached.zip(self.end).is_some_and(|(reached, end)| reached.offset + 1 >= end.offset)
    }
}

impl ChannelHistory {
    /// What is stored from `sequence` on, for a reader who has `reached` a position.
    pub(super) async fn read(
        &self,
        reached: Option<Position>,
        sequence: u64,
    ) -> Result<Page, Refusal> {
        let (chain, mut bytes) = (&self.shelf.chain, 0);
        let mut page = Page { messages: Vec::new(), reached, sequence };
        for link in chain.read(&self.key, sequence).await? {
            let run = Run::of(link)?;
            // What has been fetched is used, but no more is fetched for a full page.
            if bytes > PAGE_BYTES && run.link.body().is_none() {
                break;
            }
            let body = chain.body(&self.key, &run.link).await?;
            let first = if body.is_some() { run.head.offsets.start } else { run.head.offsets.end };
            let (had, gap) = match page.reached {
                Some(at) if at.epoch != run.head.epoch => (0, Some(Gap::Unknown)),
                Some(at) => (at.offset, (at.offset + 1 < first).then_some(Gap::Trimmed)),
                None => (0, None),
            };
            page.messages.extend(gap.map(|gap| Message::gap(self.channel.clone(), gap)));
            if let Some(body) = body {
                bytes += body.len();
                page.messages.extend(run.messages(&body, had)?);
            }
            page.reached = Some(run.head.position(had.max(run.reached().offset)));
            page.sequence = run.link.sequence + 1;
        }
        Ok(page)
    }
}
