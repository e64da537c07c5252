//! The way from a venue's frames to the broker, for sockets and captures alike.

use std::sync::Arc;

use bytes::Bytes;
use wirehub_protocols::Message;

use super::venue::{Decoder, Heard};
use crate::broker::{Broker, Published};

/// About how many bytes of frames make one batch, when more than that are waiting.
pub const BATCH_BYTES: usize = 64 << 10;

pub struct Intake {
    decoder: Box<dyn Decoder>,
    broker: Arc<Broker>,
    batch: Vec<Message>,
    unreadable: u64,
    complaint: Option<String>,
}

impl Intake {
    pub fn new(decoder: Box<dyn Decoder>, broker: Arc<Broker>) -> Self {
        Self { decoder, broker, batch: Vec::new(), unreadable: 0, complaint: None }
    }

    /// Adds a frame's messages to the batch. One that cannot be read must not cost the frames
    /// after it, so it only leaves a complaint.
    pub fn take(&mut self, frame: &Bytes) -> Option<Heard> {
        let heard = self.decoder.decode(frame, &mut self.batch).inspect_err(|cause| {
            self.unreadable += 1;
            // Ever more rarely, so that a venue that changes its format cannot flood the log.
            if self.unreadable.is_power_of_two() {
                let count = self.unreadable;
                self.complaint =
                    Some(format!("skipped an unreadable frame ({count} so far): {cause:#}"));
            }
        });
        heard.ok()
    }

    pub fn take_complaint(&mut self) -> Option<String> {
        self.complaint.take()
    }

    /// Publishes the batch, unless it is empty.
    pub fn publish(&mut self) -> Option<Published> {
        (!self.batch.is_empty()).then(|| self.broker.publish(&mut self.batch))
    }
}
