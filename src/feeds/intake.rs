//! The way from a venue's frames to the broker, for sockets and captures alike.

use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use super::{
    capture::Recorder,
    market::{Market, News},
    venue::{Decoder, Heard, Venue},
};
use crate::{broker::Published, core::Core};

/// About how many bytes of frames make one batch, when more than that are waiting.
pub const BATCH_BYTES: usize = 64 << 10;

/// Shared by a feed's tasks. Its lock is taken before any of the broker's.
#[derive(Clone)]
pub struct Intake {
    pub core: Arc<Core>,
    desk: Arc<Mutex<Desk>>,
}

/// What one task at a time may use.
pub struct Desk {
    pub market: Market,
    pub recorder: Option<Recorder>,
    /// Since the last batch.
    frames: usize,
    unreadable: u64,
    complaint: Option<String>,
}

impl Intake {
    pub fn new(core: Arc<Core>, market: Market, recorder: Option<Recorder>) -> Self {
        let desk = Desk { market, recorder, frames: 0, unreadable: 0, complaint: None };
        Self { core, desk: Arc::new(Mutex::new(desk)) }
    }

    /// Publishes as one batch whatever `work` makes the market say.
    pub fn batch<T>(&self, work: impl FnOnce(&mut Desk) -> T) -> (T, Option<Published>) {
        let mut desk = self.desk.lock();
        let outcome = work(&mut desk);
        self.core.metrics.feed_frames.add(std::mem::take(&mut desk.frames));
        let messages = desk.market.finish_batch();
        (outcome, (!messages.is_empty()).then(|| self.core.broker.publish(messages)))
    }

    /// Like [`Self::batch`], for work that says too little to wait for congestion to ease.
    pub fn with<T>(&self, work: impl FnOnce(&mut Desk) -> T) -> T {
        self.batch(work).0
    }
}

impl Desk {
    /// A frame that cannot be read must not cost the frames after it, so it only leaves a complaint.
    pub fn take(&mut self, venue: &dyn Venue, decoder: &mut dyn Decoder, frame: &Bytes) -> Heard {
        self.frames += 1;
        decoder.decode(frame, &mut self.market).unwrap_or_else(|cause| {
            if !venue.rules().shows_gaps {
                self.market.tell_books(News::Doubtful("a frame from the venue was unreadable"));
            }
            self.complain(&cause);
            Heard::Nothing
        })
    }

    /// Ever more rarely, so that a venue that changes its format cannot flood the log.
    pub fn complain(&mut self, cause: &anyhow::Error) {
        self.unreadable += 1;
        if self.unreadable.is_power_of_two() {
            let count = self.unreadable;
            self.complaint =
                Some(format!("skipped an unreadable frame ({count} so far): {cause:#}"));
        }
    }

    pub fn take_complaint(&mut self) -> Option<String> {
        self.complaint.take()
    }

    pub fn record(&mut self, write: impl FnOnce(&mut Recorder, u64)) {
        if let Some(recorder) = &mut self.recorder {
            write(recorder, self.market.now);
        }
    }
}
