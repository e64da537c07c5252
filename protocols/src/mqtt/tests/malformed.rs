use super::*;

fn conversation() -> Vec<u8> {
    let will = [&text("id")[..], &sized(&user("k", "v")), &text("w"), &text("gone")];
    [
        connect(5, CLEAN | 0x04, &[0x21, 0, 9], &will),
        packet(0x82, &[&[0, 1], &sized(&[0x0B, 1]), &text("a/#"), &[2]]),
        publish(0x34, "a/b", 7, &[&[0x23, 0, 1], &user("k", "v")[..]].concat(), &[b'x'; 130]),
        packet(0x62, &[&[0, 7, 0], &sized(&user("k", "v"))]),
        packet(0xA2, &[&[0, 2, 0], &text("a/#")]),
        vec![0xC0, 0, 0xE0, 2, 0, 0],
    ]
    .concat()
}

#[test]
fn input_may_be_cut_anywhere() {
    let input = conversation();
    let run = |pieces: Vec<&[u8]>| {
        let mut client = Rig::open(Mqtt::default());
        let answers: Vec<u8> = pieces.iter().flat_map(|piece| client.ask(piece)).collect();
        (answers, client.hub.published, client.closed)
    };
    let whole = run(vec![&input]);
    assert_eq!((whole.1.len(), &whole.2), (1, &Some((crate::CloseReason::Goodbye, 1000))));
    for cut in 1..input.len() {
        assert_eq!(run(vec![&input[..cut], &input[cut..]]), whole);
        assert_eq!(run(input.chunks(cut).collect()), whole);
    }
}

#[test]
fn no_damage_to_a_byte_panics_or_gets_a_broken_answer() {
    use tokio_util::codec::Decoder;
    let input = conversation();
    for index in 0..input.len() {
        for byte in [0, 1, 2, 0x26, 0x7F, 0x80, 0xFF, input[index] ^ 1, input[index] ^ 0x10] {
            let mut damaged = input.clone();
            damaged[index] = byte;
            let mut client = Rig::open(Mqtt::default());
            client.receive(FrameKind::Binary, damaged);
            for frame in client.take_frames() {
                let decoded = rmqtt_codec::v5::Codec::default().decode(&mut frame[..].into());
                let is_v3_connack = frame.starts_with(&[0x20, 2]);
                assert!(is_v3_connack || matches!(decoded, Ok(Some(_))), "{frame:02x?}");
            }
        }
    }
}

