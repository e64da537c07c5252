use serde_json::value::RawValue;

use super::*;
use crate::rpc::{CallError, CallEvent, CallId};

fn finish(rig: &mut Rig<Sgc>, outcome: Result<&str, CallError>) -> Vec<String> {
    let call = CallId(rig.hub.calls.started.len() as u64 - 1);
    let outcome = outcome.map(|json| RawValue::from_string(json.into()).unwrap());
    rig.step(|sgc, hub| sgc.handle_event(Event::Call(CallEvent::Finished { call, outcome }), hub));
    rig.take_texts()
}

fn params_seen(mut rig: Rig<Sgc>, frames: &[&str]) -> Vec<String> {
    for frame in frames {
        assert_eq!(say(&mut rig, frame), NOTHING, "{frame}");
    }
    rig.hub.calls.started.into_iter().map(|(_, params)| params).collect()
}

#[test]
fn the_default_clients_quoted_params_are_opened() {
    let frames = [
        r#"{"jsonrpc":"2.0", "method":"m", "params":"text", "id":"1"}"#,
        r#"{"jsonrpc":"2.0", "method":"m", "params":"[1,2]", "id":"1"}"#,
        r#"{"jsonrpc":"2.0", "method":"m", "params":"[1,", "id":"1"}"#,
        r#"{"jsonrpc":"2.0", "method":"m", "params":{"channel":7}, "id":"1"}"#,
        r#"{"jsonrpc":"2.0", "method":"m", "params":""}"#,
    ];
    assert_eq!(
        params_seen(open(), &frames),
        [r#""text""#, "[1,2]", r#""[1,""#, r#"{"channel":7}"#, r#""""#]
    );
}

#[test]
fn the_dataset_clients_broken_notification_is_understood() {
    let frames = [
        r#"{"jsonrpc":"2.0", "method":"m", "params":{"a":1}"}"#,
        r#"{"jsonrpc":"2.0", "method":"m", "params":"}"#,
        r#"{"jsonrpc":"2.0", "method":"m", "params":"[1]", "id":"1"}"#,
    ];
    assert_eq!(params_seen(dataset::open_plain(), &frames), [r#"{"a":1}"#, "null", r#""[1]""#]);
}

#[test]
fn a_call_is_answered_under_its_id_and_a_notification_never() {
    let mut rig = open();
    let mut call = |outcome| {
        say(&mut rig, r#"{"method":"m", "params":"", "id":"call-1"}"#);
        finish(&mut rig, outcome).concat()
    };
    assert_eq!(call(Ok("1.10")), r#"{"jsonrpc":"2.0","result":1.10,"id":"call-1"}"#);
    assert_eq!(
        call(Ok("null")),
        r#"{"jsonrpc":"2.0","result":"null","encoding":"json","id":"call-1"}"#
    );
    assert!(call(Ok(r#"{"method":"sgc\u0040event"}"#)).contains(r#""encoding":"json""#));
    assert_eq!(
        call(Err(CallError::UnknownMethod("m".into()))),
        r#"{"jsonrpc":"2.0","error":{"code":-32601,"message":"unknown method \"m\""},"id":"call-1"}"#
    );

    assert_eq!(gist(say(&mut rig, r#"{"method":"forbidden", "id":"2"}"#)), ["-32601 2"]);
    assert_eq!(say(&mut rig, r#"{"method":"forbidden"}"#), NOTHING);
    say(&mut rig, r#"{"method":"m"}"#);
    assert_eq!(finish(&mut rig, Ok("1")), NOTHING);
}

#[test]
fn a_provider_registers_is_called_and_answers() {
    let mut rig = open();
    assert_eq!(
        gist(ask(&mut rig, "register", r#""name":"shop.Buy""#, "1")),
        ["sgc@acknowledgment 1"]
    );
    assert!(rig.hub.calls.served.contains("shop.Buy"));
    let (method, params) = (crate::Channel::parse("shop.Buy").unwrap(), RawValue::NULL.to_owned());
    let call = CallEvent::Requested {
        call: CallId(7),
        method,
        params,
        caller: Some("ann".into()),
        trace: None,
    };
    rig.step(|sgc, hub| sgc.handle_event(Event::Call(call), hub));
    assert_eq!(
        rig.take_texts(),
        [
            r#"{"jsonrpc":"2.0","result":{"method":"sgc@call","call":"7","name":"shop.Buy","params":null,"caller":"ann"}}"#
        ]
    );

    ask(&mut rig, "answer", r#""call":"7", "result":1.10"#, "");
    ask(&mut rig, "answer", r#""call":"8", "error":{"message":"no"}"#, "");
    let refusal = CallError::Answered { code: -32000, message: "no".into(), data: None };
    assert_eq!(rig.hub.calls.answers, [(CallId(7), Ok("1.10".into())), (CallId(8), Err(refusal))]);
    ask(&mut rig, "unregister", r#""name":"shop.Buy""#, "");
    assert!(rig.hub.calls.served.is_empty());
}
