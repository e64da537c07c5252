//! sgcWebSockets' Default protocol, whose channels the Dataset protocol shares.

use anyhow::Result;
use serde::Deserialize;
use serde_json::{json, value::RawValue};
use wirehub_protocols::json::{Text, write_string};

use super::{Dialect, Heard, append, json_refusal, parse_json};

pub struct Sgc;

#[derive(Deserialize)]
struct Envelope<'a> {
    #[serde(borrow, default)]
    result: Push<'a>,
    error: Option<&'a RawValue>,
}

#[derive(Default, Deserialize)]
struct Push<'a> {
    #[serde(borrow, default)]
    method: Text<'a>,
}

impl Dialect for Sgc {
    fn confirms_greeting(&self) -> bool {
        false
    }

    fn subscribe(&mut self, channel: &str, id: usize, out: &mut Vec<u8>) {
        let params = json!({ "channel": channel, "message": "" });
        let id = id.to_string();
        let frame =
            json!({ "jsonrpc": "2.0", "method": "sgc@subscribe", "params": params, "id": id });
        out.extend(frame.to_string().bytes());
    }

    fn publish(&mut self, channel: &str, payload: &[u8], out: &mut Vec<u8>) {
        out.extend(br#"{"jsonrpc":"2.0","method":"sgc@publish","params":{"channel":"#);
        write_string(channel, out);
        append(&[br#","message":""#, payload, br#""}}"#], out);
    }

    fn hear<'a>(&mut self, packet: &'a [u8]) -> Result<Heard<'a>> {
        let envelope: Envelope = parse_json(packet)?;
        if let Some(error) = envelope.error {
            return Err(json_refusal(error.get()));
        }
        Ok(match &*envelope.result.method.0 {
            "sgc@event" => Heard::Delivery(packet),
            "sgc@subscribe" => Heard::Confirmation,
            _ => Heard::Nothing,
        })
    }
}
