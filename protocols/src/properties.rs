//! What goes in comes out again, wherever the stream is cut. The seed is fixed, so runs repeat.

use std::{sync::Arc, time::Duration};

use bytes::BytesMut;
use proptest::{collection::vec, prelude::*, sample::Index, test_runner::RngSeed};
use serde_json::{Value, json};

use crate::{
    Channel, FrameKind, Message, Protocol,
    mqtt::Mqtt,
    pusher::{self, App, Pusher},
    sgc::Sgc,
    signalr::{self, SignalR, Transport},
    stomp::{
        Stomp,
        client::{Codec, Version},
    },
    testing::Rig,
    websocket::{self, Decoder, Incoming},
};

const TEXT: &str = r#"(?s)([\x00\r\n\x1e:\\"]|.){0,24}"#;
/// MQTT has no control characters in its strings.
const PRINTABLE: &str = r"\PC{0,12}";

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 128,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn websocket_messages_survive_fragments_masks_and_compression(
        messages in vec((TEXT, 0..12_usize, any::<bool>(), cuts(), any::<[u8; 4]>()), 1..4),
        reads in cuts(),
    ) {
        let (mut stream, mut expected) = (Vec::new(), Vec::new());
        for (text, repeats, is_compressed, fragments, mask) in messages {
            let (text, mut frame) = (text.repeat(repeats), Vec::new());
            if is_compressed {
                websocket::write_compressed(FrameKind::Text, text.as_bytes(), 15, &mut frame);
            } else {
                websocket::write_message(FrameKind::Text, text.as_bytes(), &mut frame);
            }
            let fragments = cut(&frame[if frame[1] == 126 { 4 } else { 2 }..], &fragments);
            for (index, fragment) in fragments.iter().enumerate() {
                let start = if index == 0 { frame[0] & 0x7f } else { 0 };
                let end = if index + 1 == fragments.len() { 0x80 } else { 0 };
                stream.extend([start | end, 0xfe]);
                stream.extend((fragment.len() as u16).to_be_bytes().into_iter().chain(mask));
                stream.extend(fragment.iter().zip(mask.iter().cycle()).map(|(byte, mask)| byte ^ mask));
            }
            expected.push(Incoming::Message(FrameKind::Text, text.as_str().into()));
        }
        let (mut decoder, mut input, mut decoded) = (Decoder::new(1 << 20, true), BytesMut::new(), Vec::new());
        for read in cut(&stream, &reads) {
            input.extend_from_slice(read);
            decoded.extend(std::iter::from_fn(|| decoder.decode(&mut input).unwrap()));
        }
        prop_assert_eq!(decoded, expected);
    }

    #[test]
    fn stomp_headers_and_bodies_come_back(name in TEXT, value in TEXT, body: Vec<u8>, reads in cuts()) {
        // No version can spell a NUL in a header.
        let [name, value] = [format!("x{name}"), value].map(|text| text.replace('\0', ""));
        let (mut codec, mut stream) = (Codec::default(), Vec::new());
        codec.write("CONNECT", [("accept-version", "1.2")], b"", &mut stream);
        codec.version = Some(Version::V12);
        codec.write("SUBSCRIBE", [("id", "1"), ("destination", "/topic/a")], b"", &mut stream);
        codec.write("SEND", [("destination", "/topic/a"), (&*name, &*value)], &body, &mut stream);
        let frame = echo(Stomp::new(), FrameKind::Binary, cut(&stream, &reads));
        let frame = codec.read(&mut frame[..].into(), 1 << 20).unwrap().unwrap();
        prop_assert_eq!((frame.get(&name), &frame.body[..]), (Some(&*value), &body[..]));
    }

    #[test]
    fn an_mqtt_publication_comes_back_as_the_same_packet(
        topic in r"[a-z][a-z./é ]{0,8}",
        properties in vec((PRINTABLE, PRINTABLE), 0..4),
        payload in vec(any::<u8>(), 0..300),
        reads in cuts(),
    ) {
        let string = |text: &str| [&(text.len() as u16).to_be_bytes(), text.as_bytes()].concat();
        let property = |(name, value): &(String, String)| [vec![0x26], string(name), string(value)].concat();
        let properties = counted(&Vec::from_iter(properties.iter().flat_map(property)));
        let publish = [vec![0x30], counted(&[string(&topic), properties, payload].concat())].concat();
        let stream = [b"\x10\x0d\0\x04MQTT\x05\x02\0\0\0\0\0\x82\x07\0\x01\0\0\x01#\0", &publish[..]].concat();
        prop_assert_eq!(echo(Mqtt::default(), FrameKind::Binary, cut(&stream, &reads)), publish);
    }

    #[test]
    fn a_signalr_value_comes_back_as_json(value in values(), reads in cuts()) {
        let call = |target, arguments| json!({ "type": 1, "target": target, "arguments": arguments });
        let records = [
            json!({ "protocol": "json", "version": 1 }),
            call("Subscribe", json!(["a"])),
            call("Publish", json!(["a", value])),
        ];
        let stream = String::from_iter(records.map(|record| format!("{record}\x1e")));
        let frame = echo(signalr(), FrameKind::Binary, cut(stream.as_bytes(), &reads));
        let heard: Value = serde_json::from_slice(frame.strip_suffix(b"\x1e").unwrap()).unwrap();
        prop_assert_eq!(&heard["arguments"][1], &value);
    }

    #[test]
    fn a_signalr_value_comes_back_as_message_pack(value in values(), reads in cuts()) {
        let call = |target, arguments| {
            let mut bytes = Vec::new();
            rmpv::encode::write_value(&mut bytes, &packed(&json!([1, {}, null, target, arguments]))).unwrap();
            counted(&bytes)
        };
        let handshake = b"{\"protocol\":\"messagepack\",\"version\":1}\x1e".to_vec();
        let stream = [handshake, call("Subscribe", json!(["a"])), call("Publish", json!(["a", value]))].concat();
        let frame = echo(signalr(), FrameKind::Binary, cut(&stream, &reads));
        let mut body = &frame[1 + frame.iter().position(|byte| *byte < 0x80).unwrap()..];
        prop_assert_eq!(&rmpv::decode::read_value(&mut body).unwrap()[4][1], &packed(&value));
    }

    #[test]
    fn sgc_text_comes_back(text in TEXT) {
        let frames = ["sgc@subscribe", "sgc@publish"]
            .map(|method| json!({ "method": method, "params": { "channel": "a", "message": text } }).to_string());
        let frame = echo(Sgc::default(), FrameKind::Text, frames.iter().map(String::as_bytes));
        prop_assert_eq!(&serde_json::from_slice::<Value>(&frame).unwrap()["result"]["message"], &json!(text));
    }

    #[test]
    fn pusher_subscribers_get_any_event_and_text(event in TEXT, text in TEXT) {
        let mut rig = Rig::open(Pusher::new(Arc::new(App::new(pusher::Settings::default()))));
        rig.receive(FrameKind::Text, r#"{"event":"pusher:subscribe","data":{"channel":"a"}}"#);
        let (event, mut message) = (format!("x{event}"), Message::new(Channel::parse("a").unwrap(), text.clone()));
        message.event = Some(event.as_str().into());
        rig.deliver(&message);
        let heard: Value = serde_json::from_slice(&rig.take_frames().pop().unwrap()).unwrap();
        prop_assert_eq!(heard, json!({ "event": event, "channel": "a", "data": text }));
    }
}

