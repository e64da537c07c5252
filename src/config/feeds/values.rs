//! The values of a feed's keys that are checked as they are read.

use std::time::Duration;

use serde::Deserialize;
use url::Url;

#[derive(Deserialize)]
#[serde(try_from = "String")]
pub struct Name(pub String);

impl TryFrom<String> for Name {
    type Error = &'static str;

    fn try_from(name: String) -> Result<Self, Self::Error> {
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_');
        if (1..=64).contains(&name.len()) && name.bytes().all(is_plain) {
            Ok(Self(name))
        } else {
            Err("a feed's name is 1 to 64 letters, digits, `-` or `_`")
        }
    }
}

#[derive(Clone, Deserialize)]
#[serde(try_from = "String")]
pub struct SocketUrl(pub Url);

impl TryFrom<String> for SocketUrl {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        parse_url(&text, "ws").map(Self)
    }
}

#[derive(Clone, Deserialize)]
#[serde(try_from = "String")]
pub struct RestUrl(pub Url);

impl TryFrom<String> for RestUrl {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        parse_url(&text, "http").map(Self)
    }
}

/// The errors leave the text out, because a URL may hold a secret.
fn parse_url(text: &str, scheme: &str) -> Result<Url, String> {
    let expected = format!("expected a URL that starts with {scheme}:// or {scheme}s://");
    let url = Url::parse(text).map_err(|cause| format!("{expected} ({cause})"))?;
    if !matches!(url.scheme().strip_prefix(scheme), Some("" | "s")) {
        Err(expected)
    } else if !url.username().is_empty() || url.password().is_some() {
        Err("a feed's URL cannot hold a user name or password".to_owned())
    } else {
        Ok(url)
    }
}

#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "f64")]
pub struct Seconds(pub Duration);

impl TryFrom<f64> for Seconds {
    type Error = &'static str;

    fn try_from(seconds: f64) -> Result<Self, Self::Error> {
        if (1.0..=86_400.0).contains(&seconds) {
            Ok(Self(Duration::from_secs_f64(seconds)))
        } else {
            Err("expected 1 to 86400 seconds")
        }
    }
}

#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "f64")]
pub struct Speed(pub Option<f64>);

impl TryFrom<f64> for Speed {
    type Error = &'static str;

    fn try_from(speed: f64) -> Result<Self, Self::Error> {
        if speed.is_finite() && speed >= 0.0 {
            Ok(Self((speed > 0.0).then_some(speed)))
        } else {
            Err("expected a multiple of the recorded pace, such as 1.0, or 0 for flat out")
        }
    }
}
