//! The client's side of each protocol: just enough to log in, subscribe and publish.

mod bare;
mod mqtt;
mod nats;
mod pusher;
mod sgc;
mod signalr;
mod stomp;
#[cfg(test)]
mod tests;

use std::{fmt, time::Duration};

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use serde::{Deserialize, Serialize};

use crate::{client::quoted, options::ServerOptions};

/// SignalR servers give up after 30 s of silence, and the others wait longer.
pub const KEEP_ALIVE: Duration = Duration::from_secs(15);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Protocol {
    Sgc,
    Dataset,
    Stomp,
    Mqtt,
    Signalr,
    Pusher,
    Nats,
    Bare,
}

/// What a packet from the server means. A refusal is an error instead.
#[derive(Debug, PartialEq, Eq)]
pub enum Heard<'a> {
    /// The part of a delivery that is the same for every subscriber.
    Delivery(&'a [u8]),
    /// The greeting, a subscription or a publication was accepted.
    Confirmation,
    Ping {
        answer: &'static [u8],
    },
    Nothing,
}

/// Writers append one packet to `out`, or nothing. Payloads never need escaping.
pub trait Dialect: Send {
    fn greet(&self, _options: &ServerOptions, _out: &mut Vec<u8>) {}

    fn confirms_greeting(&self) -> bool {
        true
    }

    /// The server must confirm this.
    fn subscribe(&mut self, channel: &str, id: usize, out: &mut Vec<u8>);

    fn publish(&mut self, channel: &str, payload: &[u8], out: &mut Vec<u8>);

    fn confirms_publications(&self) -> bool {
        false
    }

    /// What to send every [`KEEP_ALIVE`].
    fn keep_alive(&self) -> &'static [u8] {
        b""
    }

    /// The length of the first packet, once it is whole. By default a WebSocket message is one.
    fn packet_length(&mut self, bytes: &[u8]) -> Result<Option<usize>> {
        Ok(Some(bytes.len()))
    }

    fn hear<'a>(&mut self, packet: &'a [u8]) -> Result<Heard<'a>>;
}

impl Protocol {
    /// Those that wirehub speaks.
    pub const HUB: [Self; 6] =
        [Self::Sgc, Self::Dataset, Self::Stomp, Self::Mqtt, Self::Signalr, Self::Pusher];

    pub fn dialect(self, options: &ServerOptions) -> Box<dyn Dialect> {
        match self {
            Self::Sgc | Self::Dataset => Box::new(sgc::Sgc),
            Self::Stomp => Box::new(stomp::Stomp::default()),
            Self::Mqtt => Box::new(mqtt::Mqtt::new(options.in_flight.is_some())),
            Self::Signalr => Box::new(signalr::Signalr),
            Self::Pusher => Box::new(pusher::Pusher::new(options)),
            Self::Nats => Box::new(nats::Nats),
            Self::Bare => Box::new(bare::Bare),
        }
    }

    pub fn path(self, options: &ServerOptions) -> String {
        match self {
            Self::Pusher => format!("app/{}", options.pusher_key),
            Self::Nats | Self::Bare => String::new(),
            _ => self.to_string(),
        }
    }

    pub fn subprotocol(self) -> Option<&'static str> {
        match self {
            Self::Sgc => Some("esegece.com"),
            Self::Dataset => Some("dataset.esegece.com"),
            Self::Stomp => Some("v12.stomp"),
            Self::Mqtt => Some("mqtt"),
            _ => None,
        }
    }

    pub fn is_binary(self) -> bool {
        matches!(self, Self::Mqtt | Self::Nats)
    }

    /// Whether a token travels in the `Authorization` header, and not in the protocol.
    pub fn takes_bearer(self, options: &ServerOptions) -> bool {
        match self {
            Self::Stomp | Self::Mqtt => options.user.is_none(),
            Self::Pusher | Self::Nats => false,
            _ => true,
        }
    }

    pub fn has_wildcards(self) -> bool {
        !matches!(self, Self::Pusher | Self::Bare)
    }

    /// A channel or pattern, from the hub's spelling into this protocol's.
    pub fn spell(self, channel: &str) -> Result<String> {
        let segments = || channel.split('.');
        let is_pattern = segments().any(|segment| matches!(segment, "*" | "#"));
        ensure!(!is_pattern || self.has_wildcards(), "{self} has no wildcards");
        Ok(match self {
            Self::Stomp => format!("/topic/{}", channel.replace('\\', r"\\").replace(':', r"\c")),
            Self::Mqtt => {
                let level =
                    |name: &str| if name == "*" { "+".into() } else { name.replace('/', ".") };
                segments().map(level).collect::<Vec<_>>().join("/")
            }
            Self::Nats => {
                let token = |name| if name == "#" { ">" } else { name };
                segments().map(token).collect::<Vec<_>>().join(".")
            }
            _ => channel.into(),
        })
    }
}

impl fmt::Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.to_possible_value().expect("no protocol is skipped").get_name())
    }
}

fn append(parts: &[&[u8]], out: &mut Vec<u8>) {
    parts.iter().for_each(|part| out.extend_from_slice(part));
}

fn parse_json<'a, T: Deserialize<'a>>(packet: &'a [u8]) -> Result<T> {
    // The parser's own error would repeat the server's text, whole and with any secret in it.
    serde_json::from_slice(packet).ok().with_context(|| unreadable(packet))
}

fn unreadable(packet: &[u8]) -> String {
    format!("the server sent something unreadable: {}", quoted(packet))
}

fn refusal(reason: impl AsRef<[u8]>) -> anyhow::Error {
    anyhow::anyhow!("the server said {}", quoted(reason.as_ref()))
}

/// A JSON error, by its `message` where it has one.
fn json_refusal(error: &str) -> anyhow::Error {
    let value: serde_json::Value = serde_json::from_str(error).unwrap_or_default();
    let text =
        [&value, &value["message"], &value["error"]].into_iter().find_map(|text| text.as_str());
    refusal(text.unwrap_or(error))
}

fn decimal(digits: &[u8]) -> Option<usize> {
    let digits = Some(digits.trim_ascii()).filter(|digits| (1..=9).contains(&digits.len()))?;
    digits.iter().try_fold(0, |sum, digit| {
        digit.is_ascii_digit().then(|| sum * 10 + usize::from(digit - b'0'))
    })
}
