use std::time::Duration;

use rmqtt_codec::v5;
use tokio_util::codec::Decoder;

use super::*;
use crate::{CloseReason, Protocol, Refusal, mqtt::Settings};

fn answer(connect: &[u8]) -> (Vec<u8>, bool) {
    let mut client = Rig::open(Mqtt::default());
    (client.ask(connect), client.closed.is_some())
}

fn decode(bytes: &[u8]) -> v5::Packet {
    v5::Codec::default().decode(&mut bytes.into()).unwrap().unwrap().0
}

fn with_will(topic: &str, properties: &[u8]) -> Vec<u8> {
    let retained_qos_1 = CLEAN | 0x04 | 0x08 | 0x20;
    connect(5, retained_qos_1, &[], &[&text("id"), &sized(properties), &text(topic), &text("gone")])
}

#[test]
fn version_3_refusals_have_their_codes() {
    let login = [&text("id")[..], &text("ada"), &text("wrong")];
    let will = [&text("id")[..], &text("forbidden"), &text("gone")];
    for (connect, code) in [
        (connect(6, CLEAN, &[], &[&text("id")]), 1),
        (packet(0x10, &[&text("MQIsdp"), &[4, CLEAN, 0, 0], &text("id")]), 1),
        (connect(3, CLEAN, &[], &[&text("")]), 2),
        (connect(4, 0, &[], &[&text("")]), 2),
        (connect(4, 0xC2, &[], &login), 4),
        (connect(4, CLEAN | 0x04, &[], &will), 5),
    ] {
        assert_eq!(answer(&connect), (vec![0x20, 2, 0, code], true));
    }
    assert_eq!(answer(&connect(4, CLEAN, &[], &[&text("")])), (vec![0x20, 2, 0, 0], false));
    assert_eq!(
        answer(&connect(3, 0, &[], &[&text(&"x".repeat(99))])),
        (vec![0x20, 2, 0, 0], false)
    );
}

#[test]
fn version_5_refusals_have_their_codes() {
    let with = |properties: &[u8]| connect(5, CLEAN, properties, &[&text("id")]);
    for (connect, code) in [
        (connect(5, CLEAN | 1, &[], &[&text("id")]), 0x81),
        (connect(5, CLEAN | 0x08, &[], &[&text("id")]), 0x81),
        (connect(5, CLEAN | 0x20, &[], &[&text("id")]), 0x81),
        (connect(5, CLEAN | 0x1C, &[], &[&text("id"), &[0], &text("a"), &text("")]), 0x81),
        (connect(5, CLEAN, &[], &[&text("i\0d")]), 0x81),
        (connect(5, CLEAN, &[], &[&text("id"), &[0]]), 0x81),
        (with(&[0x23, 0, 1]), 0x81),
        (with(&[0x21, 0, 0]), 0x82),
        (with(&[0x27, 0, 0, 0, 0]), 0x82),
        (with(&[0x21, 0, 1, 0x21, 0, 1]), 0x82),
        (with(&[0x17, 2]), 0x82),
        (with(&[0x16, 0, 0]), 0x82),
        (with_will("a/+", &[]), 0x82),
        (connect(5, 0x42, &[], &[&text("id"), &text("wrong")]), 0x86),
        (with_will("forbidden", &[]), 0x87),
        (with(&[0x15, 0, 1, b'x']), 0x8C),
    ] {
        let (connack, closed) = answer(&connect);
        assert_eq!((connack[0], connack[2], connack[3], closed), (0x20, 0, code, true));
    }
}

#[test]
fn connack_says_what_is_offered_and_assigns_an_id() {
    let (connack, _) = answer(&connect(5, 0, &[0x11, 0, 0, 1, 0], &[&text("")]));
    let v5::Packet::ConnectAck(connack) = decode(&connack) else { panic!("not CONNACK") };
    let expected = v5::ConnectAck {
        session_expiry_interval_secs: Some(200),
        receive_max: 1024.try_into().unwrap(),
        max_packet_size: Some(1 << 20),
        assigned_client_id: Some("0000000c00000022".into()),
        topic_alias_max: 64,

        ..Default::default()
    };
    assert_eq!(*connack, expected);
}

#[test]
fn packets_behind_connect_count_only_if_it_is_accepted() {
    for (password, published) in [("right", 1), ("wrong", 0)] {
        let mut client = Rig::open(Mqtt::default());
        let connect = connect(5, 0x42, &[], &[&text("id"), &text(password)]);
        client.ask(&[connect, publish(0x30, "a", 0, &[], b"hi")].concat());
        assert_eq!(client.hub.published.len(), published);
    }
}

#[test]
fn a_long_keep_alive_is_cut_to_the_hubs() {
    for (longest, announced, millis) in [(4, Some(4), 6000), (10, None, 15_000)] {
        let max_keep_alive_seconds = std::num::NonZeroU16::new(longest);
        let mut client =
            Rig::open(Mqtt::new(Settings { max_keep_alive_seconds, ..Default::default() }));
        let connack = client.ask(&connect(5, CLEAN, &[], &[&text("id")]));
        let v5::Packet::ConnectAck(connack) = decode(&connack) else { panic!("not CONNACK") };
        assert_eq!(connack.server_keepalive_sec, announced);
        assert_eq!(client.protocol.keep_alive().hear_within, Some(Duration::from_millis(millis)));
    }
}

