//! What a destination names.

use crate::{CloseReason, Refusal};

pub const TOPIC: &str = "/topic/";
pub const QUEUE: &str = "/queue/";
/// In `reply-to`, a private queue that the sender names.
pub const TEMP_QUEUE: &str = "/temp-queue/";
/// The same queue, as those who answer see it.
pub const REPLY_QUEUE: &str = "/reply-queue/";

#[derive(Clone, Copy)]
pub enum Destination<'a> {
    Topic(&'a str),
    Queue(&'a str),
    Reply(&'a str),
}

impl<'a> Destination<'a> {
    pub fn parse(text: &'a str) -> Result<Self, CloseReason> {
        let after = |prefix| text.strip_prefix(prefix);
        let known = (after(TOPIC).map(Self::Topic))
            .or_else(|| after(QUEUE).map(Self::Queue))
            .or_else(|| after(REPLY_QUEUE).map(Self::Reply));
        known.ok_or_else(|| match after(TEMP_QUEUE) {
            Some(_) => {
                invalid(format!("{TEMP_QUEUE} belongs in `reply-to`, which subscribes to it"))
            }
            None => invalid(format!("destination {text:?} does not start with {TOPIC} or {QUEUE}")),
        })
    }
}

pub fn invalid(cause: impl Into<String>) -> CloseReason {
    Refusal::Invalid(cause.into()).into()
}
