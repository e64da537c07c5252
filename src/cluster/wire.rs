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

#[cfg(test)]
mod tests {
    use proptest::{option, prelude::*, test_runner::RngSeed};
    use wirehub_protocols::Position;

    use super::*;

    prop_compose! {
        fn message()(
            channel in r"[a-z.é/ ]{1,12}",
            payload: Vec<u8>,
            texts: [Option<String>; 3],
            headers: Vec<(String, String)>,
            flags: [bool; 5],
            numbers: [Option<u64>; 3],
            position in option::of(any::<(u64, u64)>()),
            qos in 0..3_usize,
        ) -> Message {
            let mut message = Message::new(Channel::literal(&channel).unwrap(), payload);
            let [event, content_type, user] = texts.map(|text| text.map(Into::into));
            (message.event, message.content_type, message.retain) = (event, content_type, flags[0]);
            message.headers = headers.into_iter().map(|(name, value)| (name.into(), value.into())).collect();
            message.qos = [Qos::AtMostOnce, Qos::AtLeastOnce, Qos::ExactlyOnce][qos];
            message.origin = numbers[0].map(ConnectionId);
            let extras = message.extras_mut();
            (extras.user, extras.except, extras.expires_at) = (user, numbers[1].map(ConnectionId), numbers[2]);
            (extras.notice, extras.keep_all, extras.declared_utf8) = (flags[1], flags[2], flags[3]);
            extras.state = flags[4].then_some(State::Itself);
            extras.position = position.map(|(epoch, offset)| Position { epoch, offset });
            extras.correlation = Some("c".into());
            message
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 64,
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn a_message_is_read_as_it_was_written_and_never_from_a_part(
            message in message(),
            cut: prop::sample::Index,
        ) {
            let read = |bytes| read(&mut Reader::value(bytes)?);
            let bytes = write(Fields::value(), &message).done();
            prop_assert_eq!(read(&bytes), Ok(message));
            prop_assert_eq!(read(&bytes[..cut.index(bytes.len())]), Err(RecordError::Damaged));
        }
    }
}
