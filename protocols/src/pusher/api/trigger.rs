//! The requests that publish events.

use std::collections::HashSet;

use bytes::Bytes;
use serde::{Deserialize, de::DeserializeOwned};

use super::{Failure, Info, Request};
use crate::{
    Message, Qos,
    pusher::{
        App,
        names::{self, Kind},
    },
};

/// A message to publish, and what the answer should tell of its channel.
#[derive(Debug, PartialEq, Eq)]
pub struct Trigger {
    pub message: Message,
    pub info: Option<Info>,
}

pub(super) struct Parser<'a> {
    pub app: &'a App,
    pub unix_millis: u64,
}

#[derive(Default, Deserialize)]
struct Event {
    name: String,
    data: String,
    channel: Option<String>,
    channels: Option<Vec<String>>,
    socket_id: Option<String>,
    info: Option<String>,
}

#[derive(Deserialize)]
struct Batch {
    batch: Vec<Event>,
}

impl Parser<'_> {
    pub fn event(&self, body: &[u8]) -> Result<Vec<Trigger>, Failure> {
        self.expand(parse(body)?)
    }

    pub fn batch(&self, body: &[u8]) -> Result<Vec<Trigger>, Failure> {
        let Batch { batch } = parse(body)?;
        let limit = self.app.limits().events_per_batch;
        if batch.len() > limit {
            return Err(Failure::new(400, format!("a batch may hold at most {limit} events")));
        }
        let numbered = |(index, event)| {
            self.single(event).map_err(|Failure { status, cause }| {
                Failure::new(status, format!("batch[{index}]: {cause}"))
            })
        };
        batch.into_iter().enumerate().map(numbered).collect()
    }

    pub fn on_channel(&self, channel: &str, request: &Request) -> Result<Trigger, Failure> {
        let data =
            str::from_utf8(request.body).map_err(|_| Failure::new(400, "the body is not UTF-8"))?;
        self.single(Event {
            name: request.parameter("name").unwrap_or_default().into(),
            data: data.into(),
            channel: Some(channel.into()),
            socket_id: request.parameter("socket_id").map(Into::into),
            ..Event::default()
        })
    }

    fn single(&self, event: Event) -> Result<Trigger, Failure> {
        let [trigger] = <[_; 1]>::try_from(self.expand(event)?)
            .map_err(|_| Failure::new(400, "this event may name only one channel"))?;
        Ok(trigger)
    }

    /// One trigger for each channel that the event names.
    fn expand(&self, event: Event) -> Result<Vec<Trigger>, Failure> {
        let Event { name, data, channel, channels, socket_id, info } = event;
        let limits = self.app.limits();
        names::check_event(&name, limits)?;
        if data.len() > limits.event_bytes {
            let cause = format!("the data is larger than {} bytes", limits.event_bytes);
            return Err(Failure::new(413, cause));
        }
        let channels = self.distinct(channels.iter().flatten().chain(&channel))?;
        let socket_id = socket_id.as_deref().filter(|id| !id.is_empty());
        let except = socket_id.map(names::parse_socket_id).transpose()?.flatten();
        let (event, payload) = (Some(name.into()), Bytes::from(data));

        let trigger = |channel: &str| {
            let mut message = Message::new(self.app.channel(channel)?, payload.clone());
            message.event.clone_from(&event);
            message.qos = Qos::AtLeastOnce;
            if except.is_some() {
                message.extras_mut().except = except;
            }
            if names::is_cache(channel) {
                message.retain = true;
                let expiry = self.unix_millis + u64::from(limits.cache_seconds) * 1000;
                message.extras_mut().expires_at = Some(expiry);
            }
            let info = info.as_deref().map(|list| Info::for_trigger(list, channel, self.app));
            Ok(Trigger { message, info: info.transpose()? })
        };
        channels.into_iter().map(trigger).collect()
    }

    fn distinct<'a>(
        &self,
        names: impl Iterator<Item = &'a String>,
    ) -> Result<Vec<&'a str>, Failure> {
        let mut names: Vec<&str> = names.map(String::as_str).collect();
        let limit = self.app.limits().channels_per_event;
        if names.is_empty() || names.len() > limit {
            return Err(Failure::new(400, format!("an event must name 1 to {limit} channels")));
        }
        if names.len() > 1 {
            let mut seen = HashSet::new();
            names.retain(|name| seen.insert(*name));
        }
        // Each encrypted channel has its own key, so no one ciphertext can serve two.
        if names.len() > 1 && names.iter().any(|name| Kind::of(name) == Kind::Encrypted) {
            return Err(Failure::new(400, "an event for an encrypted channel may name no other"));
        }
        Ok(names)
    }
}

fn parse<T: DeserializeOwned>(body: &[u8]) -> Result<T, Failure> {
    serde_json::from_slice(body).map_err(|error| Failure::new(400, format!("bad body: {error}")))
}
