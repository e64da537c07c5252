//! `[apprtc]`, whose presence turns WebRTC signalling on.

use std::num::NonZeroUsize;

use serde::{Deserialize, Serialize, Serializer};
use url::Url;
use wirehub_protocols::{
    Channel,
    apprtc::{Limits, Rooms},
};

use super::Secret;

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AppRtcConfig {
    pub public_url: Option<PublicUrl>,
    pub ice_servers: Vec<IceServer>,
    channel_prefix: Prefix,
    rooms: NonZeroUsize,
    waiting_bytes: NonZeroUsize,
}

/// Where clients reach the hub, with no slash at the end.
#[derive(Deserialize)]
#[serde(try_from = "String")]
pub struct PublicUrl(pub String);

/// Written as a browser's `RTCIceServer`.
#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct IceServer {
    urls: Vec<IceUrl>,
    #[serde(skip_serializing_if = "Option::is_none")]
    username: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none", serialize_with = "exposed")]
    credential: Option<Secret>,
}

#[derive(Deserialize, Serialize)]
#[serde(try_from = "String")]
struct IceUrl(String);

#[derive(Deserialize)]
#[serde(try_from = "String")]
struct Prefix(Channel);

impl Default for AppRtcConfig {
    fn default() -> Self {
        Self {
            public_url: None,
            ice_servers: Vec::new(),
            channel_prefix: Prefix(Channel::parse("webrtc").expect("it is a plain word")),
            rooms: const { NonZeroUsize::new(1000).unwrap() },
            waiting_bytes: const { NonZeroUsize::new(128 * 1024).unwrap() },
        }
    }
}

impl AppRtcConfig {
    pub fn rooms(&self) -> Rooms {
        let limits = Limits { rooms: self.rooms, waiting_bytes: self.waiting_bytes };
        Rooms::new(self.channel_prefix.0.clone(), limits)
    }
}

impl TryFrom<String> for PublicUrl {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let url = Url::parse(&text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let url = url.filter(|url| url.query().is_none() && url.fragment().is_none());
        url.map(|url| Self(url.as_str().trim_end_matches('/').into()))
            .ok_or("expected an address such as \"https://hub.example.com\"")
    }
}

impl TryFrom<String> for IceUrl {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        match text.split_once(':') {
            Some(("stun" | "stuns" | "turn" | "turns", rest)) if !rest.is_empty() => Ok(Self(text)),
            _ => Err(format!("{text:?} does not start with stun:, stuns:, turn: or turns:")),
        }
    }
}

impl TryFrom<String> for Prefix {
    type Error = wirehub_protocols::NameError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        Channel::parse(&text).map(Self)
    }
}

/// A peer needs a TURN server's password in order to use it.
fn exposed<S: Serializer>(secret: &Option<Secret>, serializer: S) -> Result<S::Ok, S::Error> {
    secret.as_ref().map(Secret::expose).serialize(serializer)
}
