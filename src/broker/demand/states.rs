//! The state that a source has left on its channels.

use std::sync::Arc;

use wirehub_protocols::{Channel, Encoded, Encoder, Form, Framing, Message, Pattern};

use crate::broker::{Broker, Interest, Voice};

#[derive(Debug, PartialEq, Eq, Hash)]
struct Whole;

/// The interest of a part of the hub, which asks the fan-out for the messages themselves.
pub fn whole_messages(pattern: Pattern, clearance: u8) -> Interest {
    let voice = Voice { form: Form::new(Whole), framing: Framing::Bare, alias: None };
    Interest { pattern, voice, clearance }
}

impl Broker {
    /// Whether a subscriber on this node matches `channel`.
    pub fn is_heard(&self, channel: &Channel) -> bool {
        let matches = self.index.find(channel);
        matches.exact.is_some() || !matches.wild.is_empty()
    }

    /// Has every node forget a state that this one has published, and no longer keeps up.
    pub fn end_state(&self, channel: &Channel) {
        self.peers.get().inspect(|peers| peers.forget(channel));
        self.forget(channel);
    }

    /// The last message of each channel that matches `pattern` and has state.
    pub fn states(&self, pattern: &Pattern) -> Vec<Arc<Message>> {
        let interests = [whole_messages(pattern.clone(), u8::MAX)];
        let mut kept = self.retained.lock_for(&interests).matching(&interests, &self.guard_depth);
        kept.retain(|message| message.extras().state.is_some());
        kept
    }
}

impl Encoder for Whole {
    fn encode(&self, _message: &Message, _out: &mut Vec<u8>) -> Encoded {
        Encoded::Personal
    }
}
