//! Stateful reconnect.

use super::*;

/// Each side has sent its message 1.
fn subscribed() -> Rig<SignalR> {
    let mut rig = greeted(Transport::StatefulWebSocket, "json");
    rig.invoke("0", "Subscribe", json!(["a"]));
    assert_eq!(rig.heard(), [completion("0")]);
    rig
}

fn reconnect(rig: &mut Rig<SignalR>) {
    rig.protocol.suspend();
    rig.step(|protocol, hub| protocol.resume(hub));
}

fn ack(number: u64) -> Value {
    json!({ "type": 8, "sequenceId": number })
}

fn sequence(number: u64) -> Value {
    json!({ "type": 9, "sequenceId": number })
}

fn delivery(text: &str) -> Value {
    json!({ "type": 1, "target": "message", "arguments": ["a", text, {}] })
}

fn publish(text: &str) -> Value {
    json!({ "type": 1, "target": "Publish", "arguments": ["a", text] })
}

#[test]
fn it_needs_both_the_negotiation_and_version_2() {
    assert_eq!(connected().protocol.suspend(), None);
    let mut rig = open(Transport::StatefulWebSocket);
    rig.say(json!({ "protocol": "json", "version": 1 }));
    assert_eq!(rig.protocol.suspend(), None);
    assert_eq!(subscribed().protocol.suspend(), Some(Duration::from_secs(20)));
}

#[test]
fn what_was_not_acknowledged_is_sent_again() {
    let mut rig = subscribed();
    rig.deliver(&message("a", "2"));
    rig.deliver(&message("a", "3"));
    rig.say(ack(2));
    assert_eq!(rig.heard(), [delivery("2"), delivery("3")]);

    rig.protocol.suspend();
    rig.deliver(&message("a", "4"));
    let untimed = KeepAlive { hear_within: Some(Duration::MAX), ..KeepAlive::default() };
    assert_eq!(rig.protocol.keep_alive(), untimed);
    assert!(rig.heard().is_empty());
    reconnect(&mut rig);
    assert_eq!(rig.heard(), [sequence(3), delivery("3"), delivery("4")]);

    rig.say(ack(u64::MAX));
    reconnect(&mut rig);
    assert_eq!(rig.heard(), [sequence(5)]);
}

#[test]
fn what_the_client_sends_again_is_handled_once() {
    let mut rig = subscribed();
    rig.say(publish("2"));
    rig.receive(FrameKind::Text, r#"{"type":1,"tar"#);
    reconnect(&mut rig);
    for message in [sequence(2), publish("2"), json!({ "type": 6 }), publish("3")] {
        rig.say(message);
    }
    assert_eq!(rig.payloads(), [b"2", b"3"]);
}

#[test]
fn a_gap_ends_the_connection() {
    let mut rig = subscribed();
    rig.say(sequence(3));
    assert_eq!(rig.heard_error(), "cannot resume from message 3: the next one expected is 2");
}

#[test]
fn arrivals_are_acknowledged_soon_and_many_at_once() {
    let mut rig = subscribed();
    let due = rig.protocol.keep_alive().wake_at.unwrap();
    assert!(due < rig.hub.now + Duration::from_secs(1));
    rig.hub.now = due;
    rig.step(|protocol, hub| protocol.handle_timeout(hub));
    assert_eq!(rig.heard(), [ack(1)]);
    assert_eq!(rig.protocol.keep_alive().wake_at, None);

    rig.say(publish(&"x".repeat(50_000)));
    assert_eq!(rig.heard(), [ack(2)]);
}

#[test]
fn a_client_that_stops_acknowledging_is_closed() {
    let mut rig = subscribed();
    for number in 2..100 {
        rig.deliver(&message("a", "x"));
        rig.say(ack(number));
    }
    assert_eq!(rig.closed, None);
    (0..100).for_each(|_| rig.deliver(&message("a", "x")));
    assert_eq!(rig.closed, Some((CloseReason::SlowConsumer { limit: BUFFER_BYTES }, 1000)));
}

#[test]
fn nothing_follows_a_message_that_did_not_fit() {
    let mut rig = subscribed();
    let (_, form) = rig.hub.subscriptions["a"].clone();
    for length in [BUFFER_BYTES, 1] {
        let message = Arc::new(message("a", "x".repeat(length)));
        let delivery = Event::Delivery { message, form: form.clone() };
        assert!(rig.protocol.handle_event(delivery, &mut rig.hub).is_err());
    }
    assert!(rig.heard().is_empty());
}

#[test]
fn no_item_follows_a_streams_completion() {
    let mut rig = subscribed();
    rig.stream("1", "b");
    let (_, form) = rig.hub.subscriptions["\u{0}1"].clone();
    rig.say(json!({ "type": 5, "invocationId": "1" }));
    let late = Event::Delivery { message: Arc::new(message("b", "late")), form };
    rig.step(|protocol, hub| protocol.handle_event(late, hub));
    assert_eq!(rig.heard(), [completion("1")]);
}
