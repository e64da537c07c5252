use std::sync::Arc;

use rand::{RngExt, SeedableRng, rngs::StdRng};
use wirehub_protocols::{
    Channel, ConnectionId, Encoded, Encoder, Form, FrameKind, Framing, Message, Pattern, Position,
    Refusal, State,
};

use crate::{
    broker::{Broker, Interest, Item, Outbox, Resumption, Voice},
    store::{Space, record::Fields, test_disk::TestDisk},
};

const BOTH_KINDS: [&str; 2] = ["durable = false", "durable = true"];

/// A payload a line.
#[derive(Debug, PartialEq, Eq, Hash)]
struct Lines;

impl Encoder for Lines {
    fn encode(&self, message: &Message, out: &mut Vec<u8>) -> Encoded {
        match message.extras().gap {
            Some(gap) => out.extend_from_slice(gap.as_str().as_bytes()),
            None => out.extend_from_slice(&message.payload),
        }
        out.push(b'\n');
        Encoded::Frame(FrameKind::Text)
    }
}

fn open(disk: &TestDisk, config: &str) -> Arc<Broker> {
    Broker::open(&toml::from_str(config).unwrap(), disk.store(), Box::new(|_| 0)).unwrap()
}

fn rule(keys: &str) -> String {
    format!("[[channels]]\nmatch = '#'\n{keys}\n")
}

fn channel(name: &str) -> Channel {
    Channel::parse(name).unwrap()
}

fn message(name: &str, payload: impl ToString) -> Message {
    Message::new(channel(name), payload.to_string())
}

async fn publish(broker: &Broker, name: &str, payloads: impl IntoIterator<Item = impl ToString>) {
    let mut batch = payloads.into_iter().map(|payload| message(name, payload)).collect();
    broker.publish(&mut batch).accepted().await.unwrap();
}

fn position(broker: &Broker, name: &str, offset: u64) -> Position {
    Position {
        offset,
        ..broker.history.backlog(&channel(name), None).unwrap().unwrap().end().unwrap()
    }
}

fn resume(broker: &Broker, name: &str, since: Position) -> Arc<Outbox> {
    let outbox = Outbox::new(ConnectionId(rand::random()), usize::MAX);
    let voice = Voice { form: Form::new(Lines), framing: Framing::Bare, alias: None };
    let interest = Interest { pattern: Pattern::Exact(channel(name)), voice, clearance: 0 };
    let resumption = Resumption { key: "key", since, wants_retained: true, queued_from: None };
    broker.resume(&outbox, &[], &[interest], resumption).unwrap();
    outbox
}

fn heard(outbox: &Outbox) -> Vec<String> {
    let mut text = Vec::new();
    while let Some(Item::Replay(replay)) = outbox.pull(|frames| {
        text.extend_from_slice(&frames);
        true
    }) {
        replay.messages.for_each(|message| _ = Lines.encode(&message, &mut text));
    }
    String::from_utf8(text).unwrap().lines().map(Into::into).collect()
}

fn missed(broker: &Broker, name: &str, since: Position) -> String {
    heard(&resume(broker, name, since)).join(" ")
}

fn kept(broker: &Broker, name: &str) -> usize {
    broker.history.backlog(&channel(name), None).unwrap().unwrap().count()
}

/// How many records of `space` outlive a restart.
fn stored(broker: &Broker, disk: &TestDisk, space: Space) -> usize {
    broker.store.close();
    disk.after_power_cut().store().scan(Fields::key(space).as_bytes(), &[]).unwrap().count()
}

#[tokio::test]
async fn a_position_gives_what_was_missed_or_word_of_the_gap() {
    for kind in BOTH_KINDS {
        let broker = open(&TestDisk::default(), &rule(&format!("history = 3\n{kind}")));
        publish(&broker, "a", 1..=5).await;
        let at = |offset| position(&broker, "a", offset);
        assert_eq!(missed(&broker, "a", at(5)), "");
        assert_eq!(missed(&broker, "a", at(2)), "3 4 5");
        assert_eq!(missed(&broker, "a", at(1)), "trimmed 3 4 5");
        assert_eq!(missed(&broker, "a", at(6)), "unknown 3 4 5");
        assert_eq!(missed(&broker, "a", at(u64::MAX)), "unknown 3 4 5");
        assert_eq!(missed(&broker, "a", Position { epoch: 0, offset: 4 }), "unknown 3 4 5");
        assert_eq!(missed(&broker, "b", at(4)), "unknown");
        assert!(at(0).epoch < 1 << 53);
    }
}

