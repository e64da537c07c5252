//! What CONNECT settles: the version, the heart-beats and who the client is.

use std::time::Duration;

use bytes::Bytes;

use super::{frame::Frame, version::Version};
use crate::{CloseReason, Credentials, KeepAlive};

/// The shortest heart-beat interval that the hub agrees to, in either direction.
pub const MIN_HEART_BEAT_MILLIS: u32 = 1000;

#[derive(Debug, Clone)]
pub struct Terms {
    pub version: Version,
    /// ActiveMQ's header, which tells durable subscriptions of one name apart.
    pub client_id: Option<Box<str>>,
    /// The client's `heart-beat` header, in milliseconds; 0 is never.
    client_sends: u32,
    client_wants: u32,
}

impl Terms {
    pub fn negotiate(connect: &Frame<'_>) -> Result<Self, CloseReason> {
        let accepted = connect.get("accept-version").unwrap_or("1.0");
        let version = Version::ALL
            .into_iter()
            .rfind(|version| accepted.split(',').any(|name| name.trim() == version.name()))
            .ok_or_else(|| CloseReason::violation("the supported versions are 1.0, 1.1 and 1.2"))?;
        let heart_beat = connect.get("heart-beat").filter(|_| version != Version::V10);
        let (client_sends, client_wants) = parse_heart_beat(heart_beat.unwrap_or("0,0"))
            .ok_or_else(|| CloseReason::violation("heart-beat is not two numbers and a comma"))?;
        Ok(Self {
            version,
            client_id: connect.get("client-id").map(Box::from),
            client_sends,
            client_wants,
        })
    }

    /// Beats leave a little early, and the client gets two and a half intervals: timers and
    /// networks run late on both sides.
    pub fn keep_alive(&self) -> KeepAlive {
        let interval = |millis: u32| {
            (millis > 0).then(|| Duration::from_millis(millis.max(MIN_HEART_BEAT_MILLIS).into()))
        };
        KeepAlive {
            speak_every: interval(self.client_wants).map(|interval| interval * 9 / 10),
            hear_within: interval(self.client_sends).map(|interval| interval * 5 / 2),
            ..KeepAlive::default()
        }
    }
}

pub fn credentials(connect: &Frame<'_>) -> Credentials {
    match (connect.get("login"), connect.get("passcode")) {
        // Some clients always write both headers, and leave them empty when they have no login.
        (None | Some(""), None | Some("")) => Credentials::default(),
        (login, passcode) => Credentials {
            user: login.map(str::to_owned),
            password: passcode.map(|passcode| Bytes::copy_from_slice(passcode.as_bytes())),
        },
    }
}

fn parse_heart_beat(text: &str) -> Option<(u32, u32)> {
    let millis = |text: &str| Some(text.trim().parse::<u64>().ok()?.try_into().unwrap_or(u32::MAX));
    let (sends, wants) = text.split_once(',')?;
    Some((millis(sends)?, millis(wants)?))
}
