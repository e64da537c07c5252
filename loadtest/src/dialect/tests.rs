use clap::Parser;

use super::*;

#[derive(Parser)]
struct Defaults {
    #[command(flatten)]
    server: ServerOptions,
}

fn dialect(protocol: Protocol) -> Box<dyn Dialect> {
    protocol.dialect(&Defaults::parse_from(["test"]).server)
}

#[test]
fn packets_are_whole_only_at_their_last_byte() {
    let long_publish = [&b"\x30\x83\x01\x00\x01a"[..], &[b'x'; 128]].concat();
    for (protocol, packet, delivery) in [
        (
            Protocol::Stomp,
            &b"MESSAGE\ncontent-length:3\ncontent-length:1\n\na\0b\0"[..],
            &b"a\0b"[..],
        ),
        (Protocol::Stomp, b"MESSAGE\r\na:b\r\n\r\nx\n\ny\0", b"x\n\ny"),
        (Protocol::Mqtt, &long_publish, &long_publish[3..]),
        (Protocol::Nats, b"MSG a 1 4\r\nx\r\ny\r\n", b"x\r\ny"),
        (Protocol::Signalr, b"{\"type\":1}\x1e", b"{\"type\":1}\x1e"),
    ] {
        let mut dialect = dialect(protocol);
        for cut in 1..packet.len() {
            assert_eq!(dialect.packet_length(&packet[..cut]).unwrap(), None, "{protocol} {cut}");
        }
        assert_eq!(dialect.packet_length(&packet.repeat(2)).unwrap(), Some(packet.len()));
        assert_eq!(dialect.hear(packet).unwrap(), Heard::Delivery(delivery));
    }
}

#[test]
fn refusals_carry_the_servers_reason() {
    for (protocol, packet, reason) in [
        (Protocol::Sgc, &br#"{"error":{"code":1,"message":"no\u001b"}}"#[..], r#""no\u{1b}""#),
        (Protocol::Stomp, b"ERROR\nmessage:no\n\n\0", r#""no""#),
        (Protocol::Stomp, b"ERROR\n\nno\0", r#""no""#),
        (Protocol::Mqtt, b"\x20\x02\x00\x04", "user name or password"),
        (Protocol::Mqtt, b"\x90\x03\x00\x01\x80", "refused the subscription"),
        (Protocol::Signalr, b"{\"type\":3,\"error\":\"no\"}\x1e", r#""no""#),
        (Protocol::Pusher, br#"{"event":"pusher:error","data":{"message":"no"}}"#, r#""no""#),
        (Protocol::Nats, b"-ERR 'no'\r\n", r#""'no'""#),
        (Protocol::Pusher, b"<html>", "unreadable"),
    ] {
        let error = dialect(protocol).hear(packet).unwrap_err().to_string();
        assert!(error.contains(reason), "{protocol}: {error}");
    }
}

#[test]
fn pings_are_answered() {
    let mut pusher = dialect(Protocol::Pusher);
    let pong = br#"{"event":"pusher:pong","data":{}}"#;
    assert_eq!(pusher.hear(br#"{"event":"pusher:ping"}"#).unwrap(), Heard::Ping { answer: pong });
    let heard = dialect(Protocol::Nats).hear(b"PING\r\n").unwrap();
    assert_eq!(heard, Heard::Ping { answer: b"PONG\r\n" });
}

#[test]
fn channels_take_each_protocols_spelling() {
    assert_eq!(Protocol::Mqtt.spell("a/b.*.#").unwrap(), "a.b/+/#");
    assert_eq!(Protocol::Stomp.spell("a:b.*").unwrap(), r"/topic/a\cb.*");
    assert_eq!(Protocol::Nats.spell("a.*.#").unwrap(), "a.*.>");
    assert_eq!(Protocol::Pusher.spell("a.*").unwrap_err().to_string(), "pusher has no wildcards");
}
