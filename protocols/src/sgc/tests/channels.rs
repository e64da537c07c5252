use super::*;
use crate::{Channel, Message, Position};

fn subscribe(rig: &mut Rig<Sgc>, channel: &str) -> Vec<String> {
    ask(rig, "subscribe", &format!(r#""channel":"{channel}", "message":"""#), "9f")
}

fn hear(rig: &mut Rig<Sgc>, channel: &str, payload: &'static [u8]) -> Vec<String> {
    rig.deliver(&Message::new(Channel::parse(channel).unwrap(), payload));
    rig.take_texts()
}

fn left(channel: &str) -> String {
    format!(r#"{{"jsonrpc":"2.0","result":{{"method":"sgc@unsubscribe","channel":"{channel}"}}}}"#)
}

#[test]
fn a_subscription_is_confirmed_heard_and_ended() {
    let mut rig = open();
    assert_eq!(
        subscribe(&mut rig, "news"),
        [r#"{"jsonrpc":"2.0","result":{"method":"sgc@subscribe","channel":"news"}}"#]
    );
    let event = r#"{"jsonrpc":"2.0","result":{"method":"sgc@event","channel":"news","message":"#;
    assert_eq!(hear(&mut rig, "news", b"hi"), [format!(r#"{event}"hi"}}}}"#)]);
    assert_eq!(hear(&mut rig, "news", b"[1.10]"), [format!("{event}[1.10]}}}}")]);
    assert_eq!(
        hear(&mut rig, "news", b"\xff"),
        [format!(r#"{event}"/w==","encoding":"base64"}}}}"#)]
    );
    assert_eq!(
        ask(&mut rig, "unsubscribe", r#""channel":"news", "message":"""#, "9f"),
        [left("news")]
    );
    assert_eq!(hear(&mut rig, "news", b"hi"), NOTHING);
    assert_eq!(gist(subscribe(&mut rig, "forbidden")), ["-32000 9f"]);
}

#[test]
fn a_subscription_may_resume_and_ignores_its_qos() {
    let mut rig = open();
    let params = r#""channel":"a", "since":"3-14", "qos":"qosLevel2""#;
    assert_eq!(gist(ask(&mut rig, "subscribe", params, "1")), ["sgc@subscribe"]);
    assert_eq!(rig.hub.resumed_from, [Position { epoch: 3, offset: 14 }]);
}

#[test]
fn masks_and_unsubscribe_all_confirm_each_channel_and_leave_broadcasts() {
    let mut rig = open();
    for channel in ["news1", "news.uk", "newsflash*", "sport"] {
        subscribe(&mut rig, channel);
    }
    assert_eq!(
        ask(&mut rig, "unsubscribe", r#""channel":"news*""#, ""),
        ["news.uk", "news1"].map(left)
    );
    assert_eq!(gist(hear(&mut rig, "newsflash.x", b"")), ["sgc@event"]);
    assert_eq!(
        say(&mut rig, r#"{"method":"sgc@unsubscribe_all"}"#),
        ["newsflash*", "sport"].map(left)
    );
    assert_eq!(gist(ask(&mut rig, "unsubscribe", r#""channel":"\u0000all""#, "")), ["-32602"]);
    assert_eq!(
        hear(&mut rig, "sgc@broadcast", b"hi"),
        [r#"{"jsonrpc":"2.0","result":{"method":"sgc@message","message":"hi"}}"#]
    );
}

#[test]
fn each_way_to_send_has_its_channel() {
    let mut rig = open();
    ask(&mut rig, "publish", r#""channel":"a", "message":"x\ny""#, "1");
    ask(&mut rig, "publish", r#""channel":"a", "message":[1.10]"#, "");
    ask(&mut rig, "broadcast", r#""channel":"a", "message":"to a""#, "");
    ask(&mut rig, "broadcast", r#""channel":"", "message":"to all""#, "");
    ask(&mut rig, "message", r#""message":"to the server""#, "2");
    rig.receive(FrameKind::Binary, b"\xff");
    assert_eq!(rig.take_texts(), NOTHING);
    assert_eq!(
        published(&mut rig),
        [
            r"a x\ny",
            "a [1.10]",
            "a to a",
            "sgc@broadcast to all",
            "sgc@message to the server",
            r"sgc@message \xff"
        ]
    );
}

#[test]
fn a_mask_publishes_to_active_channels_at_a_limited_rate() {
    let mut rig = open();
    for channel in ["news1", "news.uk", "sport"] {
        subscribe(&mut rig, channel);
    }
    let publish = |rig: &mut _, mask| {
        gist(ask(rig, "publish", &format!(r#""channel":"{mask}", "message":"x""#), "1"))
    };
    assert_eq!(publish(&mut rig, "news*"), NOTHING);
    assert_eq!(publish(&mut rig, "s*"), NOTHING);
    assert_eq!(published(&mut rig), ["news.uk x", "news1 x", "sport x"]);
    assert_eq!(publish(&mut rig, "news.*"), ["-32602 1"]);

    assert_eq!((0..19).flat_map(|_| publish(&mut rig, "n*")).collect::<Vec<_>>(), ["-32000 1"]);
    rig.hub.now += std::time::Duration::from_secs(1);
    assert_eq!(publish(&mut rig, "n*"), NOTHING);
}

#[test]
fn searching_the_subscriptions_for_a_mask_is_limited_in_rate() {
    let mut rig = open();
    let answers = (0..21).flat_map(|_| gist(ask(&mut rig, "unsubscribe", r#""channel":"n*""#, "")));
    assert_eq!(answers.skip(19).collect::<Vec<_>>(), ["sgc@unsubscribe", "-32000"]);
}
