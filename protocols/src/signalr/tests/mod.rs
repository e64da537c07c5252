mod calls;
mod connection;
mod message_pack;
mod stateful;

use serde_json::{Value, json};

use super::*;
use crate::{Channel, Message, testing::Rig};

const BUFFER_BYTES: usize = 1000;

fn open(transport: Transport) -> Rig<SignalR> {
    let settings = Settings {
        keep_alive: Duration::from_secs(15),
        client_timeout: Duration::from_secs(30),
        reconnect_window: Duration::from_secs(20),
        max_buffered_bytes: BUFFER_BYTES,
    };
    Rig::open(SignalR::new(Arc::new(settings), transport))
}

fn greeted(transport: Transport, protocol: &str) -> Rig<SignalR> {
    let mut rig = open(transport);
    rig.say(json!({ "protocol": protocol, "version": 2 }));
    assert_eq!(rig.take_texts(), ["{}\x1e"]);
    rig
}

fn connected() -> Rig<SignalR> {
    greeted(Transport::WebSocket, "json")
}

fn message(channel: &str, payload: impl AsRef<[u8]>) -> Message {
    Message::new(Channel::parse(channel).unwrap(), payload.as_ref().to_vec())
}

fn completion(id: &str) -> Value {
    json!({ "type": 3, "invocationId": id })
}

impl Rig<SignalR> {
    fn say(&mut self, message: Value) {
        self.receive(FrameKind::Text, format!("{message}\x1e"));
    }

    fn invoke(&mut self, id: &str, target: &str, arguments: Value) {
        self.say(
            json!({ "type": 1, "invocationId": id, "target": target, "arguments": arguments }),
        );
    }

    fn stream(&mut self, id: &str, channel: &str) {
        self.say(
            json!({ "type": 4, "invocationId": id, "target": "Stream", "arguments": [channel] }),
        );
    }

    fn heard(&mut self) -> Vec<Value> {
        let parse =
            |text: &String| serde_json::from_str(text.strip_suffix('\x1e').unwrap()).unwrap();
        self.take_texts().iter().map(parse).collect()
    }

    /// The `error` of the one message that was sent.
    fn heard_error(&mut self) -> String {
        let [message] = &self.heard()[..] else { panic!("expected one message") };
        message["error"].as_str().unwrap().into()
    }

    fn payloads(&self) -> Vec<&[u8]> {
        self.hub.published.iter().map(|message| &message.payload[..]).collect()
    }
}
