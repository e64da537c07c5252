//! The MessagePack format.

use super::*;

const SUBSCRIBE: &[u8] = b"\x12\x95\x01\x80\xa11\xa9Subscribe\x91\xa1a";

fn packed() -> Rig<SignalR> {
    greeted(Transport::WebSocket, "messagepack")
}

/// `Publish("a", data)`, with a length of two bytes however short it is.
fn publish(data: &[u8]) -> Vec<u8> {
    let body = [b"\x95\x01\x80\xc0\xa7Publish\x92\xa1a", data].concat();
    [&[body.len() as u8 | 0x80, (body.len() >> 7) as u8], &body[..]].concat()
}

#[test]
fn everything_is_binary_from_the_handshake_on() {
    let input =
        [b"{\"protocol\":\"messagepack\",\"version\":1}\x1e\x02\x91\x06", SUBSCRIBE].concat();
    for size in 1..=input.len() {
        let mut rig = open(Transport::WebSocket);
        input.chunks(size).for_each(|chunk| rig.receive(FrameKind::Binary, chunk));
        rig.protocol.send_heartbeat(&mut rig.hub);
        assert!(rig.hub.sent.iter().all(|(kind, _)| *kind == FrameKind::Binary));
        assert_eq!(
            rig.take_frames(),
            [&b"{}\x1e"[..], b"\x06\x94\x03\x80\xa11\x02", b"\x02\x91\x06"]
        );
    }
}

#[test]
fn payloads_arrive_as_native_values() {
    let mut rig = packed();
    rig.receive(FrameKind::Binary, SUBSCRIBE);
    rig.take_frames();
    for (payload, data) in [
        (&br#"{"n":[1]}"#[..], &b"\x81\xa1n\x91\x01"[..]),
        (b"1", b"\xa11"),
        (b"\xff", b"\xc4\x01\xff"),
        (br#"{"__proto__":1}"#, b"\xaf{\"__proto__\":1}"),
    ] {
        rig.deliver(&message("a", payload));
        let body = [b"\x96\x01\x80\xc0\xa7message\x93\xa1a", data, b"\x80\x90"].concat();
        assert_eq!(rig.take_frames(), [[&[body.len() as u8], &body[..]].concat()]);
    }
    rig.deliver(&message("a", "x".repeat(280)));
    let frame = rig.take_frames().remove(0);
    assert_eq!((&frame[..2], frame.len()), (&b"\xac\x02"[..], 302));
}

#[test]
fn strings_and_bytes_are_published_as_they_are_and_the_rest_as_json() {
    let mut rig = packed();
    for data in [&b"\xa2hi"[..], b"\xc4\x01\xff", b"\x82\xa1b\xc4\x01\xff\x07\xd0\xfe"] {
        rig.receive(FrameKind::Binary, publish(data));
    }
    assert_eq!(rig.payloads(), [&b"hi"[..], b"\xff", br#"{"b":"/w==","7":-2}"#]);
}

#[test]
fn nesting_is_limited() {
    let nested = |depth| publish(&[&vec![0x91; depth][..], b"\xa1x"].concat());
    let mut rig = packed();
    rig.receive(FrameKind::Binary, nested(100));
    assert_eq!(rig.payloads().len(), 1);
    rig.receive(FrameKind::Binary, nested(10_000));
    assert!(rig.closed.unwrap().0.to_string().ends_with("nested more than 100 deep"));
}

#[test]
fn malformed_input_closes_with_its_cause() {
    for (input, cause) in [
        (&b"\x00"[..], "ends in the middle"),
        (b"\x05\xdd\xff\xff\xff\xff", "ends in the middle"),
        (b"\x01\x06", "not a MessagePack array"),
        (b"\x03\x92\x01\x80", "missing field `invocationId`"),
        (b"\x04\x93\x05\x80\x01", "`invocationId` must be a string"),
        (b"\x80\x80\x80\x80\x80", "more than five bytes"),
        (b"\xff\xff\xff\xff\x07", "larger than the limit"),
    ] {
        let mut rig = packed();
        rig.receive(FrameKind::Binary, input);
        let close = rig.take_frames().remove(0);
        let close = rmpv::decode::read_value(&mut &close[1..]).unwrap();
        assert_eq!((close[0].as_u64(), close[2].as_bool()), (Some(7), Some(false)));
        assert!(close[1].as_str().unwrap().contains(cause), "{close}");
    }
}
