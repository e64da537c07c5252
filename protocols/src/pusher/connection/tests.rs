use std::time::Duration;

use serde_json::Value;

use super::*;
use crate::{
    Channel, Message,
    presence::UserStatus,
    pusher::{Settings, signature::Secret},
    testing::Rig,
};

const SUCCEEDED: &str = "pusher_internal:subscription_succeeded";

type Client = Rig<Pusher>;

fn connect_to(settings: Settings) -> Client {
    let mut client = Rig::open(Pusher::new(Arc::new(App::new(settings))));
    client.take_frames();
    client
}

fn connect() -> Client {
    connect_to(Settings::example())
}

fn auth(text: &str) -> String {
    format!("app-key:{}", Secret::new("app-secret").sign(&[text]))
}

fn member(id: &str) -> Member {
    Member { id: id.into(), info: None }
}

/// The JSON inside a frame's double-encoded `data`.
fn inner(frame: &Value) -> Value {
    serde_json::from_str(frame["data"].as_str().unwrap()).unwrap()
}

#[track_caller]
fn assert_error(frames: &[Value], code: Option<u16>, cause: &str) {
    assert_eq!(frames[0]["event"], "pusher:error");
    assert_eq!(frames[0]["data"]["code"], json!(code));
    assert!(frames[0]["data"]["message"].as_str().unwrap().contains(cause), "{frames:?}");
}

impl Client {
    fn answers(&mut self) -> Vec<Value> {
        self.take_frames().iter().map(|frame| serde_json::from_slice(frame).unwrap()).collect()
    }

    fn say(&mut self, frame: Value) -> Vec<Value> {
        self.receive(FrameKind::Text, frame.to_string());
        self.answers()
    }

    fn subscribe(&mut self, data: Value) -> Vec<Value> {
        self.say(json!({ "event": "pusher:subscribe", "data": data }))
    }

    fn subscribe_signed(&mut self, channel: &str, channel_data: Option<&str>) -> Vec<Value> {
        let tail = channel_data.map(|data| format!(":{data}")).unwrap_or_default();
        let auth = auth(&format!("12.34:{channel}{tail}"));
        self.subscribe(json!({ "channel": channel, "auth": auth, "channel_data": channel_data }))
    }

    fn sign_in(&mut self, user: Value) -> Vec<Value> {
        let auth = auth(&format!("12.34::user::{user}"));
        let data = json!({ "auth": auth, "user_data": user.to_string() });
        self.say(json!({ "event": "pusher:signin", "data": data }))
    }

    fn whisper(&mut self, channel: &str, data: Value) -> Vec<Value> {
        self.say(
            json!({ "event": "client-x", "channel": channel, "data": data, "user_id": "boss" }),
        )
    }
}

#[test]
fn the_server_speaks_first_and_answers_pings() {
    let mut client = Rig::open(Pusher::new(Arc::new(App::new(Settings::example()))));
    let greeting = &client.answers()[0];
    assert_eq!(greeting["event"], "pusher:connection_established");
    assert_eq!(inner(greeting), json!({ "socket_id": "12.34", "activity_timeout": 120 }));
    let pong = json!({ "event": "pusher:pong", "data": "{}" });
    assert_eq!(client.say(json!({ "event": "pusher:ping" })), [pong]);
}

