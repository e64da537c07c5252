use serde_json::{Value, json};

use super::*;
use crate::{ConnectionId, presence::Occupancy, pusher::Settings};

const NOW: u64 = 1_700_000_000;
const BODY: &str = r#"{"name":"e","channel":"a","data":"x"}"#;

fn app() -> App {
    App::new(Settings::example())
}

fn send(method: &str, route: &str, query: &str, body: &str) -> Result<Command, Failure> {
    let pairs = query.split('&').filter_map(|pair| pair.split_once('='));
    let query: Vec<_> = pairs.map(|(key, value)| (key.into(), value.into())).collect();
    let path = &format!("/apps/app-id/{route}");
    Request { method, path, route, query: &query, body: body.as_bytes() }
        .command(&app(), NOW * 1000)
}

fn signed_at(unix_seconds: u64, route: &str, body: &str) -> String {
    let path = format!("/apps/app-id/{route}");
    sign_request("app-key", "app-secret", "POST", &path, body.as_bytes(), unix_seconds)
}

fn post(route: &str, body: Value) -> Result<Command, Failure> {
    let body = body.to_string();
    send("POST", route, &signed_at(NOW, route, &body), &body)
}

/// `sorted` are further parameters, each after an `&`.
fn get(route: &str, sorted: &str) -> Result<Command, Failure> {
    let query = format!("auth_key=app-key&auth_timestamp={NOW}&auth_version=1.0{sorted}");
    let signature = app().secret.sign(&["GET\n/apps/app-id/", route, "\n", &query]);
    send("GET", route, &format!("auth_signature={signature}&{query}"), "")
}

#[track_caller]
fn assert_fails(outcome: Result<Command, Failure>, status: u16, cause: &str) {
    let failure = outcome.unwrap_err();
    assert!(failure.status == status && failure.cause.contains(cause), "{failure:?}");
}

#[test]
fn the_signature_matches_a_known_value() {
    let query = signed_at(NOW, "events", BODY);
    assert!(query.ends_with("=d0afccaa91aeb196373977620b59e893a5973108be75b8d4a899c8cfea9d2e9d"));
    assert!(send("POST", "events", &query, BODY).is_ok());
}

#[test]
fn any_fault_in_the_signed_parts_is_401() {
    let query = signed_at(NOW, "events", BODY);
    for (from, to, cause) in [
        ("auth_key=app-key", "auth_key=other", "auth_key"),
        ("auth_version=1.0", "auth_version=2.0", "auth_version"),
        ("body_md5=", "other=", "body_md5 is missing"),
        ("auth_signature=d", "auth_signature=e", "invalid auth_signature"),
        ("auth_key", "extra=1&auth_key", "invalid auth_signature"),
    ] {
        assert_fails(send("POST", "events", &query.replace(from, to), BODY), 401, cause);
    }
    assert_fails(send("POST", "events", &query, "{}"), 401, "body_md5");
    assert_fails(send("POST", "events", &query, ""), 401, "body_md5");
    assert_fails(send("POST", "batch_events", &query, BODY), 401, "invalid auth_signature");
}

#[test]
fn the_replay_window_is_ten_minutes_each_way() {
    let at = |time| send("POST", "events", &signed_at(time, "events", BODY), BODY);
    assert!(at(NOW - 600).is_ok() && at(NOW + 600).is_ok());
    assert_fails(at(NOW - 601), 401, "auth_timestamp");
    assert_fails(at(NOW + 601), 401, "auth_timestamp");
}

#[test]
fn a_trigger_is_one_message_for_each_distinct_channel() {
    let event = json!({
        "name": "App\\Shipped", "data": "{ }", "channels": ["a", "presence-cache-b", "a"],
        "socket_id": "12.34", "info": "user_count,subscription_count",
    });
    let Ok(Command::Trigger(triggers)) = post("events", event) else { panic!("not a trigger") };
    let [plain, cached] = &triggers[..] else { panic!("{triggers:?}") };
    assert_eq!(plain.message.event.as_deref(), Some("App\\Shipped"));
    assert_eq!((&plain.message.payload[..], plain.message.retain), (&b"{ }"[..], false));
    assert_eq!(plain.message.extras().except, Some(ConnectionId(12 << 32 | 34)));
    assert!(cached.message.retain);
    assert_eq!(cached.message.extras().expires_at, Some((NOW + 1800) * 1000));

    let occupancy = Occupancy { connections: 3, members: 2 };
    let counts = |trigger: &Trigger| Value::from(trigger.info.unwrap().counts(occupancy));
    assert_eq!((counts(plain), counts(cached)), (json!({}), json!({ "user_count": 2 })));
}

#[test]
fn a_bad_event_says_why() {
    let many: Vec<_> = (0..101).map(|number| number.to_string()).collect();
    for (key, value, status, cause) in [
        ("data", json!("é".repeat(5121)), 413, "10240 bytes"),
        ("data", json!({}), 400, "expected a string"),
        ("name", json!(""), 400, "is empty"),
        ("name", json!("e".repeat(201)), 400, "200 characters"),
        ("name", json!("pusher:error"), 400, "the protocol's own"),
        ("channels", json!([]), 400, "1 to 100"),
        ("channels", json!(many), 400, "1 to 100"),
        ("channels", json!(["a", "b c"]), 400, "may hold only"),
        ("channels", json!(["a", "private-encrypted-b"]), 400, "may name no other"),
        ("socket_id", json!("undefined"), 400, "socket_id"),
        ("info", json!("colour"), 400, "no attribute"),
    ] {
        let mut event = json!({ "name": "e", "channels": ["a"], "data": "é".repeat(5120) });
        assert!(post("events", event.clone()).is_ok());
        event[key] = value;
        assert_fails(post("events", event), status, cause);
    }
}

#[test]
fn a_batch_is_refused_whole() {
    let good = json!({ "name": "e", "channel": "a", "data": "x" });
    let large = json!({ "name": "e", "channel": "a", "data": "x".repeat(10_241) });
    assert!(post("batch_events", json!({ "batch": vec![&good; 10] })).is_ok());
    assert_fails(post("batch_events", json!({ "batch": vec![&good; 11] })), 400, "at most 10");
    assert_fails(post("batch_events", json!({ "batch": [good, large] })), 413, "batch[1]");
}

#[test]
fn a_query_refuses_attributes_that_do_not_apply() {
    assert!(get("channels", "&filter_by_prefix=presence-&info=user_count").is_ok());
    assert_fails(get("channels", "&info=user_count"), 400, "presence-");
    assert_fails(get("channels", "&filter_by_prefix=cache-&info=cache"), 400, "one channel");
    assert_fails(get("channels/a", "&info=cache"), 400, "cache channels");
    assert_fails(get("channels/a", "&info=subscription_count"), 400, "setting");
    assert_fails(get("channels/private-a/users", ""), 400, "presence");
}

#[test]
fn routes_are_told_apart() {
    let terminate = post("users/a/b/terminate_connections", json!({}));
    assert_eq!(terminate, Ok(Command::Terminate { user: "a/b".into() }));
    assert!(matches!(get("channels/users", ""), Ok(Command::DescribeChannel { .. })));
    assert_fails(get("events", ""), 405, "POST");
    assert_fails(get("nothing", ""), 404, "no such path");
}
