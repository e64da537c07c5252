//! An application: its keys, its limits, and its part of the hub's channels.

use std::num::NonZeroU32;

use super::{encoder::EventEncoder, names, signature::Secret};
use crate::{Channel, Form, Refusal};

/// What an application is set up with. It has no `Debug`, so that the secret cannot reach a log.
#[derive(Clone, Default)]
pub struct Settings {
    pub id: String,
    pub key: String,
    pub secret: String,
    /// What the hub's name for each of its channels starts with, dot included; or nothing.
    pub prefix: String,
    /// The other applications' prefixes, under which this one may name nothing.
    pub foreign_prefixes: Vec<String>,
    pub client_events: bool,
    pub subscription_count: bool,
    pub has_webhook: bool,
    pub limits: Limits,
}

/// An application's limits. The defaults are hosted Pusher's.
#[derive(Debug, Clone, PartialEq, Eq, serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Limits {
    pub connections: Option<usize>,
    pub event_bytes: usize,
    pub event_name_length: usize,
    pub channel_name_length: usize,
    pub channels_per_event: usize,
    pub events_per_batch: usize,
    pub client_events_per_second: u32,
    pub presence_members: usize,
    pub user_id_length: usize,
    pub user_info_bytes: usize,
    pub watchlist_length: usize,
    pub cache_seconds: u32,
    /// How far a request's timestamp may be from the hub's clock.
    pub replay_window_seconds: u32,
    /// After this much silence a client pings. pusher-js takes zero for a failed handshake.
    pub activity_timeout_seconds: NonZeroU32,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            connections: None,
            event_bytes: 10_240,
            event_name_length: 200,
            channel_name_length: 200,
            channels_per_event: 100,
            events_per_batch: 10,
            client_events_per_second: 10,
            presence_members: 100,
            user_id_length: 128,
            user_info_bytes: 1024,
            watchlist_length: 100,
            cache_seconds: 1800,
            replay_window_seconds: 600,
            activity_timeout_seconds: const { NonZeroU32::new(120).unwrap() },
        }
    }
}

/// An application, shared by all its connections.
pub struct App {
    settings: Settings,
    pub(super) secret: Secret,
    pub(super) form: Form,
}

impl App {
    pub fn new(settings: Settings) -> Self {
        let form = Form::new(EventEncoder { prefix_bytes: settings.prefix.len() });
        Self { secret: Secret::new(&settings.secret), form, settings }
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// From now on, this signs and verifies in place of [`Settings::secret`].
    pub fn set_secret(&self, secret: &str) {
        self.secret.replace(secret);
    }

    pub fn limits(&self) -> &Limits {
        &self.settings.limits
    }

    /// What this application calls one of its channels.
    pub fn name_of<'a>(&self, channel: &'a Channel) -> &'a str {
        channel.as_str().strip_prefix(&self.settings.prefix).unwrap_or(channel.as_str())
    }

    /// The hub's channel for a name that this application uses.
    pub(super) fn channel(&self, name: &str) -> Result<Channel, Refusal> {
        names::check_channel(name, self.limits())?;
        let full_name = [&self.settings.prefix, name].concat();
        if self.settings.foreign_prefixes.iter().any(|prefix| full_name.starts_with(prefix)) {
            return Err(Refusal::Forbidden(format!("use {name:?}, which belongs to another app")));
        }
        Ok(Channel::literal(&full_name)?)
    }

    /// Checks the `auth` of a subscription or a sign-in: `KEY:SIGNATURE` of the joined `text`.
    pub(super) fn verify(&self, auth: &str, text: &[&str]) -> Result<(), Refusal> {
        let cause = match auth.rsplit_once(':') {
            None => "auth must be KEY:SIGNATURE".into(),
            Some((key, _)) if key != self.settings.key => "auth holds another app's key".into(),
            Some((_, signature)) if self.secret.has_signed(text, signature) => return Ok(()),
            Some(_) => {
                let text = text.concat();
                format!("invalid signature: expected the hex HMAC-SHA256 of {text:?}")
            }
        };
        Err(Refusal::BadCredentials(cause))
    }
}

#[cfg(test)]
impl Settings {
    pub(super) fn example() -> Self {
        Self {
            id: "app-id".into(),
            key: "app-key".into(),
            secret: "app-secret".into(),
            has_webhook: true,
            client_events: true,
            ..Self::default()
        }
    }
}
