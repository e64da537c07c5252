//! The one way out to the client, so that stateful reconnect counts every message.

use super::{
    encoder::Spelling,
    ledger::Ledger,
    wire::{Format, Outgoing},
};
use crate::{CloseReason, Flow, Form, Hub};

#[derive(Debug)]
pub struct Output {
    pub format: Format,
    /// Present with stateful reconnect.
    pub ledger: Option<Box<Ledger>>,
}

impl Output {
    /// The form of a subscription, or of the stream that answers an invocation.
    pub fn form(&self, stream: Option<&str>) -> Form {
        let stateful = self.ledger.is_some();
        Spelling { format: self.format, stateful, stream: stream.map(Into::into) }.into_form()
    }

    pub fn is_suspended(&self) -> bool {
        self.ledger.as_ref().is_some_and(|ledger| ledger.suspended)
    }

    /// Sends a message of a type that is numbered.
    pub fn send(&mut self, outgoing: &Outgoing<'_>, hub: &mut dyn Hub) -> Flow {
        let frame = self.format.spell(outgoing);
        if self.keep(&frame)? {
            hub.send(self.format.frame_kind(), &frame);
        }
        Ok(())
    }

    /// Sends a Completion, which vouches for all that the client published before it.
    pub fn complete(&mut self, frame: &[u8], hub: &mut dyn Hub) -> Flow {
        if self.keep(frame)? {
            hub.acknowledge(self.format.frame_kind(), frame);
        }
        Ok(())
    }

    /// Sends a message that has no number, and is never sent again.
    pub fn signal(&self, outgoing: &Outgoing<'_>, hub: &mut dyn Hub) {
        if !self.is_suspended() {
            hub.send(self.format.frame_kind(), &self.format.spell(outgoing));
        }
    }

    pub fn send_due_ack(&mut self, hub: &mut dyn Hub) {
        if let Some(ledger) = &mut self.ledger
            && let Some(number) = ledger.take_due_ack(hub.now())
        {
            hub.acknowledge(self.format.frame_kind(), &self.format.spell(&Outgoing::Ack(number)));
        }
    }

    /// Opens a new socket with a Sequence, and then all that the client may have missed.
    pub fn resend(&mut self, hub: &mut dyn Hub) {
        let Some(ledger) = &mut self.ledger else { return };
        ledger.suspended = false;
        let (first, frames) = ledger.backlog();
        let kind = self.format.frame_kind();
        // Completions may be among what follows.
        hub.acknowledge(kind, &self.format.spell(&Outgoing::Sequence(first)));
        frames.for_each(|frame| hub.send(kind, frame));
    }

    /// Keeps the frame, if it may have to be sent again. Returns whether there is a socket for it.
    fn keep(&mut self, frame: &[u8]) -> Result<bool, CloseReason> {
        let Some(ledger) = &mut self.ledger else { return Ok(true) };
        ledger.keep(frame)?;
        Ok(!ledger.suspended)
    }
}
