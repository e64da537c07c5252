//! Events that a client sends to the other subscribers of a channel.

use std::time::{Duration, Instant};

use serde_json::value::RawValue;

use super::{Complaint, Frame, OVER_RATE, Pusher, invalid};
use crate::{
    Authority, Hub, Message, Refusal, json,
    presence::{Activity, Change},
    pusher::names::{self, Kind},
    trace::TraceContext,
};

/// Counts a connection's events, a second at a time.
#[derive(Default)]
pub struct Rate {
    second_ends: Option<Instant>,
    used: u32,
}

impl Rate {
    fn allows(&mut self, limit: u32, now: Instant) -> bool {
        if self.second_ends.is_none_or(|end| end <= now) {
            *self = Self { second_ends: Some(now + Duration::from_secs(1)), used: 0 };
        }
        self.used = self.used.saturating_add(1);
        self.used <= limit
    }
}

impl Pusher {
    pub(super) fn relay(&mut self, frame: &Frame, hub: &mut dyn Hub) -> Result<(), Complaint> {
        let message = self.client_event(frame, hub)?;
        let limit = self.app.limits().client_events_per_second;
        if !self.client_events.allows(limit, hub.now()) {
            let cause = format!("client event dropped: the limit is {limit} a second");
            return Err(Complaint { code: Some(OVER_RATE), cause: Refusal::OverLimit(cause) });
        }
        let copy = self.app.settings().has_webhook.then(|| Box::new(message.clone()));
        hub.publish_by(Authority::Signature, message)?;
        if let Some(message) = copy {
            let channel = message.channel.clone();
            hub.report(Activity {
                channel,
                change: Change::ClientEvent { sender: hub.connection(), message },
            });
        }
        Ok(())
    }

    fn client_event(&self, frame: &Frame, hub: &dyn Hub) -> Result<Message, Refusal> {
        let forbidden = |why: &str| Err(Refusal::Forbidden(format!("send client events {why}")));
        if !self.app.settings().client_events {
            return forbidden("in this app: its client_events setting is off");
        }
        let name =
            &frame.channel.as_ref().ok_or_else(|| invalid("a client event needs a channel"))?.0;
        let channel = self.app.channel(name)?;
        let kind = Kind::of(name);
        if matches!(kind, Kind::Public | Kind::User(_)) {
            return forbidden(&format!("on {name:?}: it is not a private or presence channel"));
        }
        if !hub.is_subscribed(channel.as_str()) {
            return forbidden(&format!("on {name:?} without subscribing to it"));
        }
        names::check_event(&frame.event.0, self.app.limits())?;

        let mut message = json::message_from(channel, frame.data.unwrap_or(RawValue::NULL))
            .map_err(|error| invalid(format!("bad data: {error}")))?;
        let limit = self.app.limits().event_bytes;
        if message.payload.len() > limit {
            return Err(Refusal::OverLimit(format!("the data is larger than {limit} bytes")));
        }
        message.event = Some((*frame.event.0).into());
        message.extras_mut().except = Some(hub.connection());
        if matches!(kind, Kind::Presence) {
            message.extras_mut().user = hub.member_id(&message.channel);
        }
        let text = |member: Option<&RawValue>| serde_json::from_str::<String>(member?.get()).ok();
        let state = text(frame.tracestate).unwrap_or_default();
        if let Some(trace) =
            text(frame.traceparent).and_then(|parent| TraceContext::parse(&parent, &state))
        {
            trace.stamp(&mut message);
        }
        Ok(message)
    }
}
