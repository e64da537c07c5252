//! The hub's own Server-Sent Events: one JSON object a message.
//!
//! An event's id is what a client needs to resume: a position for each channel of the stream, in
//! the URL's order, with commas between. A channel that has none leaves its place empty.

use bytes::BytesMut;

use crate::{
    Authority, Channel, CloseReason, Encoded, Encoder, Event, Flow, Form, FrameKind, Framing, Hub,
    Message, Pattern, Position, Protocol, Refusal, Subscription,
    json::{self, Data},
};

/// A connection that only listens, to the patterns in its URL. It needs [`Framing::WholeEvents`].
#[derive(Debug)]
pub struct EventStream {
    places: Vec<(Pattern, Option<Position>)>,
}

impl EventStream {
    /// `since` is the id of the last event that the client has had.
    pub fn new(patterns: Vec<Pattern>, since: Option<&str>) -> Result<Self, Refusal> {
        let mut places: Vec<_> = patterns.into_iter().map(|pattern| (pattern, None)).collect();
        if let Some(since) = since.filter(|since| !since.is_empty()) {
            if since.split(',').count() != places.len() {
                let cause = "give one position for each channel, with commas between";
                return Err(Refusal::Invalid(cause.into()));
            }
            for ((_, position), text) in places.iter_mut().zip(since.split(',')) {
                *position = (!text.is_empty()).then(|| text.parse()).transpose()?;
            }
        }
        Ok(Self { places })
    }
}

/// Appends the JSON object that stands for `message` in the HTTP API.
pub fn write_envelope(message: &Message, out: &mut Vec<u8>) {
    let data = Data::of(message);
    out.push(b'{');
    json::write_member("channel", message.channel.as_str(), out);
    json::write_name("data", out);
    data.write(out);
    json::write_description(message, data, out);
    out.push(b'}');
}

impl Protocol for EventStream {
    fn open(&mut self, hub: &mut dyn Hub) -> Flow {
        if hub.must_wait(&Vec::from_iter(self.places.iter().map(|(pattern, _)| pattern.clone()))) {
            return Ok(());
        }
        let is_wild = |pattern: &Pattern| !matches!(pattern, Pattern::Exact(_));
        let form = Form::new(match &self.places[..] {
            places if places.iter().all(|(pattern, _)| is_wild(pattern)) => Ids::None,
            [_] => Ids::Shared,
            _ => Ids::Personal,
        });
        // Wildcards last, or one could put a live message ahead of a backlog.
        let mut places = self.places.clone();
        places.sort_by_key(|(pattern, _)| is_wild(pattern));
        for (pattern, since) in places {
            let key = pattern.to_string();
            if !hub.is_subscribed(&key) {
                hub.subscribe(Subscription {
                    since,
                    ..Subscription::new(&key, pattern, form.clone())
                })?;
            }
        }
        Ok(())
    }

    fn receive(&mut self, _kind: FrameKind, _data: BytesMut, _hub: &mut dyn Hub) -> Flow {
        Err(CloseReason::violation("an event stream takes no input"))
    }

    fn handle_event(&mut self, event: Event, hub: &mut dyn Hub) -> Flow {
        let message = match event {
            Event::Delivery { message, .. } => message,
            Event::Decided => return self.open(hub),
            _ => return Ok(()),
        };
        let mut id = Vec::new();
        for (pattern, position) in &mut self.places {
            if names(pattern, &message.channel) {
                *position = message.extras().position;
            }
            id.push(position.map(|position| position.to_string()).unwrap_or_default());
        }
        let mut frame = Vec::new();
        write_event(&message, Some(id.join(",")), &mut frame);
        hub.send(FrameKind::Text, &frame);
        Ok(())
    }

    /// The URL does not name it, so its events have no ids to resume by.
    fn assign(&mut self, pattern: Pattern, authority: Authority, hub: &mut dyn Hub) -> Flow {
        let key = pattern.to_string();
        let subscription = Subscription::new(&key, pattern, Form::new(Ids::None));
        hub.subscribe(Subscription { authority, ..subscription })?;
        Ok(())
    }

    fn close(&mut self, reason: &CloseReason, hub: &mut dyn Hub) -> u16 {
        if !reason.is_departure() {
            let error = serde_json::json!({ "error": { "message": reason.to_string() } });
            let mut frame = Vec::new();
            Framing::EventStream.write(FrameKind::Text, error.to_string().as_bytes(), &mut frame);
            hub.send(FrameKind::Text, &frame);
        }
        reason.websocket_code()
    }
}

/// Which ids a stream's events have.
#[derive(Debug, PartialEq, Eq, Hash)]
enum Ids {
    /// Wildcards cannot resume, and a browser would try if it had an id.
    None,
    /// There is one channel, so the id is the message's position.
    Shared,
    Personal,
}

impl Encoder for Ids {
    fn encode(&self, message: &Message, out: &mut Vec<u8>) -> Encoded {
        // A retained value may be far behind the channel's present position.
        let id = match (self, message.extras().position.filter(|_| !message.replayed)) {
            (Self::Personal, Some(_)) => return Encoded::Personal,
            (Self::Shared, Some(position)) => Some(position.to_string()),
            _ => None,
        };
        write_event(message, id, out);
        Encoded::Frame(FrameKind::Text)
    }
}

fn names(pattern: &Pattern, channel: &Channel) -> bool {
    matches!(pattern, Pattern::Exact(exact) if exact == channel)
}

fn write_event(message: &Message, id: Option<String>, out: &mut Vec<u8>) {
    if let Some(id) = id {
        out.extend_from_slice(b"id: ");
        out.extend_from_slice(id.as_bytes());
        out.extend_from_slice(b"\r\n");
    }
    let mut envelope = Vec::with_capacity(message.payload.len() + 128);
    write_envelope(message, &mut envelope);
    Framing::EventStream.write(FrameKind::Text, &envelope, out);
}
