use super::*;

const CONVERSATION: &[u8] = b"\r\nCONNECT\r\naccept-version:1.2\r\n\r\n\0\n\r\n\
    SEND\r\ndestination:/topic/a\r\ncontent-length:4\r\nreceipt:1\r\n\r\n\0\n\n\xFF\0\n\
    SEND\ndestination:/topic/b\nk\\c:\\n\n\n\nplain\0\
    DISCONNECT\nreceipt:2\n\n\0";

fn headers(message: &Message) -> Vec<(&str, &str)> {
    message.headers.iter().map(|(name, value)| (&**name, &**value)).collect()
}

#[test]
fn input_may_be_cut_anywhere() {
    let run = |pieces: Vec<&[u8]>| {
        let mut client = Rig::open(Stomp::new());
        let answers: String = pieces.iter().map(|piece| client.ask(piece)).collect();
        (answers, client.hub.published)
    };
    let whole = run(vec![CONVERSATION]);
    assert!(whole.0.ends_with("RECEIPT\nreceipt-id:1\n\n\0RECEIPT\nreceipt-id:2\n\n\0"));
    assert_eq!([&whole.1[0].payload[..], &whole.1[1].payload], [&b"\0\n\n\xFF"[..], b"\nplain"]);
    for cut in 1..CONVERSATION.len() {
        assert_eq!(run(vec![&CONVERSATION[..cut], &CONVERSATION[cut..]]), whole);
        assert_eq!(run(CONVERSATION.chunks(cut).collect()), whole);
    }
}

#[test]
fn no_damage_to_a_byte_panics_or_gets_a_broken_answer() {
    for index in 0..CONVERSATION.len() {
        for byte in *b"\0\n\r:\\9\xFF" {
            let mut damaged = CONVERSATION.to_vec();
            damaged[index] = byte;
            let mut client = Rig::open(Stomp::new());
            client.receive(FrameKind::Binary, damaged);
            for frame in client.take_texts() {
                assert_eq!(frame.find('\0'), Some(frame.len() - 1));
            }
        }
    }
}

#[test]
fn a_large_frame_may_trickle_in() {
    let body = "x".repeat(1_000_000);
    for length in ["", "content-length:1000000\n"] {
        let mut client = connected("1.2");
        for piece in format!("SEND\ndestination:/topic/a\n{length}\n{body}\0").as_bytes().chunks(16)
        {
            client.receive(FrameKind::Text, piece);
        }
        assert!(client.hub.published[0].payload == body);
    }
}

#[test]
fn the_size_limit_counts_the_whole_frame() {
    for start in
        ["SEND\ndestination:/topic/a\n\n", "SEND\ndestination:/topic/a\ncontent-length:2\n\n"]
    {
        let frame = format!("{start}hi\0");
        let mut client = connected("1.2");
        client.hub.max_message_bytes = frame.len();
        assert_eq!(client.ask(&frame), "");
        client.hub.max_message_bytes -= 1;
        client.fail(&frame[..frame.len() - 1], "larger than the limit");
    }
}

#[test]
fn a_bad_frame_gets_its_cause_and_its_receipt_id() {
    for (rest, cause) in [
        (b"k:\\t\n\n\0".to_vec(), "an escape that 1.2 lacks"),
        (b"k:\\\n\n\0".to_vec(), "an escape that 1.2 lacks"),
        (b"no colon\n\n\0".to_vec(), "no colon"),
        (b":v\n\n\0".to_vec(), "no name"),
        (b"k:\xFF\n\n\0".to_vec(), "not UTF-8"),
        (b"k:v\0".to_vec(), "ends inside its headers"),
        (b"content-length:-1\n".to_vec(), "not a byte count"),
        (b"content-length:1\n\nab\0".to_vec(), "longer than its content-length"),
        (b"content-length:18446744073709551615\n\n".to_vec(), "larger than the limit"),
        (b"k:v\n".repeat(127), "over 128 headers"),
        (b"k".repeat(16_385), "a line is longer"),
    ] {
        let mut client = connected("1.2");
        let error =
            client.fail([b"SEND\nreceipt:r\ndestination:/topic/a\n", &rest[..]].concat(), cause);
        assert!(error.contains("\nreceipt-id:r\n"), "{error}");
        assert!(client.hub.published.is_empty());
    }
    connected("1.2").fail("send\n", "unknown command \"send\"");
    connected("1.1").fail("SEND\nk:\\r\n\n\0", "an escape that 1.1 lacks");
}

#[test]
fn headers_are_read_by_the_senders_version() {
    for (version, lines, expected) in [
        ("1.0", "destination: /topic/a\nk:\\n:\r\n", ("k", "\\n:\r")),
        ("1.1", "destination:/topic/a\nk\\c:\\n:\\\\\r\n", ("k:", "\n:\\\r")),
        ("1.2", "destination:/topic/a\r\n k: \\r \r\n", (" k", " \r ")),
    ] {
        let mut client = connected(version);
        client.ask(format!("SEND\n{lines}\n\0"));
        assert_eq!(headers(&client.hub.published[0]), [expected]);
    }
}

#[test]
fn stomps_own_headers_are_not_the_messages_and_the_first_counts() {
    let mut client = connected("1.2");
    client.ask(
        "SEND\ndestination:/topic/a\ndestination:/topic/b\nk:1\nreceipt:r\nevent:e\nevent:f\n\
         content-type:t\ncontent-length:1\ncontent-length:x\nretain:true\nmessage-id:9\nk:2\n\n!\0",
    );
    let message = &client.hub.published[0];
    assert_eq!(headers(message), [("k", "1"), ("k", "2")]);
    assert_eq!((message.event.as_deref(), message.content_type.as_deref()), (Some("e"), Some("t")));
    assert_eq!((message.channel.as_str(), message.retain), ("a", true));
}

#[test]
fn no_header_breaks_out_of_a_message() {
    let mut message = message("a:b");
    message.event = Some("x\n\ny".into());
    message.content_type = Some("\0ERROR".into());
    let hostile = [("a:b", "1"), ("k", "\\:\r"), ("a\rck", "1"), (" ack", "1"), ("", "1")];
    message.headers = hostile.map(|(name, value)| (name.into(), value.into())).into();
    for (version, channel, lines) in [
        ("1.0", "a:b", "k:\\:\r\n"),
        ("1.1", "a\\cb", "event:x\\n\\ny\na\\cb:1\nk:\\\\\\c\r\n"),
        ("1.2", "a\\cb", "event:x\\n\\ny\na\\cb:1\nk:\\\\\\c\\r\na\\rck:1\n"),
    ] {
        let mut client = connected(version);
        client.ask("SUBSCRIBE\nid:s\ndestination:/topic/#\n\n\0");
        let own = format!("destination:/topic/{channel}\nsubscription:s\nmessage-id:0\n");
        assert_eq!(
            client.hear(&message),
            [format!("MESSAGE\n{own}content-length:2\n{lines}\nhi\0")]
        );
    }
}

#[test]
fn a_body_that_is_not_utf8_makes_a_binary_frame() {
    let mut client = connected("1.2");
    client.ask("SUBSCRIBE\nid:s\ndestination:/topic/a\n\n\0");
    for payload in ["é\0".as_bytes(), b"\xFF"] {
        client.deliver(&Message::new(Channel::parse("a").unwrap(), payload));
    }
    assert_eq!([client.hub.sent[0].0, client.hub.sent[1].0], [FrameKind::Text, FrameKind::Binary]);
}
