//! The frames here are spelled as the vendor's JavaScript clients spell them.

mod calls;
mod channels;
mod dataset;
mod holding;

use serde_json::Value;

use super::*;
use crate::testing::Rig;

fn open() -> Rig<Sgc> {
    let mut rig = Rig::open(Sgc::default());
    rig.take_texts();
    rig
}

/// Sends `frame`, and returns the answers.
fn say(rig: &mut Rig<Sgc>, frame: &str) -> Vec<String> {
    rig.receive(FrameKind::Text, frame);
    assert_eq!(rig.closed, None);
    rig.take_texts()
}

/// `params` are the members of the object; an empty `id` is none.
fn ask(rig: &mut Rig<Sgc>, method: &str, params: &str, id: &str) -> Vec<String> {
    let id = if id.is_empty() { String::new() } else { format!(r#", "id":"{id}""#) };
    say(rig, &format!(r#"{{"jsonrpc":"2.0", "method":"sgc@{method}", "params":{{{params}}}{id}}}"#))
}

/// Each frame's method, or its error's code, and its id.
fn gist(frames: Vec<String>) -> Vec<String> {
    let gist = |frame: String| {
        let frame: Value = serde_json::from_str(&frame).unwrap();
        let what = frame["result"]["method"].as_str().map(String::from);
        let what = what.unwrap_or_else(|| frame["error"]["code"].to_string());
        format!("{what} {}", frame["id"].as_str().unwrap_or_default()).trim_end().to_owned()
    };
    frames.into_iter().map(gist).collect()
}

/// What has been published since the last look, as `CHANNEL PAYLOAD`.
fn published(rig: &mut Rig<Sgc>) -> Vec<String> {
    let messages = rig.hub.published.drain(..);
    messages.map(|sent| format!("{} {}", sent.channel, sent.payload.escape_ascii())).collect()
}

const NOTHING: [&str; 0] = [];

#[test]
fn subprotocols_choose_the_dialect_and_the_table() {
    let dataset = |table| Some(Dialect::Dataset { table });
    assert_eq!(Dialect::of("esegece.com"), Some(Dialect::Default));
    assert_eq!(Dialect::of("chat.esegece.com"), Some(Dialect::Default));
    assert_eq!(Dialect::of("dataset.esegece.com"), dataset(None));
    assert_eq!(Dialect::of("a.b.dataset.esegece.com"), dataset(Some("a.b")));
    for other in ["broker.esegece.com", "x.files.esegece.com", "notesegece.com", "mqtt"] {
        assert_eq!(Dialect::of(other), None);
    }
}

#[test]
fn the_session_comes_unasked_and_when_asked() {
    let session =
        r#"{"jsonrpc":"2.0","result":{"method":"sgc@session","message":"0000000c00000022"}}"#;
    let mut rig = Rig::open(Sgc::default());
    assert_eq!(rig.take_texts(), [session]);
    assert_eq!(say(&mut rig, r#"{"jsonrpc":"2.0", "method":"sgc@session"}"#), [session]);
    assert_eq!(say(&mut rig, r#"{"method":"sgc@session", "params":"", "guid":""}"#), [session]);
}

#[test]
fn a_bad_frame_gets_its_code_and_the_connection_stays() {
    let mut rig = open();
    let long_id = format!(r#"{{"method":"a","id":"{}"}}"#, "9".repeat(300));
    for (frame, answer) in [
        (r#"{"method":"sgc@publish", "params":{"channel":"a", "message":"say "hi""}}"#, "-32700"),
        (r#"{"method":"sgc@publish", "params":{"channel":"a", "message":"x"}"}"#, "-32700"),
        ("", "-32700"),
        (r#"["sgc@session",null,null,null]"#, "-32600"),
        (r#"{"method":7}"#, "-32600"),
        (r#"{"id":"1"}"#, "-32600 1"),
        (&long_id, "-32600"),
        (r#"{"method":"sgc@channels","id":"1"}"#, "-32601 1"),
        (r#"{"method":"sgc@subscribe","params":{"channel":7},"id":"1"}"#, "-32602 1"),
        (r#"{"method":"sgc@publish","params":{"channel":"a"},"id":"1"}"#, "-32602 1"),
        (r#"{"method":"sgc@publish","params":{"channel":"a","message":"","qos":"1"}}"#, "-32602"),
        (r#"{"method":"sgc@dataset@req@records"}"#, "-32600"),
    ] {
        assert_eq!(gist(say(&mut rig, frame)), [answer], "{frame}");
    }
    assert_eq!(published(&mut rig), NOTHING);
}
