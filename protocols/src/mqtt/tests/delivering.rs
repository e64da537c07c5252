use super::*;
use crate::{
    ConnectionId, Encoded, Hub,
    Qos::{AtLeastOnce, AtMostOnce, ExactlyOnce},
};

const ONE_AT_A_TIME: &[u8] = &[0x21, 0, 1];

fn subscriber(properties: &[u8], options: u8) -> Client {
    let mut client = connected(5, properties);
    client.subscribe("#", options, &[]);
    client
}

#[test]
fn equal_subscriptions_share_one_frame_at_qos_0() {
    let [old, new] = [3, 4].map(|level| {
        let mut client = connected(level, &[]);
        client.ask(&packet(0x82, &[&[0, 1], &text("a/b"), &[1]]));
        client.hub.subscriptions.remove("a/b").unwrap().1
    });
    assert_eq!(old, new);
    let mut out = Vec::new();
    assert_eq!(
        new.encode(&message("a.b", AtMostOnce), &mut out),
        Encoded::Frame(FrameKind::Binary)
    );
    assert_eq!(out, b"\x30\x07\0\x03a/bhi");
}

#[test]
fn qos_is_the_lower_of_the_two() {
    for (granted, qos, first_byte, id) in
        [(0, ExactlyOnce, 0x30, 0), (1, ExactlyOnce, 0x32, 1), (2, AtLeastOnce, 0x32, 1)]
    {
        let heard = subscriber(&[], granted).hear(&message("a", qos));
        assert_eq!(heard, publish(first_byte, "a", id, &[], b"hi"));
    }
}

#[test]
fn a_slot_frees_when_its_exchange_ends() {
    let mut client = subscriber(ONE_AT_A_TIME, 2);
    for (channel, qos) in [("a", ExactlyOnce), ("b", ExactlyOnce), ("c", AtLeastOnce)] {
        client.deliver(&message(channel, qos));
    }
    assert_eq!(client.take_frames(), [publish(0x34, "a", 1, &[], b"hi")]);
    assert_eq!(client.hear(&message("q", AtMostOnce)), publish(0x30, "q", 0, &[], b"hi"));
    assert_eq!(client.ask(&ack(0x40, 9)), [0; 0]);
    assert_eq!(client.ask(&ack(0x50, 9)), [0x62, 3, 0, 9, 0x92]);
    assert_eq!(client.ask(&ack(0x50, 1)), ack(0x62, 1));
    assert_eq!(client.ask(&ack(0x70, 1)), publish(0x34, "b", 2, &[], b"hi"));
    assert_eq!(client.ask(&[0x50, 3, 0, 2, 0x80]), publish(0x32, "c", 3, &[], b"hi"));
    assert_eq!(client.disconnect_code(&ack(0x70, 3)), 0x82);
}

#[test]
fn packet_ids_wrap_around_but_never_onto_one_in_use() {
    let mut client = subscriber(&[], 1);
    let message = message("a", AtLeastOnce);
    client.hear(&message);
    for id in 2..=u16::MAX {
        assert_eq!(client.hear(&message)[5..7], id.to_be_bytes());
        client.ask(&ack(0x40, id));
    }
    assert_eq!(client.hear(&message), [0; 0]);
    assert_eq!(client.ask(&ack(0x40, 1)), publish(0x32, "a", 1, &[], b"hi"));
    assert_eq!(client.hear(&message), publish(0x32, "a", 2, &[], b"hi"));
}

#[test]
fn deliveries_are_held_while_much_waits() {
    let mut client = subscriber(ONE_AT_A_TIME, 1);
    let mut message = message("a", AtLeastOnce);
    message.payload = vec![0; 1_000_000].into();
    for is_holding in [false, false, true] {
        client.deliver(&message);
        assert_eq!(client.hub.queues.is_holding, is_holding);
    }
    client.ask(&ack(0x40, 1));
    assert!(!client.hub.queues.is_holding);
}