#[test]
fn one_unsubscribe_ends_a_repeated_subscription() {
    let mut client = connect();
    let succeeded = [json!({ "event": SUCCEEDED, "channel": "a.b", "data": "{}" })];
    assert_eq!(client.subscribe(json!({ "channel": "a.b", "auth": "" })), succeeded);
    assert_eq!(client.subscribe(json!(r#"{"channel":"a.b"}"#)), succeeded);
    let answers =
        client.say(json!({ "event": "pusher:unsubscribe", "data": { "channel": "a.b" } }));
    assert!(answers.is_empty() && client.hub.subscriptions.is_empty());
}

#[test]
fn bad_frames_get_an_error_and_the_connection_stays() {
    let mut client = connect();
    for (kind, frame, cause) in [
        (FrameKind::Text, "{", "bad frame"),
        (FrameKind::Text, r#"{"data":1}"#, "missing field `event`"),
        (FrameKind::Text, r#"{"event":"hello"}"#, "unknown event"),
        (FrameKind::Text, r#"{"event":"pusher:subscribe"}"#, "needs data"),
        (FrameKind::Text, r#"{"event":"pusher:subscribe","data":{"channel":1}}"#, "bad data"),
        (FrameKind::Text, r#"{"event":"client-x"}"#, "needs a channel"),
        (FrameKind::Binary, "{}", "binary"),
    ] {
        client.receive(kind, frame);
        assert_error(&client.answers(), None, cause);
    }
    assert_eq!(client.closed, None);
}

#[test]
fn signatures_match_known_values() {
    for (text, signature) in [
        ("12.34:private-a", "8fda7a8197e87504b9090cfa54cc7a4541e8f623a5a0051c058fcb472d628e0e"),
        (
            r#"12.34::user::{"id":"u1"}"#,
            "4340299aca8c554682e22e5cdb67f110846fd973062763cfc5ce3622ec2a0f49",
        ),
    ] {
        assert_eq!(auth(text), format!("app-key:{signature}"));
    }
}

#[test]
fn a_signature_opens_only_its_own_channel_for_its_own_socket() {
    let mut client = connect();
    for (auth, cause) in [
        (String::new(), "KEY:SIGNATURE"),
        ("app-key:".into(), "invalid signature"),
        (auth("12.35:private-a"), "invalid signature"),
        (auth("12.34:private-b"), "invalid signature"),
        (auth("12.34:private-a").replace("app-key", "other"), "another app's key"),
    ] {
        let answers = client.subscribe(json!({ "channel": "private-a", "auth": auth }));
        assert_error(&answers, None, cause);
        assert_eq!(answers[1]["event"], "pusher:subscription_error");
        assert_eq!(answers[1]["data"]["status"], 401);
    }
    assert!(client.hub.subscriptions.is_empty());
    assert_eq!(client.subscribe_signed("private-a", None)[0]["event"], SUCCEEDED);
    assert_eq!(client.subscribe_signed("private-b", Some("{}"))[0]["event"], SUCCEEDED);
    assert_error(&client.subscribe_signed("forbidden", None), None, "not allowed");
}

#[test]
fn the_roster_has_string_ids_and_untouched_info() {
    let mut client = connect();
    client.hub.presence.others.push(member("a\"b"));
    let answers =
        client.subscribe_signed("presence-a", Some(r#"{"user_id": 7, "user_info":{"n": 1.10}}"#));
    assert_eq!(
        answers[0]["data"],
        r#"{"presence":{"ids":["a\"b","7"],"hash":{"a\"b":null,"7":{"n": 1.10}},"count":2}}"#
    );
}

#[test]
fn a_member_must_be_named_and_within_limits() {
    let mut client = connect();
    assert_error(&client.subscribe_signed("presence-a", None), None, "needs channel_data");
    for (data, cause) in [
        (json!({}), "missing field `user_id`"),
        (json!({ "user_id": null }), "a string or a number"),
        (json!({ "user_id": "" }), "is empty"),
        (json!({ "user_id": "u".repeat(129) }), "longer than 128"),
        (json!({ "user_id": "u", "user_info": "i".repeat(1023) }), "larger than 1024"),
    ] {
        assert_error(&client.subscribe_signed("presence-a", Some(&data.to_string())), None, cause);
    }
}

#[test]
fn a_sign_in_names_the_member_unless_channel_data_does() {
    let mut client = connect();
    client.sign_in(json!({ "id": "u1", "user_info": 1 }));
    let hash = |answers: Vec<Value>| inner(&answers[0])["presence"]["hash"].clone();
    assert_eq!(hash(client.subscribe_signed("presence-a", None)), json!({ "u1": 1 }));
    let named = client.subscribe_signed("presence-b", Some(r#"{"user_id":"u2"}"#));
    assert_eq!(hash(named), json!({ "u2": null }));
}

#[test]
fn a_users_channel_is_for_that_user_only() {
    let mut client = connect();
    let own = json!({ "channel": "#server-to-user-u1" });
    assert_error(&client.subscribe(own.clone()), None, "without signing in");
    let success = &client.sign_in(json!({ "id": "u1" }))[0];
    assert_eq!(inner(success), json!({ "user_data": r#"{"id":"u1"}"# }));
    assert_eq!(client.subscribe(own)[0]["event"], SUCCEEDED);
    assert_error(&client.subscribe_signed("#server-to-user-u2", None), None, "without signing in");
    assert_error(&client.sign_in(json!({ "id": "u2" })), Some(4009), "another user");
    assert_error(&connect().sign_in(json!({})), Some(4009), "missing field `id`");
}

#[test]
fn a_long_watchlist_is_cut_and_still_works() {
    let mut settings = Settings::example();
    settings.limits.watchlist_length = 2;
    let mut client = connect_to(settings);
    client.hub.presence.others.push(member("7"));
    let answers = client.sign_in(json!({ "id": "u1", "watchlist": ["a", "a", 7, "b"] }));
    assert_eq!(answers[0]["event"], "pusher:signin_success");
    assert_error(&answers[1..], Some(4302), "first 2");
    let events = json!([
        { "name": "online", "user_ids": ["7"] },
        { "name": "offline", "user_ids": ["a"] },
    ]);
    assert_eq!(inner(&answers[2])["events"], events);

    let came = PresenceEvent::Watched(UserStatus { user: "a".into(), online: true });
    client.step(|pusher, hub| pusher.handle_event(Event::Presence(came), hub));
    let events = json!([{ "name": "online", "user_ids": ["a"] }]);
    assert_eq!(inner(&client.answers()[0])["events"], events);
}

#[test]
fn an_empty_cache_is_a_miss_once() {
    let mut client = connect();
    client.hub.retained.push(Message::new(Channel::parse("cache-full").unwrap(), "x"));
    assert_eq!(client.subscribe(json!({ "channel": "cache-full" })).len(), 1);
    let miss = json!({ "event": "pusher:cache_miss", "channel": "cache-a", "data": "{}" });
    assert_eq!(client.subscribe(json!({ "channel": "cache-a" }))[1], miss);
    assert_eq!(client.subscribe(json!({ "channel": "cache-a" })).len(), 1);
    assert_eq!(client.hub.presence.reported.len(), 1);
}

#[test]
fn a_client_event_keeps_its_value_and_names_the_real_sender() {
    let mut client = connect();
    client.subscribe_signed("presence-cache-a", Some(r#"{"user_id":"u1"}"#));
    for data in [json!({ "a": [1] }), json!(r#"{"a":1}"#), json!(7), json!(null)] {
        assert!(client.whisper("presence-cache-a", data.clone()).is_empty());
        let message = client.hub.published.pop().unwrap();
        assert_eq!((message.extras().except, message.retain), (message.origin, false));
        client.deliver(&message);
        let expected = json!({
            "event": "client-x", "channel": "presence-cache-a", "data": data, "user_id": "u1",
        });
        assert_eq!(client.answers(), [expected]);
    }
}

#[test]
fn client_events_need_the_setting_and_a_private_subscription() {
    let mut client = connect();
    client.subscribe(json!({ "channel": "public" }));
    client.subscribe_signed("private-a", None);
    assert_error(&client.whisper("public", json!(1)), None, "not a private or presence");
    assert_error(&client.whisper("private-b", json!(1)), None, "without subscribing");
    assert_error(&client.whisper("private-a", json!("x".repeat(10_241))), None, "larger than");
    assert!(client.hub.published.is_empty());

    let mut client = connect_to(Settings { client_events: false, ..Settings::example() });
    client.subscribe_signed("private-a", None);
    assert_error(&client.whisper("private-a", json!(1)), None, "client_events");
}

#[test]
fn client_events_over_the_rate_are_dropped_with_an_error() {
    let mut client = connect();
    client.subscribe_signed("private-a", None);
    for _second in 0..2 {
        (0..10).for_each(|count| assert!(client.whisper("private-a", json!(count)).is_empty()));
        assert_error(&client.whisper("private-a", json!(10)), Some(4301), "10 a second");
        client.hub.now += Duration::from_secs(1);
    }
    assert_eq!((client.hub.published.len(), client.hub.presence.reported.len()), (20, 20));
}

#[test]
fn an_app_stays_inside_its_prefix_and_out_of_the_others() {
    let mut shop = connect_to(Settings { prefix: "shop.".into(), ..Settings::example() });
    assert_eq!(shop.subscribe_signed("private-a", None)[0]["channel"], "private-a");
    assert_eq!(shop.hub.subscription_keys(), ["shop.private-a".into()]);

    let mut first =
        connect_to(Settings { foreign_prefixes: vec!["shop.".into()], ..Settings::example() });
    assert_error(&first.subscribe(json!({ "channel": "shop.private-a" })), None, "another app");
    assert_eq!(first.subscribe(json!({ "channel": "shopping" }))[0]["event"], SUCCEEDED);
}

#[test]
fn close_codes_tell_the_client_whether_to_come_back() {
    for (reason, code) in [
        (CloseReason::Terminated, 4009),
        (CloseReason::SlowConsumer { limit: 1 }, 4100),
        (CloseReason::ShuttingDown, 4200),
        (CloseReason::Silent, 4201),
    ] {
        let mut client = connect();
        client.close(reason.clone());
        assert_error(&client.answers(), Some(code), &reason.to_string());
        assert_eq!(client.closed, Some((reason, code)));
    }
}
