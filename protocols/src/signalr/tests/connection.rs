//! The handshake, framing, keep-alive and closing.

use super::*;

#[test]
fn input_may_be_cut_anywhere() {
    let input = "{\"protocol\":\"json\",\"version\":1}\x1e{\"type\":6}\x1e{\"type\":99}\x1e\
        {\"arguments\":[\"a\",\"é\"],\"headers\":{},\"target\":\"publish\",\"invocationId\":\"1\",\"type\":1}\x1e";
    for size in 1..=input.len() {
        let mut rig = open(Transport::LongPolling);
        input.as_bytes().chunks(size).for_each(|chunk| rig.receive(FrameKind::Binary, chunk));
        assert_eq!(rig.heard(), [json!({}), completion("1")]);
        assert_eq!(rig.payloads(), ["é".as_bytes()]);
    }
}

#[test]
fn a_bad_handshake_is_answered_with_its_cause() {
    for (request, cause) in [
        (json!({ "protocol": "xml", "version": 1 }), "'xml' is not supported"),
        (json!({ "protocol": "json", "version": 3 }), "version 3"),
        (json!({ "protocol": "messagepack", "version": 1 }), "Server-Sent Events"),
        (json!({ "type": 6 }), "missing field `protocol`"),
        (json!(["json", 1]), "not a JSON object"),
    ] {
        let mut rig = open(Transport::ServerSentEvents);
        rig.say(request);
        let answer = rig.heard().remove(0);
        assert!(answer["error"].as_str().unwrap().contains(cause), "{answer}");
        assert!(answer.get("type").is_none() && rig.closed.is_some());
    }
}

#[test]
fn a_malformed_message_closes_with_its_cause() {
    let long_id = "x".repeat(2000);
    for (message, cause) in [
        (json!("hello"), "not a JSON object"),
        (json!({}), "`type`"),
        (json!({ "type": 1, "arguments": [] }), "`target`"),
        (json!({ "type": 1, "target": "Call" }), "`arguments`"),
        (json!({ "type": 4, "target": "Stream", "arguments": ["a"] }), "`invocationId`"),
        (json!({ "type": 2, "invocationId": "1" }), "`item`"),
        (json!({ "type": 5, "invocationId": 1 }), "expected a string"),
        (json!({ "type": 1, "invocationId": long_id, "target": "", "arguments": [] }), "longer"),
    ] {
        let mut rig = connected();
        rig.say(message);
        let error = rig.heard_error();
        assert!(error.contains(cause), "{error}");
        assert!(matches!(rig.closed, Some((CloseReason::Violation(_), 1000))));
    }
}

#[test]
fn a_message_over_the_limit_closes_before_it_is_whole() {
    let mut rig = connected();
    rig.hub.max_message_bytes = 10;
    rig.receive(FrameKind::Text, "{\"type\":6}\x1e{\"type\":6}\x1e{\"type\":6,");
    assert_eq!(rig.closed, None);
    rig.receive(FrameKind::Text, " ");
    assert_eq!(rig.heard_error(), "a message is larger than the limit of 10 bytes");
}

#[test]
fn only_a_client_that_pings_is_timed() {
    assert_eq!(
        open(Transport::WebSocket).protocol.keep_alive(),
        KeepAlive { handshaking: true, ..KeepAlive::default() }
    );
    let mut rig = connected();
    assert_eq!(rig.protocol.keep_alive().speak_every, Some(Duration::from_secs(15)));
    assert_eq!(rig.protocol.keep_alive().hear_within, None);
    rig.say(json!({ "type": 6 }));
    assert_eq!(rig.protocol.keep_alive().hear_within, Some(Duration::from_secs(30)));
    rig.protocol.send_heartbeat(&mut rig.hub);
    assert_eq!(rig.heard(), [json!({ "type": 6 })]);

    let mut polling = greeted(Transport::LongPolling, "json");
    polling.say(json!({ "type": 6 }));
    assert_eq!(polling.protocol.keep_alive(), KeepAlive::default());
}

#[test]
fn close_says_whether_to_come_back() {
    let mut rig = connected();
    rig.close(CloseReason::ShuttingDown);
    let error = "the hub is shutting down";
    assert_eq!(rig.heard(), [json!({ "type": 7, "error": error, "allowReconnect": true })]);

    let mut rig = connected();
    rig.say(json!({ "type": 7 }));
    assert!(rig.heard().is_empty());
    assert_eq!(rig.closed, Some((CloseReason::Goodbye, 1000)));
}

#[test]
fn an_idle_connection_is_small() {
    assert!(size_of::<SignalR>() <= 192, "{} bytes", size_of::<SignalR>());
}

#[test]
fn the_reason_for_a_close_quotes_little_of_the_input() {
    let long = "é".repeat(300);
    for (mut rig, field) in [(open(Transport::WebSocket), "version"), (connected(), "type")] {
        rig.say(json!({ field: long }));
        let error = rig.heard_error();
        assert!(error.starts_with("malformed SignalR") && !error.contains(&long), "{error}");
    }
}
