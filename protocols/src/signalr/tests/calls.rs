//! The hub's methods.

use serde_json::value::RawValue;

use super::*;
use crate::{
    Position, Qos,
    rpc::{CallError, CallId, Outcome},
};

fn finish(rig: &mut Rig<SignalR>, call: u64, outcome: Outcome) {
    let event = Event::Call(CallEvent::Finished { call: CallId(call), outcome });
    rig.step(|protocol, hub| protocol.handle_event(event, hub));
}

fn upload(rig: &mut Rig<SignalR>, id: &str, channel: &str, stream: &str) {
    rig.say(json!({
        "type": 1, "invocationId": id, "target": "PublishStream",
        "arguments": [channel], "streamIds": [stream],
    }));
}

#[test]
fn overlapping_subscriptions_give_one_copy() {
    let mut rig = connected();
    rig.invoke("1", "Subscribe", json!(["a.*"]));
    rig.invoke("2", "SUBSCRIBE", json!(["a.b"]));
    assert_eq!(rig.heard(), [completion("1"), completion("2")]);

    rig.deliver(&message("a.b", r#"{"price": 1.10}"#));
    rig.deliver(&message("a.c", b"\xff"));
    assert_eq!(
        rig.take_texts(),
        [
            "{\"type\":1,\"target\":\"message\",\"arguments\":[\"a.b\",{\"price\": 1.10},{}]}\x1e",
            "{\"type\":1,\"target\":\"message\",\"arguments\":[\"a.c\",\"/w==\",{\"encoding\":\"base64\"}]}\x1e",
        ]
    );
    rig.invoke("3", "Unsubscribe", json!(["a.*"]));
    rig.deliver(&message("a.c", "unheard"));
    assert_eq!(rig.heard(), [completion("3")]);
}

#[test]
fn a_subscription_or_a_stream_may_resume_from_a_position() {
    let mut rig = connected();
    rig.invoke("1", "Subscribe", json!(["a", null]));
    rig.invoke("2", "Subscribe", json!(["b", "7-1"]));
    rig.say(
        json!({ "type": 4, "invocationId": "3", "target": "Stream", "arguments": ["c", "7-2"] }),
    );
    assert_eq!(rig.heard(), [completion("1"), completion("2")]);
    assert_eq!(rig.hub.resumed_from, [1, 2].map(|offset| Position { epoch: 7, offset }));
}

#[test]
fn only_an_invocation_with_an_id_is_answered() {
    let mut rig = connected();
    rig.say(json!({ "type": 1, "target": "Publish", "arguments": ["a", "text"] }));
    rig.say(json!({ "type": 1, "target": "Missing", "arguments": [] }));
    rig.say(json!({ "type": 1, "target": "Call", "arguments": ["m"] }));
    finish(&mut rig, 0, Ok(RawValue::NULL.to_owned()));
    rig.invoke("1", "Publish", json!(["a", [1]]));
    assert_eq!(rig.heard(), [completion("1")]);
    assert_eq!(rig.payloads(), [&b"text"[..], b"[1]"]);
    let levels: Vec<_> = rig.hub.published.iter().map(|message| message.qos).collect();
    assert_eq!(levels, [Qos::AtMostOnce, Qos::AtLeastOnce]);
}

#[test]
fn a_failed_invocation_leaves_the_connection_open() {
    let mut rig = connected();
    for (target, arguments, error) in [
        ("Nope", json!([]), "unknown hub method 'Nope'"),
        ("Subscribe", json!([]), "wrong arguments: expected Subscribe(channel: string, since?"),
        ("Subscribe", json!([1]), "wrong arguments"),
        ("Subscribe", json!(["a", "1-2", 3]), "wrong arguments"),
        ("Subscribe", json!(["a", 7]), "a position is two numbers"),
        ("Subscribe", json!(["forbidden"]), "not allowed to subscribe"),
        ("Unsubscribe", json!(["\u{0}1"]), "the channel name holds a control character"),
        ("Publish", json!(["a"]), "wrong arguments"),
        ("Publish", json!(["a.*", 1]), "a wildcard cannot stand here"),
        ("PublishStream", json!(["a"]), "wrong arguments"),
        ("Stream", json!(["a"]), "Stream returns a stream"),
        ("Call", json!(["forbidden", {}]), "not allowed to call"),
    ] {
        rig.invoke("1", target, arguments);
        let heard = rig.heard_error();
        assert!(heard.starts_with(error), "{heard}");
    }
    rig.say(json!({ "type": 4, "invocationId": "1", "target": "Subscribe", "arguments": ["a"] }));
    assert_eq!(rig.heard_error(), "Subscribe does not return a stream");
    assert_eq!(rig.closed, None);
}

#[test]
fn invocations_start_at_once_and_finish_in_order() {
    let mut rig = connected();
    rig.invoke("a", "Call", json!(["slow", { "n": 1 }]));
    rig.invoke("b", "Call", json!(["quick", null]));
    rig.invoke("c", "Publish", json!(["a", "now"]));
    assert_eq!(rig.hub.calls.started[0], ("slow".into(), r#"{"n":1}"#.into()));
    assert_eq!(rig.payloads(), [b"now"]);

    finish(&mut rig, 1, Err(CallError::UnknownMethod("quick".into())));
    assert!(rig.heard().is_empty());
    finish(&mut rig, 0, Ok(RawValue::NULL.to_owned()));
    assert_eq!(
        rig.heard(),
        [
            json!({ "type": 3, "invocationId": "a", "result": null }),
            json!({ "type": 3, "invocationId": "b", "error": "unknown method \"quick\"" }),
            completion("c"),
        ]
    );
}

#[test]
fn completions_behind_a_call_are_bounded() {
    let mut rig = connected();
    rig.invoke("0", "Call", json!(["slow"]));
    (1..BUFFER_BYTES).for_each(|id| rig.invoke(&id.to_string(), "Publish", json!(["a", 1])));
    assert!(rig.heard_error().ends_with("wait for an earlier Call"));
}

#[test]
fn a_stream_runs_until_it_is_cancelled() {
    let mut rig = connected();
    rig.stream("7", "a");
    rig.deliver(&message("a", "[1]"));
    rig.deliver(&message("a", b"\xff"));
    rig.say(json!({ "type": 5, "invocationId": "unknown" }));
    rig.say(json!({ "type": 5, "invocationId": "7" }));
    rig.deliver(&message("a", "unheard"));
    let marked = json!({ "encoding": "base64", "data": "/w==" });
    assert_eq!(
        rig.heard(),
        [
            json!({ "type": 2, "invocationId": "7", "item": [1] }),
            json!({ "type": 2, "invocationId": "7", "item": marked }),
            completion("7"),
        ]
    );
}

#[test]
fn the_id_of_an_open_stream_cannot_be_reused() {
    let mut rig = connected();
    rig.stream("7", "a");
    rig.stream("7", "b");
    assert_eq!(rig.heard_error(), "the id \"7\" is already in use");

    let mut rig = connected();
    upload(&mut rig, "1", "a", "0");
    upload(&mut rig, "2", "b", "0");
    assert_eq!(rig.heard_error(), "the id \"0\" is already in use");
}

#[test]
fn an_upload_publishes_each_item_and_holds_up_nothing() {
    let mut rig = connected();
    upload(&mut rig, "1", "a", "0");
    rig.say(json!({ "type": 2, "invocationId": "0", "item": "x" }));
    rig.invoke("2", "Publish", json!(["a", "y"]));
    rig.say(json!({ "type": 2, "invocationId": "0", "item": null }));
    rig.say(completion("0"));
    assert_eq!(rig.heard(), [completion("2"), completion("1")]);
    assert_eq!(rig.payloads(), [&b"x"[..], b"y", b"null"]);
}

#[test]
fn an_upload_that_is_refused_or_aborted_fails_its_invocation() {
    let mut rig = connected();
    upload(&mut rig, "1", "forbidden", "0");
    rig.say(json!({ "type": 2, "invocationId": "0", "item": 1 }));
    assert!(rig.heard_error().starts_with("not allowed to publish"));

    upload(&mut rig, "3", "a", "2");
    rig.say(json!({ "type": 3, "invocationId": "2", "error": "oops" }));
    assert_eq!(rig.heard_error(), "the client aborted the stream: oops");

    (0..=256).for_each(|stream| upload(&mut rig, "4", "a", &stream.to_string()));
    assert_eq!(rig.heard_error(), "256 streams are being published already");
    assert!(rig.payloads().is_empty());
}