#[test]
fn the_join_has_no_gap_and_no_duplicate_while_others_publish() {
    const MESSAGES: u64 = 4000;
    for kind in BOTH_KINDS {
        let broker = open(&TestDisk::default(), &rule(&format!("history = {MESSAGES}\n{kind}")));
        let publish = |number| drop(broker.publish(&mut vec![message("a", number)]));
        let mut random = StdRng::seed_from_u64(5);
        let mut subscribers = Vec::new();
        publish(1);
        let first = position(&broker, "a", 0);
        std::thread::scope(|scope| {
            let publisher = scope.spawn(|| (2..=MESSAGES).for_each(publish));
            while subscribers.is_empty() || !publisher.is_finished() && subscribers.len() < 40 {
                let latest = broker.history.backlog(&channel("a"), None).unwrap().unwrap().end();
                let offset = random.random_range(0..=latest.unwrap().offset);
                subscribers.push((offset, resume(&broker, "a", Position { offset, ..first })));
                std::thread::sleep(std::time::Duration::from_micros(500));
            }
        });
        // Behind everything that waits for the disk.
        let (sender, released) = std::sync::mpsc::channel();
        broker.store.writes().then(move |_| sender.send(()).unwrap());
        released.recv().unwrap();
        for (offset, outbox) in subscribers {
            let expected: Vec<_> =
                (offset + 1..=MESSAGES).map(|number| number.to_string()).collect();
            assert!(heard(&outbox) == expected, "{kind}, from {offset}");
        }
    }
}

#[tokio::test]
async fn a_backlog_is_read_lazily_and_tells_of_what_is_trimmed_meanwhile() {
    for kind in BOTH_KINDS {
        let broker = open(&TestDisk::default(), &rule(&format!("history = 4\n{kind}")));
        publish(&broker, "a", 1..=4).await;
        let outbox = resume(&broker, "a", position(&broker, "a", 0));
        publish(&broker, "a", 5..=6).await;
        assert_eq!(heard(&outbox).join(" "), "trimmed 3 4 5 6");
    }
}

#[tokio::test]
async fn bytes_and_age_limit_a_channel_and_its_offsets_go_on() {
    let (disk, config) =
        (TestDisk::default(), rule("durable = true\nhistory_bytes = 2500\nhistory_seconds = 60"));
    let broker = open(&disk, &config);
    publish(&broker, "a", ["x"; 5].map(|text| text.repeat(1000))).await;
    assert_eq!(kept(&broker, "a"), 2);
    publish(&broker, "a", ["x".repeat(5000)]).await;
    assert_eq!(kept(&broker, "a"), 1);

    let (last, a) = (position(&broker, "a", 6), channel("a"));
    let age = |seconds| {
        let mut shards = broker.history.shards.lock([&a]);
        shards
            .of_mut(&a)
            .get_mut(&a)
            .unwrap()
            .trim(super::now() + seconds, &mut broker.store.writes());
    };
    age(1);
    assert_eq!(kept(&broker, "a"), 1);
    age(61);
    assert_eq!(stored(&broker, &disk, Space::History), 1, "only the head");

    let broker = open(&disk.after_power_cut(), &config);
    publish(&broker, "a", [7]).await;
    assert_eq!(missed(&broker, "a", last), "7");
    assert_eq!(missed(&broker, "a", Position { offset: 5, ..last }), "trimmed 7");
}

#[tokio::test]
async fn memory_is_taken_back_from_the_largest_and_the_quietest() {
    let limits = "limits = { history_bytes = 50_000, history_channels = 8 }\n";
    let broker = open(&TestDisk::default(), &format!("{limits}{}", rule("history = 1000")));
    publish(&broker, "small", 1..=3).await;
    publish(&broker, "large", ["x"; 100].map(|text| text.repeat(1000))).await;
    assert_eq!(kept(&broker, "small"), 3);
    assert!((20..50).contains(&kept(&broker, "large")));

    let quiet = position(&broker, "small", 3);
    for number in 0..7 {
        publish(&broker, &format!("new.{number}"), [number]).await;
    }
    assert_eq!(missed(&broker, "small", quiet), "unknown");
    assert!((0..7).all(|number| kept(&broker, &format!("new.{number}")) == 1));
}

