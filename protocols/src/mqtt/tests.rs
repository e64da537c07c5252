//! Packets here are spelled byte by byte, so that the tests share no mistake with the codec.

mod connecting;
mod delivering;
mod malformed;
mod publishing;
mod sessions;

use super::{Mqtt, wire::Sink};
use crate::{Channel, FrameKind, Message, Qos, testing::Rig};

type Client = Rig<Mqtt>;

const CLEAN: u8 = 0x02;

fn packet(first_byte: u8, fields: &[&[u8]]) -> Vec<u8> {
    [vec![first_byte], sized(&fields.concat())].concat()
}

/// A property list, or the rest of a packet.
fn sized(bytes: &[u8]) -> Vec<u8> {
    let mut out = Vec::new();
    out.put_varint(bytes.len());
    [&out, bytes].concat()
}

fn text(text: &str) -> Vec<u8> {
    [&(text.len() as u16).to_be_bytes(), text.as_bytes()].concat()
}

fn user(name: &str, value: &str) -> Vec<u8> {
    [vec![0x26], text(name), text(value)].concat()
}

/// A CONNECT with a keep-alive of 10 seconds.
fn connect(level: u8, flags: u8, properties: &[u8], payload: &[&[u8]]) -> Vec<u8> {
    let name = text(if level == 3 { "MQIsdp" } else { "MQTT" });
    let properties = if level == 5 { sized(properties) } else { Vec::new() };
    packet(0x10, &[&name, &[level, flags, 0, 10], &properties, &payload.concat()])
}

/// An MQTT 5 PUBLISH, in either direction. Packet identifier 0 is none.
fn publish(first_byte: u8, topic: &str, id: u16, properties: &[u8], payload: &[u8]) -> Vec<u8> {
    let id = if id == 0 { &[][..] } else { &id.to_be_bytes() };
    packet(first_byte, &[&text(topic), id, &sized(properties), payload])
}

fn ack(first_byte: u8, id: u16) -> Vec<u8> {
    packet(first_byte, &[&id.to_be_bytes()])
}

fn message(channel: &str, qos: Qos) -> Message {
    let mut message = Message::new(Channel::literal(channel).unwrap(), "hi");
    message.qos = qos;
    message
}

fn connected(level: u8, properties: &[u8]) -> Client {
    let mut client = Rig::open(Mqtt::default());
    let connack = client.ask(&connect(level, CLEAN, properties, &[&text("id")]));
    assert_eq!((connack[0], connack[3]), (0x20, 0));
    client
}

impl Client {
    /// Sends bytes, and returns all that comes back.
    fn ask(&mut self, bytes: &[u8]) -> Vec<u8> {
        self.receive(FrameKind::Binary, bytes);
        self.take_frames().concat()
    }

    fn hear(&mut self, message: &Message) -> Vec<u8> {
        self.deliver(message);
        self.take_frames().concat()
    }

    fn subscribe(&mut self, filter: &str, options: u8, properties: &[u8]) {
        let subscribe = packet(0x82, &[&[0, 1], &sized(properties), &text(filter), &[options]]);
        assert_eq!(self.ask(&subscribe), [0x90, 4, 0, 1, 0, options & 3]);
    }

    /// The reason code of the DISCONNECT that these bytes lead to.
    fn disconnect_code(&mut self, bytes: &[u8]) -> u8 {
        let answer = self.ask(bytes);
        assert!(self.closed.is_some() && answer[0] == 0xE0, "{bytes:02x?} got {answer:02x?}");
        answer[2]
    }
}
