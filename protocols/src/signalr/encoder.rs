//! The fan-out path: how subscriptions and streams spell a message.

use std::sync::LazyLock;

use super::wire::{Format, Outgoing};
use crate::{Encoded, Encoder, Form, Message};

#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Spelling {
    pub format: Format,
    /// A stateful connection counts and keeps whatever it sends, so each message passes through it.
    pub stateful: bool,
    /// The invocation whose stream this is. Clients number these alike, so most streams share too.
    pub stream: Option<Box<str>>,
}

impl Spelling {
    pub fn into_form(self) -> Form {
        fn shared(format: Format) -> Form {
            Form::new(Spelling { format, stateful: false, stream: None })
        }
        static JSON: LazyLock<Form> = LazyLock::new(|| shared(Format::Json));
        static MESSAGE_PACK: LazyLock<Form> = LazyLock::new(|| shared(Format::MessagePack));

        match self.format {
            _ if self.stateful || self.stream.is_some() => Form::new(self),
            Format::Json => JSON.clone(),
            Format::MessagePack => MESSAGE_PACK.clone(),
        }
    }

    pub fn outgoing<'a>(&'a self, message: &'a Message) -> Outgoing<'a> {
        match &self.stream {
            Some(id) => Outgoing::StreamItem { id, message },
            None => Outgoing::Message(message),
        }
    }
}

impl Encoder for Spelling {
    fn encode(&self, message: &Message, out: &mut Vec<u8>) -> Encoded {
        if self.stateful {
            return Encoded::Personal;
        }
        self.format.write(&self.outgoing(message), out);
        Encoded::Frame(self.format.frame_kind())
    }
}
