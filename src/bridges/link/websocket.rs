//! The kind `websocket`: any server, with frames as they are.

use std::{collections::HashMap, num::NonZeroU32, time::Duration};

use bytes::Bytes;
use serde::Deserialize;
use serde_json::value::RawValue;
use tokio_tungstenite::tungstenite::{Message as Frame, Utf8Bytes};

use super::{Dialect, End, Outgoing, Target, Wire, target::Headers};
use crate::config::{Problem, Secret, bridges::BridgeConfig};

/// Where a frame goes that names no channel.
const DEFAULT_NAME: &str = "message";
const HEARTBEAT_SECONDS: u32 = 20;

pub struct WebSocket {
    target: Target,
    opening: Vec<String>,
    settings: Settings,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Settings {
    headers: Headers,
    token: Option<Secret>,
    /// Members and array indices, joined by dots.
    channel_field: Option<String>,
    heartbeat: Option<String>,
    heartbeat_seconds: Option<NonZeroU32>,
}

impl Dialect for WebSocket {
    fn new(config: &BridgeConfig) -> Result<Self, Problem> {
        let settings: Settings = config.settings()?;
        let mut target = Target::with_headers(config, &settings.headers, settings.token.as_ref())?;
        // An opening message is often a login.
        config.subscribe.iter().for_each(|message| target.keep_secret(message));
        Ok(Self { target, opening: config.subscribe.clone(), settings })
    }

    fn target(&self) -> &Target {
        &self.target
    }

    fn start(&mut self, wire: &mut Wire) {
        self.opening.iter().for_each(|message| wire.say(message));
        self.plan_heartbeat(wire);
        wire.ready();
    }

    fn receive(&mut self, frame: Bytes, wire: &mut Wire) -> Result<(), End> {
        let name = self.settings.channel_field.as_ref().and_then(|path| field(&frame, path));
        wire.hear(name.as_deref().unwrap_or(DEFAULT_NAME), frame);
        Ok(())
    }

    fn send(&mut self, outgoing: &Outgoing, wire: &mut Wire) -> Result<(), String> {
        let payload = &outgoing.message.payload;
        let text = Utf8Bytes::try_from(payload.clone());
        wire.forward(outgoing, text.map_or_else(|_| Frame::Binary(payload.clone()), Frame::Text));
        Ok(())
    }

    fn wake(&mut self, wire: &mut Wire) -> Result<(), End> {
        self.settings.heartbeat.iter().for_each(|heartbeat| wire.say(heartbeat));
        self.plan_heartbeat(wire);
        Ok(())
    }
}

impl WebSocket {
    fn plan_heartbeat(&self, wire: &mut Wire) {
        let seconds = self.settings.heartbeat_seconds.map_or(HEARTBEAT_SECONDS, NonZeroU32::get);
        wire.wake_in(Duration::from_secs(seconds.into()));
    }
}

/// The string or number at `path`.
fn field(frame: &[u8], path: &str) -> Option<String> {
    let whole: &RawValue = serde_json::from_slice(frame).ok()?;
    let json = path.split('.').try_fold(whole.get(), |json, step| {
        let part: &RawValue = if json.starts_with('[') {
            serde_json::from_str::<Vec<_>>(json).ok()?.get(step.parse::<usize>().ok()?).copied()?
        } else {
            serde_json::from_str::<HashMap<String, _>>(json).ok()?.remove(step)?
        };
        Some(part.get())
    })?;
    match json.bytes().next()? {
        b'"' => serde_json::from_str(json).ok().filter(|name: &String| !name.is_empty()),
        b'-' | b'0'..=b'9' => Some(json.into()),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_field_is_a_string_or_a_number_at_any_depth() {
        let frame = br#"{"arg": {"name": "a\u002eb", "none": null}, "data": [{"id": 70}, ""]}"#;
        let field = |path| super::field(frame, path);
        assert_eq!(field("arg.name").as_deref(), Some("a.b"));
        assert_eq!(field("data.0.id").as_deref(), Some("70"));
        for path in ["arg", "arg.none", "arg.name.more", "data.1", "data.2", "data.x", "other"] {
            assert_eq!(field(path), None, "{path}");
        }
        assert_eq!(super::field(b"\xff", "a"), None);
    }
}