/// Reads a client that subscribes and publishes once, and returns the frame in which it hears itself.
fn echo<'a>(
    protocol: impl Protocol,
    kind: FrameKind,
    reads: impl IntoIterator<Item = &'a [u8]>,
) -> Vec<u8> {
    let mut rig = Rig::open(protocol);
    reads.into_iter().for_each(|read| rig.receive(kind, read));
    assert_eq!((&rig.closed, rig.hub.published.len()), (&None, 1));
    rig.take_frames();
    let message = rig.hub.published.remove(0);
    rig.deliver(&message);
    rig.take_frames().concat()
}

fn cuts() -> impl Strategy<Value = Vec<Index>> {
    vec(any::<Index>(), 0..6)
}

fn cut<'a>(bytes: &'a [u8], cuts: &[Index]) -> Vec<&'a [u8]> {
    let mut ends = Vec::from_iter(cuts.iter().map(|cut| cut.index(bytes.len() + 1)));
    ends.extend([0, bytes.len()]);
    ends.sort_unstable();
    ends.windows(2).map(|ends| &bytes[ends[0]..ends[1]]).collect()
}

/// After its length, seven bits a byte, as both MQTT and SignalR write it.
fn counted(bytes: &[u8]) -> Vec<u8> {
    let (mut length, mut out) = (bytes.len(), Vec::new());
    while length >= 0x80 {
        out.push(length as u8 | 0x80);
        length >>= 7;
    }
    [&out, &[length as u8][..], bytes].concat()
}

/// Always an array, since a string would be published as text.
fn values() -> impl Strategy<Value = Value> {
    let leaf = prop_oneof![
        Just(Value::Null),
        any::<bool>().prop_map(Value::from),
        any::<i64>().prop_map(Value::from),
        any::<i16>().prop_map(|number| Value::from(f64::from(number) + 0.25)),
        TEXT.prop_map(Value::from),
    ];
    let value = leaf.prop_recursive(3, 24, 4, |inner| {
        prop_oneof![
            vec(inner.clone(), 0..4).prop_map(Value::from),
            vec((TEXT, inner), 0..4).prop_map(Value::from_iter),
        ]
    });
    value.prop_map(|value| json!([value]))
}

fn packed(value: &Value) -> rmpv::Value {
    match value {
        Value::Null => rmpv::Value::Nil,
        Value::Bool(flag) => (*flag).into(),
        Value::Number(number) => {
            number.as_i64().map_or_else(|| number.as_f64().unwrap().into(), Into::into)
        }
        Value::String(text) => text.as_str().into(),
        Value::Array(items) => items.iter().map(packed).collect(),
        Value::Object(members) => rmpv::Value::Map(
            members.iter().map(|(name, value)| (name.as_str().into(), packed(value))).collect(),
        ),
    }
}

fn signalr() -> SignalR {
    let never = Duration::from_hours(1);
    let settings = signalr::Settings {
        keep_alive: never,
        client_timeout: never,
        reconnect_window: never,
        max_buffered_bytes: 1 << 20,
    };
    SignalR::new(Arc::new(settings), Transport::WebSocket)
}
