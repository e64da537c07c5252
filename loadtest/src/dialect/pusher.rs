//! Pusher Channels, protocol 7. Over the socket, a publication is a client event.

use anyhow::Result;
use hmac::{Hmac, KeyInit, Mac};
use serde::Deserialize;
use serde_json::{json, value::RawValue};
use sha2::Sha256;
use wirehub_protocols::json::{Text, write_string};

use super::{Dialect, Heard, append, json_refusal, parse_json};
use crate::options::ServerOptions;

pub struct Pusher {
    key: String,
    secret: String,
    socket_id: String,
}

#[derive(Deserialize)]
struct Event<'a> {
    #[serde(borrow)]
    event: Text<'a>,
    data: Option<&'a RawValue>,
}

#[derive(Deserialize)]
struct Established {
    socket_id: String,
}

impl Pusher {
    pub fn new(options: &ServerOptions) -> Self {
        let (key, secret) = (options.pusher_key.clone(), options.pusher_secret.clone());
        Self { key, secret, socket_id: String::new() }
    }
}

impl Dialect for Pusher {
    fn subscribe(&mut self, channel: &str, _id: usize, out: &mut Vec<u8>) {
        let mut data = json!({ "channel": channel });
        if channel.starts_with("private-") {
            let signature = Hmac::<Sha256>::new_from_slice(self.secret.as_bytes())
                .expect("HMAC takes a key of any length")
                .chain_update(format!("{}:{channel}", self.socket_id));
            let signature = hex::encode(signature.finalize().into_bytes());
            data["auth"] = format!("{}:{signature}", self.key).into();
        }
        out.extend(json!({ "event": "pusher:subscribe", "data": data }).to_string().bytes());
    }

    fn publish(&mut self, channel: &str, payload: &[u8], out: &mut Vec<u8>) {
        out.extend(br#"{"event":"client-load","channel":"#);
        write_string(channel, out);
        append(&[br#","data":""#, payload, br#""}"#], out);
    }

    fn hear<'a>(&mut self, packet: &'a [u8]) -> Result<Heard<'a>> {
        let Event { event, data } = parse_json(packet)?;
        // Most `data` is JSON inside a string.
        let data = || {
            let json = data.map_or("", RawValue::get);
            serde_json::from_str::<String>(json).unwrap_or_else(|_| json.into())
        };
        Ok(match &*event.0 {
            "pusher:connection_established" => {
                let established: Established = parse_json(data().as_bytes())?;
                self.socket_id = established.socket_id;
                Heard::Confirmation
            }
            "pusher_internal:subscription_succeeded" => Heard::Confirmation,
            "pusher:ping" => Heard::Ping { answer: br#"{"event":"pusher:pong","data":{}}"# },
            "pusher:error" | "pusher:subscription_error" => return Err(json_refusal(&data())),
            name if name.starts_with("pusher:") || name.starts_with("pusher_internal:") => {
                Heard::Nothing
            }
            _ => Heard::Delivery(packet),
        })
    }
}
