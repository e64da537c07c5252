//! One client's WebSocket connection.

mod client_event;
#[cfg(test)]
mod tests;

use std::{collections::HashSet, sync::Arc};

use bytes::BytesMut;
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::{json, value::RawValue};

use super::{
    App, frames,
    names::{self, CLIENT_EVENT, Kind, socket_id},
    user::{self, parse},
};
use crate::{
    Authority, Channel, CloseReason, Event, Flow, FrameKind, Hub, Pattern, Protocol, Refusal,
    json::Text,
    presence::{Activity, Change, Join, Member, PresenceEvent},
};

const UNAUTHORIZED: u16 = 4009;
const RECONNECT_LATER: u16 = 4100;
const RECONNECT_NOW: u16 = 4200;
const NO_PONG: u16 = 4201;
const OVER_RATE: u16 = 4301;
const WATCHLIST_TOO_LONG: u16 = 4302;

/// The protocol, for one connection to an application. Bad input gets `pusher:error`, and the
/// connection stays open.
pub struct Pusher {
    app: Arc<App>,
    user: Option<Box<Member>>,
    client_events: client_event::Rate,
    /// See [`Hub::must_wait`].
    postponed: Option<Box<Subscribe>>,
}

#[derive(Deserialize)]
struct Frame<'a> {
    #[serde(borrow)]
    event: Text<'a>,
    channel: Option<Text<'a>>,
    data: Option<&'a RawValue>,
    traceparent: Option<&'a RawValue>,
    tracestate: Option<&'a RawValue>,
}

#[derive(Deserialize)]
struct Subscribe {
    channel: String,
    auth: Option<String>,
    channel_data: Option<String>,
}

#[derive(Deserialize)]
struct Unsubscribe {
    channel: String,
}

#[derive(Deserialize)]
struct SignIn {
    auth: String,
    user_data: String,
}

/// The content of a `pusher:error`.
struct Complaint {
    code: Option<u16>,
    cause: Refusal,
}

impl Pusher {
    pub fn new(app: Arc<App>) -> Self {
        Self { app, user: None, client_events: Default::default(), postponed: None }
    }

    fn handle(&mut self, kind: FrameKind, data: &[u8], hub: &mut dyn Hub) -> Result<(), Complaint> {
        let (FrameKind::Text, Ok(text)) = (kind, simdutf8::basic::from_utf8(data)) else {
            return Err(invalid("binary frames are not part of the protocol").into());
        };
        let frame: Frame = parse("frame", text)?;
        match &*frame.event.0 {
            "pusher:ping" => frames::send(hub, "pusher:pong", None, "{}"),
            "pusher:pong" => {}
            "pusher:subscribe" => self.handle_subscribe(frame.data()?, hub),
            "pusher:unsubscribe" => {
                if let Ok(channel) = self.app.channel(&frame.data::<Unsubscribe>()?.channel) {
                    hub.leave(&channel);
                }
            }
            "pusher:signin" => frame
                .data()
                .and_then(|request| self.sign_in(&request, hub))
                .map_err(|cause| Complaint { code: Some(UNAUTHORIZED), cause })?,
            event if event.starts_with(CLIENT_EVENT) => self.relay(&frame, hub)?,
            event => {
                let cause = format!("unknown event {event:?}: a client's own start with client-");
                return Err(invalid(cause).into());
            }
        }
        Ok(())
    }

    fn handle_subscribe(&mut self, request: Subscribe, hub: &mut dyn Hub) {
        let is_public = matches!(Kind::of(&request.channel), Kind::Public);
        let wanted = self.app.channel(&request.channel).ok().filter(|_| is_public);
        if hub.must_wait(wanted.map(Pattern::Exact).as_slice()) {
            self.postponed = Some(Box::new(request));
        } else if let Err(refusal) = self.subscribe(&request, hub) {
            frames::refuse_subscription(hub, &request.channel, &refusal);
        }
    }

    fn subscribe(&self, request: &Subscribe, hub: &mut dyn Hub) -> Result<(), Refusal> {
        let name = &*request.channel;
        let channel = self.app.channel(name)?;
        let (authority, member) = self.authorize(request, hub)?;
        self.join(channel, authority, member, hub)
    }

    fn join(
        &self,
        channel: Channel,
        authority: Authority,
        member: Option<Member>,
        hub: &mut dyn Hub,
    ) -> Result<(), Refusal> {
        let name = self.app.name_of(&channel);
        let has_members = member.is_some();
        let form = self.app.form.clone();
        let joined = hub.join(Join { channel: channel.clone(), form, authority, member })?;

        let data = if has_members { &frames::roster(&joined.members) } else { "{}" };
        frames::send(hub, "pusher_internal:subscription_succeeded", Some(name), data);
        if joined.is_new && joined.retained == 0 && names::is_cache(name) {
            frames::send(hub, "pusher:cache_miss", Some(name), "{}");
            hub.report(Activity { channel, change: Change::CacheMiss });
        }
        Ok(())
    }

