//! The HTTP API: from a signed request to what it asks for.

mod auth;
mod info;
#[cfg(test)]
mod tests;
mod trigger;

pub use auth::sign_request;
pub use info::Info;
pub use trigger::Trigger;

use super::{
    App,
    names::{self, Kind},
};
use crate::{Channel, Refusal};

/// A request under `/apps/{id}/`.
#[derive(Debug, Clone, Copy)]
pub struct Request<'a> {
    pub method: &'a str,
    /// The whole path, as it was sent.
    pub path: &'a str,
    /// What follows `/apps/{id}/`, with its escapes decoded.
    pub route: &'a str,
    /// Decoded likewise.
    pub query: &'a [(String, String)],
    pub body: &'a [u8],
}

/// What a valid request asks for.
#[derive(Debug, PartialEq, Eq)]
pub enum Command {
    /// One event, on one or more channels.
    Trigger(Vec<Trigger>),
    Batch(Vec<Trigger>),
    /// The deprecated way to trigger, which is answered with 202.
    TriggerOnChannel(Trigger),
    ListChannels {
        name_prefix: String,
        info: Info,
    },
    DescribeChannel {
        channel: Channel,
        info: Info,
    },
    ListUsers(Channel),
    Terminate {
        user: String,
    },
}

/// An HTTP error status, and its cause.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Failure {
    pub status: u16,
    pub cause: String,
}

impl Request<'_> {
    /// Checks the signature, and then everything else: no part of a bad request is carried out.
    pub fn command(&self, app: &App, unix_millis: u64) -> Result<Command, Failure> {
        auth::verify(self, app, unix_millis / 1000).map_err(|cause| Failure::new(401, cause))?;
        let between = |start, end| self.route.strip_prefix(start)?.strip_suffix(end);
        let triggers = trigger::Parser { app, unix_millis };

        if self.route == "events" {
            self.require("POST")?;
            triggers.event(self.body).map(Command::Trigger)
        } else if self.route == "batch_events" {
            self.require("POST")?;
            triggers.batch(self.body).map(Command::Batch)
        } else if self.route == "channels" {
            self.require("GET")?;
            let name_prefix = self.parameter("filter_by_prefix").unwrap_or_default();
            let info = Info::for_list(self.parameter("info"), name_prefix, app)?;
            Ok(Command::ListChannels { name_prefix: name_prefix.into(), info })
        } else if let Some(name) = between("channels/", "/events") {
            self.require("POST")?;
            triggers.on_channel(name, self).map(Command::TriggerOnChannel)
        } else if let Some(name) = between("channels/", "/users") {
            self.require("GET")?;
            if Kind::of(name) != Kind::Presence {
                return Err(Failure::new(400, "only a presence channel has users"));
            }
            Ok(Command::ListUsers(app.channel(name)?))
        } else if let Some(name) = self.route.strip_prefix("channels/") {
            self.require("GET")?;
            let info = Info::for_channel(self.parameter("info"), name, app)?;
            Ok(Command::DescribeChannel { channel: app.channel(name)?, info })
        } else if let Some(user) = between("users/", "/terminate_connections") {
            self.require("POST")?;
            names::check_user_id(user, app.limits())?;
            Ok(Command::Terminate { user: user.into() })
        } else {
            Err(Failure::new(404, "the API has no such path"))
        }
    }

    fn parameter(&self, name: &str) -> Option<&str> {
        self.query.iter().find(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| &**value)
    }

    fn require(&self, method: &str) -> Result<(), Failure> {
        if self.method == method {
            return Ok(());
        }
        Err(Failure::new(405, format!("this path takes {method} only")))
    }
}

impl Failure {
    pub fn new(status: u16, cause: impl Into<String>) -> Self {
        Self { status, cause: cause.into() }
    }
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        let status = match refusal {
            Refusal::Invalid(_) => 400,
            Refusal::NoCredentials | Refusal::BadCredentials(_) => 401,
            Refusal::Forbidden(_) | Refusal::OverLimit(_) => 403,
            Refusal::Unavailable(_) => 503,
        };
        Self::new(status, refusal.to_string())
    }
}