#[test]
fn version_5_names_each_fault() {
    let with = |properties: &[u8]| publish(0x30, "a", 0, properties, b"hi");
    let subscribe = |properties: &[u8], filter, options| {
        packet(0x82, &[&[0, 1], &sized(properties), &text(filter), &[options]])
    };
    let malformed = vec![
        vec![0x00, 0],
        vec![0x30, 0xFF, 0xFF, 0xFF, 0xFF],
        vec![0xC1, 0],
        vec![0xC0, 1, 0],
        vec![0xE1, 0],
        vec![0xE0, 1, 1],
        ack(0x60, 1),
        ack(0x6A, 1),
        ack(0x42, 1),
        ack(0x40, 0),
        packet(0x40, &[&[0, 1, 0], &sized(&user("\0", ""))]),
        publish(0x36, "a", 1, &[], b""),
        publish(0x38, "a", 0, &[], b""),
        publish(0x30, "a\0", 0, &[], b""),
        packet(0x32, &[&text("a"), &[0, 0, 0]]),
        packet(0x30, &[&[0, 2, 0xC3, 0x28, 0]]),
        packet(0x30, &[&text("a"), &[9, 1]]),
        with(&[0x02, 0, 0]),
        with(&[0x11, 0, 0, 0, 0]),
        with(&[0xFF]),
        with(&user("k", "\0")),
        packet(0x80, &[&[0, 1, 0], &text("a"), &[0]]),
        subscribe(&[], "a", 3),
        subscribe(&[], "a", 0x30),
        subscribe(&[], "a", 0x40),
        subscribe(&[], "a\0", 0),
        subscribe(&[0x0B, 0], "a", 0),
        packet(0xA2, &[&[0, 1, 0], &text("\0")]),
    ];
    let protocol_errors = vec![
        connect(5, CLEAN, &[], &[&text("id")]),
        vec![0x20, 2, 0, 0],
        vec![0xD0, 0],
        vec![0xF0, 0],
        vec![0x82, 3, 0, 1, 0],
        vec![0xA2, 3, 0, 1, 0],
        vec![0xE0, 7, 0, 5, 0x11, 0, 0, 0, 9],
        publish(0x32, "a/+", 1, &[], b""),
        publish(0x30, "#", 0, &[], b""),
        publish(0x30, "", 0, &[], b""),
        publish(0x30, "", 0, &[0x23, 0, 1], b""),
        with(&[0x01, 0, 0x01, 0]),
        with(&[0x0B, 1]),
        with(&[0x08, 0, 1, b'#']),
        subscribe(&[], "$share/g/a", 0x04),
    ];
    for (code, packets) in [
        (0x81, malformed),
        (0x82, protocol_errors),
        (0x90, vec![publish(0x30, "a\n", 0, &[], b"")]),
        (0x94, vec![with(&[0x23, 0, 0]), with(&[0x23, 0, 65])]),
        (0x95, vec![vec![0x30, 0xFF, 0xFF, 0xFF, 0x7F]]),
        (0x99, vec![publish(0x30, "a", 0, &[0x01, 1], &[0xFF])]),
    ] {
        for packet in packets {
            let mut client = connected(5, &[]);
            assert_eq!(client.disconnect_code(&packet), code, "{packet:02x?}");
            assert!(client.hub.published.is_empty() && client.hub.subscriptions.is_empty());
        }
    }
}

#[test]
fn version_3_just_closes() {
    for packet in [
        packet(0x82, &[&[0, 1], &text("a"), &[0], &text("b"), &[0x04]]),
        packet(0x8A, &[&[0, 1], &text("a"), &[0]]),
        packet(0x82, &[&[0, 1], &text("\0"), &[0]]),
        packet(0x32, &[&text("a/#"), &[0, 1]]),
        vec![0x40, 3, 0, 1, 0],
        vec![0xE0, 1, 0],
    ] {
        let mut client = connected(4, &[]);
        assert_eq!(client.ask(&packet), [0; 0]);
        assert_eq!(client.closed.unwrap().1, 1002, "{packet:02x?}");
    }
}

#[test]
fn version_3_1_may_mark_a_repeat() {
    let mut client = connected(3, &[]);
    assert_eq!(client.ask(&packet(0x8A, &[&[0, 1], &text("a"), &[1]])), [0x90, 3, 0, 1, 1]);
    assert_eq!(client.ask(&packet(0xAA, &[&[0, 2], &text("a")])), ack(0xB0, 2));
    assert_eq!(client.ask(&ack(0x6A, 3)), ack(0x70, 3));
}

#[test]
fn what_is_not_mqtt_gets_no_answer() {
    for (kind, input) in [
        (FrameKind::Binary, vec![0xC0, 0]),
        (FrameKind::Binary, b"GET / HTTP/1.1".to_vec()),
        (FrameKind::Binary, packet(0x10, &[&text("MQTX"), &[4, CLEAN, 0, 0], &text("id")])),
        (FrameKind::Binary, connect(4, 0x42, &[], &[&text("id"), &text("no user")])),
        (FrameKind::Text, connect(4, CLEAN, &[], &[&text("id")])),
    ] {
        let mut client = Rig::open(Mqtt::default());
        client.receive(kind, input);
        assert!(client.take_frames().is_empty() && client.closed.is_some());
    }
}
