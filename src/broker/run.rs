//! Runs: a batch's messages on one channel, encoded once for one voice.

use std::{cell::OnceCell, ops::Range, sync::Arc};

use bytes::Bytes;
use smallvec::SmallVec;
use wirehub_protocols::{Encoded, Form, Message};

use super::{Shared, Voice};

/// Frames are queued in pieces of about this size, so that no one write keeps a thread for long.
const PIECE_BYTES: usize = 128 * 1024;
/// Where runs interleave, shorter stretches are copied together and longer ones are shared.
const COPY_BELOW_BYTES: usize = 2048;

/// Messages that are fanned out together.
pub struct Batch<'a> {
    messages: &'a [Message],
    /// Copies that may outlive the batch, made only for personal deliveries.
    detached: OnceCell<Box<[OnceCell<Arc<Message>>]>>,
    frame: Vec<u8>,
}

pub struct Run {
    pub voice: Voice,
    bytes: Bytes,
    /// By position in the batch. Skipped messages have none.
    parts: SmallVec<[(usize, Part); 1]>,
}

enum Part {
    Frame(Range<usize>),
    Personal(Arc<Message>),
}

/// What one subscriber gets from a batch.
#[derive(Default)]
pub struct Parcel {
    pub items: SmallVec<[Shared; 1]>,
    pub messages: usize,
    pub bytes: usize,
}

impl<'a> Batch<'a> {
    pub fn new(messages: &'a [Message]) -> Self {
        Self { messages, detached: OnceCell::new(), frame: Vec::new() }
    }

    /// Encodes the messages at `positions`.
    pub fn encode(&mut self, positions: &[usize], voice: &Voice) -> Run {
        let (mut bytes, mut parts) = (Vec::new(), SmallVec::with_capacity(positions.len()));
        for (done, &position) in positions.iter().enumerate() {
            let message = voice.respell(&self.messages[position]);
            self.frame.clear();
            let part = match voice.form.encode(&message, &mut self.frame) {
                Encoded::Frame(kind) => {
                    if bytes.is_empty() {
                        // Guess that the rest are wrapped like this one.
                        let wrapping =
                            self.frame.len().saturating_sub(message.payload.len()).min(256) + 10;
                        bytes.reserve_exact(
                            self.payload_bytes(&positions[done..])
                                + wrapping * (positions.len() - done),
                        );
                    }
                    let start = bytes.len();
                    voice.framing.write(kind, &self.frame, &mut bytes);
                    Part::Frame(start..bytes.len())
                }
                Encoded::Personal if voice.alias.is_some() => Part::Personal(queued_copy(&message)),
                Encoded::Personal => Part::Personal(self.detached(position)),
                Encoded::Skip => continue,
            };
            parts.push((position, part));
        }
        // Outboxes count a run by its length, so it must not hold much more than that.
        if bytes.len() < bytes.capacity() / 2 {
            bytes.shrink_to_fit();
        }
        Run { voice: voice.clone(), bytes: bytes.into(), parts }
    }

    /// Headers and each message's own room count too, or empty payloads would be free.
    pub fn size(&self, positions: &[usize]) -> usize {
        positions.iter().map(|&position| self.messages[position].size()).sum()
    }

    fn payload_bytes(&self, positions: &[usize]) -> usize {
        positions.iter().map(|&position| self.messages[position].payload.len()).sum()
    }

    fn detached(&self, position: usize) -> Arc<Message> {
        let copies =
            self.detached.get_or_init(|| vec![OnceCell::new(); self.messages.len()].into());
        copies[position].get_or_init(|| queued_copy(&self.messages[position])).clone()
    }
}

impl Parcel {
    /// The messages of `runs`, in the order in which they were published.
    pub fn of(runs: &[&Run]) -> Self {
        let mut splicer = Splicer::default();
        if let [run] = runs {
            run.parts.iter().for_each(|(_, part)| splicer.add(run, part));
        } else {
            let parts = runs
                .iter()
                .flat_map(|run| run.parts.iter().map(move |(at, part)| (*at, *run, part)));
            let mut parts: Vec<_> = parts.collect();
            parts.sort_by_key(|(position, ..)| *position);
            parts.into_iter().for_each(|(_, run, part)| splicer.add(run, part));
        }
        splicer.finish()
    }

    fn push(&mut self, item: Shared) {
        self.bytes += item.bytes();
        self.items.push(item);
    }
}

/// Joins parts into as few items as it can. Frames (`copied`, then `stretch`) and `personal` are
/// never both pending.
#[derive(Default)]
struct Splicer<'a> {
    parcel: Parcel,
    copied: Vec<u8>,
    /// The latest frames, which lie side by side in one run.
    stretch: Option<(&'a Run, Range<usize>)>,
    personal: Vec<(Arc<Message>, Form)>,
}

impl<'a> Splicer<'a> {
    fn add(&mut self, run: &'a Run, part: &Part) {
        self.parcel.messages += 1;
        match (part, &mut self.stretch) {
            (Part::Frame(frame), Some((owner, stretch)))
                if std::ptr::eq(*owner, run) && stretch.len() < PIECE_BYTES =>
            {
                stretch.end = frame.end;
            }
            (Part::Frame(frame), _) => {
                self.end_personal();
                self.end_stretch();
                self.stretch = Some((run, frame.clone()));
            }
            (Part::Personal(message), _) => {
                self.end_stretch();
                self.end_copied();
                self.personal.push((message.clone(), run.voice.form.clone()));
            }
        }
    }

    fn finish(mut self) -> Parcel {
        self.end_personal();
        match self.stretch.take_if(|_| self.copied.is_empty()) {
            Some((run, stretch)) => self.parcel.push(Shared::Frames(run.bytes.slice(stretch))),
            None => self.end_stretch(),
        }
        self.end_copied();
        self.parcel
    }

    fn end_stretch(&mut self) {
        let Some((run, stretch)) = self.stretch.take() else { return };
        if stretch.len() >= COPY_BELOW_BYTES {
            self.end_copied();
            self.parcel.push(Shared::Frames(run.bytes.slice(stretch)));
            return;
        }
        self.copied.extend_from_slice(&run.bytes[stretch]);
        if self.copied.len() >= PIECE_BYTES {
            self.end_copied();
        }
    }

    fn end_copied(&mut self) {
        if !self.copied.is_empty() {
            self.parcel.push(Shared::Frames(std::mem::take(&mut self.copied).into()));
        }
    }

    fn end_personal(&mut self) {
        if !self.personal.is_empty() {
            let bytes = self.personal.iter().map(|(message, _)| message.size()).sum();
            self.parcel
                .push(Shared::Personal { deliveries: self.personal.drain(..).collect(), bytes });
        }
    }
}

/// Without its state: each queued change would keep a version of it, which no outbox counts.
fn queued_copy(message: &Message) -> Arc<Message> {
    let mut copy = message.detached();
    if copy.extras().state.is_some() {
        copy.extras_mut().state = None;
    }
    Arc::new(copy)
}