#[test]
fn what_expires_while_waiting_is_dropped_and_the_rest_has_aged() {
    let mut client = subscriber(ONE_AT_A_TIME, 1);
    for (channel, millis) in [("live", 0), ("stale", 2000), ("fresh", 9000)] {
        let mut message = message(channel, AtLeastOnce);
        message.extras_mut().expires_at = Some(client.hub.unix_millis + millis);
        client.deliver(&message);
    }
    assert_eq!(client.take_frames(), [publish(0x32, "live", 1, &[2, 0, 0, 0, 0], b"hi")]);
    client.hub.unix_millis += 3000;
    assert_eq!(client.ask(&ack(0x40, 1)), publish(0x32, "fresh", 2, &[2, 0, 0, 0, 6], b"hi"));
}

#[test]
fn maximum_packet_size_is_exact_and_a_skipped_message_takes_nothing() {
    for (qos, first_byte, id, fitting) in [(AtMostOnce, 0x30, 0, 193), (AtLeastOnce, 0x32, 1, 191)]
    {
        let mut client = subscriber(&[0x27, 0, 0, 0, 200, 0x21, 0, 1, 0x22, 0, 1], 1);
        let mut message = message("a", qos);
        message.payload = vec![0; fitting + 1].into();
        assert_eq!(client.hear(&message), [0; 0]);
        message.payload.truncate(fitting);
        let heard = client.hear(&message);
        assert_eq!(
            (heard.len(), heard),
            (200, publish(first_byte, "a", id, &[], &message.payload))
        );
    }
}

#[test]
fn aliases_are_used_as_far_as_they_are_offered() {
    let mut client = subscriber(&[0x22, 0, 1], 0);
    let alias: &[u8] = &[0x23, 0, 1];
    for (channel, topic, properties) in [("a", "a", alias), ("b", "b", &[]), ("a", "", alias)] {
        let heard = client.hear(&message(channel, AtMostOnce));
        assert_eq!(heard, publish(0x30, topic, 0, properties, b"hi"));
    }
}

#[test]
fn overlapping_filters_give_one_copy_for_those_that_want_it() {
    let mut client = connected(5, &[]);
    client.subscribe("$a/b", 0, &[0x0B, 1]);
    client.subscribe("$a/+", 1 | 0x04, &[0x0B, 0xFF, 0xFF, 0xFF, 0x7F]);
    client.subscribe("+/b", 2, &[0x0B, 3]);
    let mut message = message("$a.b", ExactlyOnce);
    message.origin = Some(ConnectionId(1));
    let both = [0x0B, 1, 0x0B, 0xFF, 0xFF, 0xFF, 0x7F];
    assert_eq!(client.hear(&message), publish(0x32, "$a/b", 1, &both, b"hi"));
    message.origin = Some(client.hub.connection());
    assert_eq!(client.hear(&message), publish(0x30, "$a/b", 0, &[0x0B, 1], b"hi"));
    message.channel = Channel::parse("$a.c").unwrap();
    assert_eq!(client.hear(&message), [0; 0]);
    assert_eq!(subscriber(&[], 0).hear(&message), [0; 0]);
}

#[test]
fn one_copy_serves_at_most_64_identifiers() {
    let mut client = connected(5, &[]);
    for id in 1..=65 {
        client.subscribe(&format!("{}#", "a/".repeat(id.into())), 0, &[0x0B, id]);
        client.deliver(&message(&"a.".repeat(99), AtMostOnce));
        assert_eq!(client.take_frames().len(), if id <= 64 { 1 } else { 2 });
    }
}

#[test]
fn retain_is_set_on_a_replay_or_as_published() {
    for (options, replayed, first_byte) in [(0, false, 0x30), (0, true, 0x31), (8, false, 0x31)] {
        let mut message = message("a", AtMostOnce);
        (message.retain, message.replayed) = (true, replayed);
        assert_eq!(subscriber(&[], options).hear(&message)[0], first_byte);
    }
}

#[test]
fn what_mqtt_cannot_spell_never_breaks_a_packet() {
    let mut message = message("c++.#1", AtMostOnce);
    let longest = "x".repeat(65_535);
    message.event = Some("a\0b".into());
    message.content_type = Some(format!("{longest}x").into());
    message.headers = vec![("\0".into(), "v".into()), ("k".into(), longest.as_str().into())];
    let expected = publish(0x30, "c%2B%2B/%231", 0, &user("k", &longest), b"hi");
    assert_eq!(subscriber(&[], 0).hear(&message), expected);
}
