//! SignalR Core's JSON protocol, without negotiation, and wirehub's hub methods.

use anyhow::Result;
use serde::Deserialize;
use serde_json::{json, value::RawValue};
use wirehub_protocols::json::write_string;

use super::{Dialect, Heard, append, json_refusal, parse_json};
use crate::options::ServerOptions;

const SEPARATOR: u8 = 0x1E;
const INVOCATION: u8 = 1;
const COMPLETION: u8 = 3;
const CLOSE: u8 = 7;

pub struct Signalr;

#[derive(Deserialize)]
struct Record<'a> {
    /// Only the answer to the handshake has none.
    r#type: Option<u8>,
    #[serde(borrow)]
    error: Option<&'a RawValue>,
}

impl Dialect for Signalr {
    fn greet(&self, _options: &ServerOptions, out: &mut Vec<u8>) {
        append(&[br#"{"protocol":"json","version":1}"#, &[SEPARATOR]], out);
    }

    fn subscribe(&mut self, channel: &str, id: usize, out: &mut Vec<u8>) {
        let id = id.to_string();
        let call = json!({
            "type": INVOCATION, "invocationId": id, "target": "Subscribe", "arguments": [channel],
        });
        append(&[call.to_string().as_bytes(), &[SEPARATOR]], out);
    }

    fn publish(&mut self, channel: &str, payload: &[u8], out: &mut Vec<u8>) {
        out.extend(br#"{"type":1,"target":"Publish","arguments":["#);
        write_string(channel, out);
        append(&[b",\"", payload, b"\"]}", &[SEPARATOR]], out);
    }

    fn keep_alive(&self) -> &'static [u8] {
        b"{\"type\":6}\x1e"
    }

    fn packet_length(&mut self, bytes: &[u8]) -> Result<Option<usize>> {
        Ok(memchr::memchr(SEPARATOR, bytes).map(|end| end + 1))
    }

    fn hear<'a>(&mut self, packet: &'a [u8]) -> Result<Heard<'a>> {
        let record: Record = parse_json(&packet[..packet.len() - 1])?;
        if let Some(error) = record.error {
            return Err(json_refusal(error.get()));
        }
        Ok(match record.r#type {
            Some(INVOCATION) => Heard::Delivery(packet),
            Some(COMPLETION) | None => Heard::Confirmation,
            Some(CLOSE) => anyhow::bail!("the server closed the connection"),
            Some(_) => Heard::Nothing,
        })
    }
}