    /// By what right, and as which member, the connection may subscribe.
    fn authorize(
        &self,
        request: &Subscribe,
        hub: &dyn Hub,
    ) -> Result<(Authority, Option<Member>), Refusal> {
        let name = &*request.channel;
        // Some clients send an empty string for what they lack.
        let channel_data = request.channel_data.as_deref().filter(|data| !data.is_empty());
        let verify = || {
            let auth = request.auth.as_deref().unwrap_or_default();
            let tail = channel_data.map_or(["", ""], |data| [":", data]);
            self.app.verify(auth, &[&socket_id(hub.connection()), ":", name, tail[0], tail[1]])
        };
        let member = match Kind::of(name) {
            Kind::Public => return Ok((Authority::Grant, None)),
            Kind::User(id) if self.user.as_ref().is_some_and(|user| user.id == id) => None,
            Kind::User(id) => {
                return Err(Refusal::Forbidden(format!("hear {id:?} without signing in as them")));
            }
            Kind::Private | Kind::Encrypted => verify().map(|()| None)?,
            Kind::Presence => {
                verify()?;
                Some(match (channel_data, &self.user) {
                    (Some(data), _) => user::parse_channel_data(data, self.app.limits())?,
                    (None, Some(user)) => Member::clone(user),
                    (None, None) => {
                        return Err(invalid("a presence channel needs channel_data or a sign-in"));
                    }
                })
            }
        };
        Ok((Authority::Signature, member))
    }

    fn sign_in(&mut self, request: &SignIn, hub: &mut dyn Hub) -> Result<(), Refusal> {
        let SignIn { auth, user_data } = request;
        self.app.verify(auth, &[&socket_id(hub.connection()), "::user::", user_data])?;
        let (user, mut watchlist) = user::parse_user_data(user_data, self.app.limits())?;
        if self.user.as_ref().is_some_and(|known| known.id != user.id) {
            return Err(invalid("this connection is already signed in as another user"));
        }

        let limit = self.app.limits().watchlist_length;
        let mut seen = HashSet::new();
        watchlist.retain(|id| seen.insert(id.clone()));
        watchlist.truncate(limit);
        let statuses = hub.sign_in(user.id.clone(), watchlist)?;
        self.user = Some(Box::new(user));

        let data = json!({ "user_data": user_data }).to_string();
        frames::send(hub, "pusher:signin_success", None, &data);
        if seen.len() > limit {
            let message = format!("the watchlist is too long: only its first {limit} are watched");
            frames::send_error(hub, Some(WATCHLIST_TOO_LONG), &message);
        }
        frames::send_watchlist(hub, &statuses);
        Ok(())
    }
}

impl Protocol for Pusher {
    fn open(&mut self, hub: &mut dyn Hub) -> Flow {
        let data = json!({
            "socket_id": socket_id(hub.connection()),
            "activity_timeout": self.app.limits().activity_timeout_seconds,
        });
        frames::send(hub, "pusher:connection_established", None, &data.to_string());
        Ok(())
    }

    fn receive(&mut self, kind: FrameKind, data: BytesMut, hub: &mut dyn Hub) -> Flow {
        if let Err(Complaint { code, cause }) = self.handle(kind, &data, hub) {
            frames::send_error(hub, code, &cause.to_string());
        }
        Ok(())
    }

    fn handle_event(&mut self, event: Event, hub: &mut dyn Hub) -> Flow {
        match event {
            Event::Presence(PresenceEvent::Watched(status)) => {
                frames::send_watchlist(hub, &[status])
            }
            Event::Decided if let Some(request) = self.postponed.take() => {
                self.handle_subscribe(*request, hub)
            }
            _ => {}
        }
        Ok(())
    }

    fn assign(&mut self, pattern: Pattern, authority: Authority, hub: &mut dyn Hub) -> Flow {
        let Pattern::Exact(channel) = pattern else {
            return Err(invalid("Pusher has no wildcards").into());
        };
        let name = self.app.name_of(&channel);
        if self.app.channel(name)? != channel {
            return Err(
                invalid(format!("{channel:?} is not a channel of this client's app")).into()
            );
        } else if matches!(Kind::of(name), Kind::Presence | Kind::User(_)) {
            return Err(invalid(format!("a client must join {name:?} itself, as a user")).into());
        }
        Ok(self.join(channel, authority, None, hub)?)
    }

    fn withdraw(&mut self, key: &str, hub: &mut dyn Hub) -> Flow {
        let channel = Channel::literal(key).map_err(Refusal::from)?;
        hub.leave(&channel);
        let refusal = Refusal::Forbidden("stay subscribed: an administrator has ended it".into());
        frames::refuse_subscription(hub, self.app.name_of(&channel), &refusal);
        Ok(())
    }

    fn close(&mut self, reason: &CloseReason, hub: &mut dyn Hub) -> u16 {
        let code = match reason {
            CloseReason::ShuttingDown
            | CloseReason::TokenExpired
            | CloseReason::AccessChanged(_) => Some(RECONNECT_NOW),
            CloseReason::Silent => Some(NO_PONG),
            CloseReason::SlowConsumer { .. }
            | CloseReason::Refused(Refusal::Unavailable(_) | Refusal::OverLimit(_)) => {
                Some(RECONNECT_LATER)
            }
            CloseReason::Terminated | CloseReason::Refused(_) => Some(UNAUTHORIZED),
            _ => None,
        };
        if !reason.is_departure() {
            frames::send_error(hub, code, &reason.to_string());
        }
        code.unwrap_or_else(|| reason.websocket_code())
    }
}

impl Frame<'_> {
    /// `data` is an object, or a string that holds one.
    fn data<T: DeserializeOwned>(&self) -> Result<T, Refusal> {
        let json = self.data.ok_or_else(|| invalid(format!("{} needs data", self.event.0)))?.get();
        if json.starts_with('"') {
            return parse("data", &parse::<Text>("data", json)?.0);
        }
        parse("data", json)
    }
}

impl From<Refusal> for Complaint {
    fn from(cause: Refusal) -> Self {
        Self { code: None, cause }
    }
}

fn invalid(cause: impl Into<String>) -> Refusal {
    Refusal::Invalid(cause.into())
}
