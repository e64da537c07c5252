//! MQTT 3.1.1, which every broker speaks. Subscriptions are at QoS 0.

use anyhow::{Context, Result, bail, ensure};

use super::{Dialect, Heard, KEEP_ALIVE, append, unreadable};
use crate::options::ServerOptions;

const CONNECT: u8 = 0x10;
const CONNACK: u8 = 0x20;
const PUBLISH: u8 = 0x30;
const PUBACK: u8 = 0x40;
const SUBSCRIBE: u8 = 0x82;
const SUBACK: u8 = 0x90;
const PINGREQ: u8 = 0xC0;

const QOS_1: u8 = 0x02;
const CLEAN_SESSION: u8 = 0x02;
const USER_AND_PASSWORD: u8 = 0xC0;

pub struct Mqtt {
    acknowledged: bool,
    last_id: u16,
}

impl Mqtt {
    pub fn new(acknowledged: bool) -> Self {
        Self { acknowledged, last_id: 0 }
    }

    fn next_id(&mut self) -> [u8; 2] {
        self.last_id = self.last_id.checked_add(1).unwrap_or(1);
        self.last_id.to_be_bytes()
    }
}

impl Dialect for Mqtt {
    fn greet(&self, options: &ServerOptions, out: &mut Vec<u8>) {
        let client_id = format!("load{:016x}", rand::random::<u64>());
        let (mut flags, mut texts) = (CLEAN_SESSION, vec![&*client_id]);
        if let Some((user, password)) = options.login() {
            flags |= USER_AND_PASSWORD;
            texts.extend([user, password]);
        }
        let mut body = b"\0\x04MQTT\x04".to_vec();
        append(&[&[flags], &(4 * KEEP_ALIVE.as_secs() as u16).to_be_bytes()], &mut body);
        texts.into_iter().for_each(|text| append(&[&length_of(text), text.as_bytes()], &mut body));
        write_packet(CONNECT, &[&body], out);
    }

    fn subscribe(&mut self, channel: &str, _id: usize, out: &mut Vec<u8>) {
        let id = self.next_id();
        write_packet(SUBSCRIBE, &[&id, &length_of(channel), channel.as_bytes(), &[0]], out);
    }

    fn publish(&mut self, channel: &str, payload: &[u8], out: &mut Vec<u8>) {
        let id = self.next_id();
        let (first, id) =
            if self.acknowledged { (PUBLISH | QOS_1, &id[..]) } else { (PUBLISH, &[][..]) };
        write_packet(first, &[&length_of(channel), channel.as_bytes(), id, payload], out);
    }

    fn confirms_publications(&self) -> bool {
        self.acknowledged
    }

    fn keep_alive(&self) -> &'static [u8] {
        &[PINGREQ, 0]
    }

    fn packet_length(&mut self, bytes: &[u8]) -> Result<Option<usize>> {
        let length = fixed_header(bytes)?.map(|(header, body)| header + body);
        Ok(length.filter(|length| *length <= bytes.len()))
    }

    fn hear<'a>(&mut self, packet: &'a [u8]) -> Result<Heard<'a>> {
        let (header, _) = fixed_header(packet)?.with_context(|| unreadable(packet))?;
        Ok(match (packet[0] & 0xF0, &packet[header..]) {
            (PUBLISH, body) => Heard::Delivery(body),
            (CONNACK, [_, 0]) | (SUBACK, [_, _, 0..=2]) | (PUBACK, _) => Heard::Confirmation,
            (CONNACK, [_, 4]) => bail!("the server refused the user name or password"),
            (CONNACK, [_, 5]) => bail!("the server said that the client is not authorized"),
            (CONNACK, [_, code, ..]) => bail!("the server refused to connect, with code {code}"),
            (SUBACK, _) => bail!("the server refused the subscription"),
            _ => Heard::Nothing,
        })
    }
}

/// The lengths of the fixed header and of what follows it.
#[inline]
fn fixed_header(bytes: &[u8]) -> Result<Option<(usize, usize)>> {
    let mut length = 0;
    for (index, byte) in bytes[1..].iter().enumerate() {
        ensure!(index < 4, unreadable(bytes));
        length |= usize::from(byte & 0x7F) << (7 * index);
        if byte & 0x80 == 0 {
            return Ok(Some((index + 2, length)));
        }
    }
    Ok(None)
}

fn write_packet(first: u8, parts: &[&[u8]], out: &mut Vec<u8>) {
    out.push(first);
    let mut length: usize = parts.iter().map(|part| part.len()).sum();
    while length > 0x7F {
        out.push(length as u8 | 0x80);
        length >>= 7;
    }
    out.push(length as u8);
    append(parts, out);
}

/// The options keep every text short enough for this.
fn length_of(text: &str) -> [u8; 2] {
    (text.len() as u16).to_be_bytes()
}
