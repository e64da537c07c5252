//! Moves what waits in a connection's outbox onto its wire.

use std::{
    ops::ControlFlow::{self, Break, Continue},
    sync::Arc,
};

use wirehub_protocols::{CloseReason, Encoded, Event, Message, Protocol};

use super::Client;
use crate::broker::{Item, Pages, Replay, Shared, Turned};

/// It breaks off when a backlog waits for its next page.
type Pulling = Result<ControlFlow<()>, CloseReason>;

impl Client {
    /// Pulls until the wire holds `goal` bytes or the outbox is empty. Returns whether the protocol
    /// was involved.
    pub fn pull(&mut self, protocol: &mut dyn Protocol, goal: usize) -> Result<bool, CloseReason> {
        let mut involved = false;
        // Items that add no bytes count too, so that one pull always ends.
        let mut handled = 0;
        while self.wire.len().max(handled) < goal && !self.is_holding_deliveries() {
            let wire = &mut self.wire;
            let next = self.outbox.pull(|frames| {
                wire.push(frames);
                wire.len() < goal
            });
            let Some(item) = next else {
                if self.wire.len() < goal {
                    self.subscriptions.note_outbox_empty();
                }
                break;
            };
            involved = true;
            handled += size_of::<Item>();
            self.wire.set_delivering(true);
            let flow = self.deliver(item, protocol, goal);
            self.wire.set_delivering(false);
            if flow?.is_break() {
                break;
            }
        }
        Ok(involved)
    }

    fn deliver(&mut self, item: Item, protocol: &mut dyn Protocol, goal: usize) -> Pulling {
        match item {
            Item::Shared(Shared::Frames(frames)) => self.wire.push(frames),
            Item::Shared(Shared::Personal { deliveries, .. }) => {
                for (message, form) in deliveries.iter().cloned() {
                    if !self.subscriptions.is_stray(&message, &form) {
                        protocol.handle_event(Event::Delivery { message, form }, self)?;
                    }
                }
            }
            Item::Replay(replay) => return self.replay(replay, protocol, goal),
            Item::Event(event) => protocol.handle_event(*event, self)?,
            Item::CatchUp(lag) => {
                let channel = lag.voice.alias.as_ref().unwrap_or(&lag.channel);
                let key = self.subscriptions.key_hearing(channel, &lag.voice.form);
                self.core.broker.catch_up(&self.outbox, &lag, key);
            }
            Item::Fence => self.wire.release_replies(),
        }
        Ok(Continue(()))
    }

    fn replay(
        &mut self,
        mut replay: Box<Replay>,
        protocol: &mut dyn Protocol,
        goal: usize,
    ) -> Pulling {
        let mut frame = Vec::new();
        // Counted too, since a form may skip any number of them.
        for _ in 0..goal / size_of::<Message>() {
            if self.wire.len() >= goal || self.is_holding_deliveries() {
                break;
            }
            let Some(mut message) = replay.messages.next() else {
                match replay.pages.as_ref().map_or(Turned::End, Pages::turn) {
                    Turned::Page(page) => replay.messages = page,
                    Turned::End => return Ok(Continue(())),
                    Turned::NotYet(fetched) => {
                        self.await_receipt(fetched);
                        self.outbox.put_back(Item::Replay(replay));
                        return Ok(Break(()));
                    }
                }
                continue;
            };
            if message.id == 0 {
                // Made for this subscriber and never published, as a snapshot's are.
                Arc::make_mut(&mut message).id = self.core.broker.take_message_ids(1);
            }
            if replay.voice.alias.is_some() {
                message = Arc::new(replay.voice.respell(&message).into_owned());
            }
            frame.clear();
            match replay.voice.form.encode(&message, &mut frame) {
                Encoded::Frame(kind) => self.wire.send(kind, &frame),
                Encoded::Personal => {
                    protocol.handle_event(
                        Event::Delivery { message, form: replay.voice.form.clone() },
                        self,
                    )?;
                }
                Encoded::Skip => {}
            }
        }
        self.outbox.put_back(Item::Replay(replay));
        Ok(Continue(()))
    }
}