#[tokio::test]
async fn a_durable_channel_too_many_is_refused() {
    let config = format!("limits.history_channels = 1\n{}", rule("durable = true"));
    let broker = open(&TestDisk::default(), &config);
    publish(&broker, "a", [1]).await;
    assert_eq!(broker.admit(&message("a", 2)), Ok(()));
    assert!(matches!(broker.admit(&message("b", 1)), Err(Refusal::OverLimit(_))));
}

#[tokio::test]
async fn the_channels_of_a_rule_share_its_room_on_the_disk() {
    let limited = "[[channels]]\nmatch = 'a.*'\ndurable = true\nhistory = 1\ndisk_bytes = 2500\n";
    let (disk, config) = (TestDisk::default(), format!("{limited}{}", rule("durable = true")));
    let broker = open(&disk, &config);
    for name in ["a.1", "a.1", "a.1", "a.2", "a.3"] {
        assert_eq!(broker.admit(&message(name, 0)), Ok(()));
        publish(&broker, name, ["x".repeat(1000)]).await;
    }
    for broker in [open(&disk.after_power_cut(), &config), broker] {
        assert!(matches!(broker.admit(&message("a.4", 0)), Err(Refusal::OverLimit(_))));
        assert_eq!(broker.admit(&message("b", 0)), Ok(()));
    }
}

#[tokio::test]
async fn history_outlives_a_run_without_its_rule_but_is_not_called_complete() {
    let (disk, config) = (TestDisk::default(), rule("durable = true"));
    let broker = open(&disk, &config);
    publish(&broker, "a", 1..=2).await;
    let last = position(&broker, "a", 2);

    let disk = disk.after_power_cut();
    let broker = open(&disk, "");
    assert_eq!(missed(&broker, "a", last), "no-history");
    broker.store.close();
    assert_eq!(missed(&open(&disk.after_power_cut(), &config), "a", last), "unknown 1 2");
}

#[tokio::test]
async fn a_retained_value_is_sent_with_a_backlog_only_if_that_lacks_it() {
    for kind in BOTH_KINDS {
        let broker = open(&TestDisk::default(), &rule(&format!("history = 2\n{kind}")));
        let mut value = message("a", "value");
        value.retain = true;
        broker.publish(&mut vec![value]).accepted().await.unwrap();
        let at = |offset| position(&broker, "a", offset);
        assert_eq!(missed(&broker, "a", at(0)), "value");
        publish(&broker, "a", 2..=3).await;
        assert_eq!(missed(&broker, "a", at(1)), "2 3");
        assert_eq!(missed(&broker, "a", at(0)), "trimmed value 2 3");
    }
}

#[tokio::test]
async fn state_is_never_stored_and_old_values_leave_the_disk() {
    let (disk, config) = (TestDisk::default(), "limits.retained_seconds = 60");
    let broker = open(&disk, config);
    let mut batch =
        ["state", "value", "value", "list", "list"].map(|name| message(name, name)).to_vec();
    batch[..3].iter_mut().for_each(|message| message.retain = true);
    batch[0].extras_mut().state = Some(State::Itself);
    batch[3..].iter_mut().for_each(|message| message.extras_mut().keep_all = true);
    broker.publish(&mut batch).accepted().await.unwrap();
    assert_eq!(stored(&broker, &disk, Space::Retained), 3);

    let disk = disk.after_power_cut();
    let broker = open(&disk, config);
    let greeting = |name| missed(&broker, name, Position { epoch: 0, offset: 0 });
    assert_eq!(
        ["state", "value", "list"].map(greeting),
        ["no-history", "no-history value", "no-history list list"]
    );
    broker.retained.remove_expired(crate::clock::unix_millis() + 60_000);
    assert_eq!(["value", "list"].map(greeting), ["no-history"; 2]);
    assert_eq!(stored(&broker, &disk, Space::Retained), 0);
}

#[tokio::test]
async fn a_feed_goes_on_without_positions_when_the_disk_has_failed() {
    let disk = TestDisk::default();
    let broker = open(&disk, &rule("durable = true"));
    publish(&broker, "a", [1]).await;
    let outbox = resume(&broker, "a", position(&broker, "a", 1));
    disk.fail();
    let mut batch = vec![message("a", "refused"), message("a", "price")];
    batch[0].qos = wirehub_protocols::Qos::AtLeastOnce;
    assert!(broker.publish(&mut batch).accepted().await.is_err());
    assert_eq!(heard(&outbox), ["price"]);
}
