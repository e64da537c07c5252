//! A message as it crosses between nodes.

use wirehub_protocols::{Channel, ConnectionId, Gap, Message, Qos, State};

use crate::store::record::{Fields, Reader, RecordError};

/// Adds all of `message` that means something on another node. A snapshot does not cross.
pub fn write(fields: Fields, message: &Message) -> Fields {
    let extras = message.extras();
    let connection = |fields: Fields, id: ConnectionId| fields.number(id.0);
    (fields.message(message))
        .optional(message.origin, connection)
        .optional(extras.except, connection)
        .flag(extras.notice)
        .flag(extras.keep_all)
        .flag(matches!(extras.state, Some(State::Itself)))
}

pub fn read(fields: &mut Reader<'_>) -> Result<Message, RecordError> {
    let connection = |fields: &mut Reader<'_>| fields.number().map(ConnectionId);
    let mut message = fields.message()?;
    message.origin = fields.optional(connection)?;
    let except = fields.optional(connection)?;
    let (notice, keep_all, is_state) = (fields.flag()?, fields.flag()?, fields.flag()?);
    if except.is_some() || notice || keep_all || is_state {
        let extras = message.extras_mut();
        (extras.except, extras.notice, extras.keep_all) = (except, notice, keep_all);
        extras.state = is_state.then_some(State::Itself);
    }
    Ok(message)
}

/// How many of the first `messages` fit in about `bytes`, and at least one.
pub fn fitting(messages: &[Message], bytes: usize) -> usize {
    let mut total = 0;
    let fits = |message: &&Message| {
        total += message.size();
        total <= bytes
    };
    messages.iter().take_while(fits).count().max(1)
}

/// Word of a gap for all of a channel's subscribers.
pub fn live_gap(channel: Channel, gap: Gap) -> Message {
    let mut notice = Message::gap(channel, gap);
    notice.qos = Qos::AtMostOnce;
    notice.extras_mut().is_backlog = false;
    notice
}