#[test]
fn a_fresh_token_is_accepted_by_the_method_of_connect() {
    let method = [&[0x15][..], &text("JWT")].concat();
    let with_token = |token| [&method[..], &[0x16], &text(token)].concat();
    let auth = |code, properties: &[u8]| packet(0xF0, &[&[code], &sized(properties)]);
    let mut client = connected(5, &with_token("first"));
    let answer = client.ask(&[auth(0x19, &with_token("second")), vec![0xC0, 0]].concat());
    assert_eq!(answer, [auth(0, &method), vec![0xD0, 0]].concat());
    assert_eq!(client.disconnect_code(&auth(0x19, &with_token("wrong"))), 0x87);

    for bad in [auth(0x18, &with_token("x")), auth(0x19, &method), auth(0x19, &with_token(""))] {
        assert_eq!(connected(5, &with_token("first")).disconnect_code(&bad), 0x82);
    }
    assert_eq!(connected(5, &[]).disconnect_code(&auth(0x19, &with_token("x"))), 0x82);
}

#[test]
fn keep_alive_is_one_and_a_half_intervals() {
    assert!(Mqtt::default().keep_alive().handshaking);
    assert_eq!(connected(4, &[]).protocol.keep_alive().hear_within, Some(Duration::from_secs(15)));
    let mut client = Rig::open(Mqtt::default());
    client.ask(&packet(0x10, &[&text("MQTT"), &[4, CLEAN, 0, 0], &text("id")]));
    assert_eq!(client.protocol.keep_alive(), Default::default());
    assert_eq!(client.ask(&[0xC0, 0]), [0xD0, 0]);
}

#[test]
fn the_will_is_published_unless_the_goodbye_is_normal() {
    let endings: [(&[u8], usize); 5] = [
        (&[0xE0, 0], 0),
        (&[0xE0, 1, 0], 0),
        (&[0xE0, 1, 4], 1),
        (&[0xE0, 7, 0, 5, 0x11, 0, 0, 0, 9], 1),
        (&[0xFF, 0], 1),
    ];
    for (ending, wills) in endings {
        let mut client = Rig::open(Mqtt::default());
        client.ask(&with_will("a/b", &[]));
        client.ask(ending);
        assert!(client.closed.is_some());
        assert_eq!(client.hub.published.len(), wills, "{ending:02x?}");
    }
}

#[test]
fn the_will_keeps_its_properties_and_ages_from_its_publication() {
    for seconds in [0, 7] {
        let mut client = Rig::open(Mqtt::default());
        let properties =
            [&[0x18, 0, 0, 0, 9, 0x02, 0, 0, 0, seconds], &user("k", "v")[..]].concat();
        client.ask(&with_will("a/b", &properties));
        client.hub.unix_millis = 50_000;
        client.close(CloseReason::Lost);
        let will = &client.hub.published[0];
        assert_eq!((will.channel.as_str(), &will.payload[..]), ("a.b", &b"gone"[..]));
        assert_eq!((will.qos, will.retain), (Qos::AtLeastOnce, true));
        assert_eq!(will.headers, [("k".into(), "v".into())]);
        assert_eq!(will.extras().expires_at, Some(50_000 + 1000 * u64::from(seconds)));
        assert!(client.take_frames().is_empty());
    }
}

#[test]
fn disconnect_gives_the_reason() {
    for (reason, code) in [
        (CloseReason::ShuttingDown, 0x8B),
        (CloseReason::Silent, 0x8D),
        (CloseReason::TakenOver, 0x8E),
        (CloseReason::SlowConsumer { limit: 1 }, 0x97),
        (CloseReason::Terminated, 0x98),
        (CloseReason::TokenExpired, 0xA0),
    ] {
        let mut client = connected(5, &[]);
        client.close(reason.clone());
        let cause = sized(&[vec![0x1F], text(&reason.to_string())].concat());
        assert_eq!(client.take_frames(), [packet(0xE0, &[&[code], &cause])]);
    }
}

#[test]
fn a_reason_of_any_length_is_well_formed_and_within_the_clients_limit() {
    for len in 0..600 {
        let mut client = connected(5, &[0x27, 0, 0, 1, 0]);
        client.close(Refusal::Invalid(format!("\0{}", "x".repeat(len))).into());
        let sent = client.take_frames().concat();
        let v5::Packet::Disconnect(disconnect) = decode(&sent) else { panic!("not DISCONNECT") };
        assert!(sent.len() <= 256);
        assert_eq!(disconnect.reason_string, (len <= 247).then(|| "x".repeat(len).into()));
    }
}

#[test]
fn a_connection_is_small() {
    assert!(size_of::<Mqtt>() <= 256, "{}", size_of::<Mqtt>());
}
