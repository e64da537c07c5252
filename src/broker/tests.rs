//! The fan-out, against simple models of it.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    task::Waker,
    time::Instant,
};

use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use wirehub_protocols::{
    Channel, CloseReason, ConnectionId, Encoded, Encoder, Form, FrameKind, Framing, Message,
    Pattern, Snapshot, State,
};

use super::{Broker, Interest, Item, Outbox, Shared, Voice};
use crate::{config::Config, store::Store};

impl Broker {
    /// In memory, with default limits. Channels that start with `secret` are guarded.
    pub fn for_tests() -> Arc<Self> {
        let guard_depth =
            Box::new(|channel: &Channel| usize::from(channel.as_str().starts_with("secret")));
        Self::open(&Config::default(), Store::open(None).unwrap(), guard_depth).unwrap()
    }
}

/// Writes `TAG CHANNEL PAYLOAD` on a line, and leaves payloads that end in 7 to the connection.
#[derive(Debug, PartialEq, Eq, Hash)]
struct Line(u8);

impl Encoder for Line {
    fn encode(&self, message: &Message, out: &mut Vec<u8>) -> Encoded {
        out.extend_from_slice(format!("{}\n", self.spell(message)).as_bytes());
        if message.payload.ends_with(b"7") {
            Encoded::Personal
        } else {
            Encoded::Frame(FrameKind::Text)
        }
    }
}

impl Line {
    fn spell(&self, message: &Message) -> String {
        format!("{} {} {}", self.0, message.channel, String::from_utf8_lossy(&message.payload))
    }
}

fn interest(pattern: &str, tag: u8) -> Interest {
    let voice = Voice { form: Form::new(Line(tag)), framing: Framing::Bare, alias: None };
    Interest { pattern: Pattern::parse(pattern).unwrap(), voice, clearance: 0 }
}

fn message(channel: &str, payload: impl ToString) -> Message {
    Message::new(Channel::parse(channel).unwrap(), payload.to_string())
}

fn outbox(id: u64) -> Arc<Outbox> {
    Outbox::new(ConnectionId(id), 16 << 20)
}

fn subscribe(broker: &Broker, outbox: &Arc<Outbox>, interest: &Interest) {
    broker.subscribe(outbox, &[], std::slice::from_ref(interest), Some("key"));
}

/// What a connection would be sent.
fn drain(broker: &Broker, outbox: &Outbox) -> Vec<String> {
    let spell = |form: &Form, message: &Message| form.encoder::<Line>().unwrap().spell(message);
    let mut lines = Vec::new();
    loop {
        let next = outbox.pull(|frames| {
            lines.extend(str::from_utf8(&frames).unwrap().lines().map(String::from));
            true
        });
        match next {
            Some(Item::Shared(Shared::Personal { deliveries, .. })) => {
                lines.extend(deliveries.iter().map(|(message, form)| spell(form, message)));
            }
            Some(Item::Replay(replay)) => {
                lines.extend(replay.messages.map(|kept| spell(&replay.voice.form, &kept)))
            }
            Some(Item::CatchUp(lag)) => broker.catch_up(outbox, &lag, Some("key")),
            _ => return lines,
        }
    }
}

#[test]
fn every_subscriber_gets_what_it_matches_once_a_form_and_in_order() {
    const PATTERNS: [&str; 9] = ["a", "b", "a.b", "a.c", "a.*", "*.b", "a.#", "#", "*"];
    const CHANNELS: [&str; 6] = ["a", "b", "a.b", "a.c", "c.b", "secret"];
    for seed in 0..30 {
        let (broker, random) = (Broker::for_tests(), &mut StdRng::seed_from_u64(seed));
        // A connection has one form here, since copies in different forms have no order between them.
        let mut clients: Vec<_> =
            (0..12).map(|id| (outbox(id), id as u8 % 3, Vec::<Interest>::new())).collect();
        for round in 0..40 {
            for _ in 0..4 {
                let (outbox, tag, interests) = &mut clients[random.random_range(0..12)];
                if interests.len() > random.random_range(0..3) {
                    broker.unsubscribe(outbox, &[interests.remove(0)]);
                } else {
                    interests.push(interest(PATTERNS.choose(random).unwrap(), *tag));
                    subscribe(&broker, outbox, interests.last().unwrap());
                }
            }
            let batch: Vec<_> = (0..random.random_range(1..30))
                .map(|n| {
                    let padding = "x".repeat(*[0, 0, 0, 3000].choose(random).unwrap());
                    let mut message =
                        message(CHANNELS.choose(random).unwrap(), format!("{padding}{n}"));
                    message.extras_mut().except =
                        random.random_ratio(1, 20).then_some(ConnectionId(3));
                    message
                })
                .collect();
            broker.publish(&mut batch.clone());

            for (outbox, tag, interests) in &clients {
                let expected = batch.iter().filter(|message| {
                    interests.iter().any(|interest| interest.pattern.matches(&message.channel))
                        && message.channel.as_str() != "secret"
                        && message.extras().except != Some(outbox.id)
                });
                let expected: Vec<_> = expected.map(|message| Line(*tag).spell(message)).collect();
                assert_eq!(drain(&broker, outbox), expected, "seed {seed}, round {round}");
            }
        }
    }
}

#[test]
fn different_forms_get_a_copy_each() {
    let (broker, outbox) = (Broker::for_tests(), outbox(1));
    subscribe(&broker, &outbox, &interest("a", 1));
    subscribe(&broker, &outbox, &interest("#", 2));
    broker.publish(&mut vec![message("a", 1), message("b", 2), message("a", 3)]);
    assert_eq!(drain(&broker, &outbox), ["1 a 1", "2 a 1", "2 b 2", "1 a 3", "2 a 3"]);
}

#[test]
fn subscribers_share_one_encoding() {
    let (broker, outboxes) = (Broker::for_tests(), [outbox(1), outbox(2)]);
    outboxes.iter().for_each(|outbox| subscribe(&broker, outbox, &interest("a", 1)));
    broker.publish(&mut vec![message("a", 1), message("b", 2), message("a", 3)]);
    let mut runs = Vec::new();
    for outbox in outboxes {
        outbox.pull(|frames| {
            runs.push(frames);
            true
        });
    }
    assert_eq!(runs, ["1 a 1\n1 a 3\n", "1 a 1\n1 a 3\n"]);
    assert_eq!(runs[0].as_ptr(), runs[1].as_ptr());
}

#[test]
fn a_full_outbox_closes_alone() {
    let (broker, small, large) = (Broker::for_tests(), Outbox::new(ConnectionId(1), 20), outbox(2));
    subscribe(&broker, &small, &interest("a", 1));
    subscribe(&broker, &large, &interest("a", 1));
    (0..5).for_each(|n| drop(broker.publish(&mut vec![message("a", n)])));
    assert_eq!(small.park(Waker::noop(), None), Err(CloseReason::SlowConsumer { limit: 20 }));
    assert_eq!(drain(&broker, &large).len(), 5);
}

#[test]
fn copies_that_would_overfill_an_outbox_are_never_made() {
    let (broker, greedy) = (Broker::for_tests(), Outbox::new(ConnectionId(1), 10_000));
    (0..20).for_each(|tag| subscribe(&broker, &greedy, &interest("a", tag)));
    broker.publish(&mut vec![message("a", "x")]);
    assert_eq!(drain(&broker, &greedy).len(), 20);
    broker.publish(&mut vec![message("a", "x".repeat(1000))]);
    assert!(greedy.is_closed() && drain(&broker, &greedy).is_empty());
}

#[test]
fn joining_and_leaving_are_exact_under_a_running_publisher() {
    let (broker, done) = (Broker::for_tests(), AtomicBool::new(false));
    let retained = |n: u64| {
        let mut message = message("a.b", n);
        message.retain = true;
        message
    };
    broker.publish(&mut vec![retained(0)]);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            (1..)
                .take_while(|_| !done.load(SeqCst))
                .for_each(|n| drop(broker.publish(&mut vec![retained(n)])))
        });
        let joins = scope.spawn(|| {
            for (id, pattern) in (0..600).zip(["a.b", "a.*"].iter().cycle()) {
                let (outbox, interest) = (outbox(id), interest(pattern, 1));
                subscribe(&broker, &outbox, &interest);
                std::thread::yield_now();
                broker.unsubscribe(&outbox, &[interest]);
                let heard: Vec<u64> =
                    drain(&broker, &outbox).iter().map(|line| line[6..].parse().unwrap()).collect();
                assert_eq!(heard, Vec::from_iter(heard[0]..heard[0] + heard.len() as u64));
                std::thread::yield_now();
                assert_eq!(drain(&broker, &outbox), [""; 0]);
            }
        });
        let outcome = joins.join();
        done.store(true, SeqCst);
        outcome.unwrap();
    });
}

#[derive(Debug)]
struct Total(u64);

impl Snapshot for Total {
    fn messages(self: Arc<Self>) -> Box<dyn Iterator<Item = Arc<Message>> + Send> {
        Box::new(std::iter::once(Arc::new(message("book", format!("={}", self.0)))))
    }

    fn bytes(&self) -> usize {
        10
    }
}

#[test]
fn a_blocked_subscriber_gets_a_fresh_snapshot_in_place_of_changes_and_all_else_whole() {
    let (broker, slow) = (Broker::for_tests(), outbox(1));
    let change = |total| {
        let mut change = message("book", "+1");
        change.extras_mut().state = Some(State::Snapshot(Arc::new(Total(total))));
        change
    };
    broker.publish(&mut vec![change(1)]);
    subscribe(&broker, &slow, &interest("#", 1));
    slow.park(Waker::noop(), Some(Instant::now())).unwrap();
    broker.publish(&mut vec![change(2), message("bulk", "x".repeat(2 << 20))]);
    broker.publish(&mut vec![change(3), message("trade", 1)]);
    broker.publish(&mut vec![change(4), message("trade", 2)]);

    // Subscribing again queues a snapshot that is older than the one it will catch up with.
    broker.subscribe(&slow, &[interest("#", 1)], &[interest("#", 1)], Some("key"));
    broker.publish(&mut vec![change(5)]);

    let mut heard = drain(&broker, &slow);

    broker.publish(&mut vec![change(6)]);
    heard.extend(drain(&broker, &slow));
    heard.retain(|line| !line.contains("bulk"));
    assert_eq!(
        heard,
        ["1 book =1", "1 book +1", "1 trade 1", "1 trade 2", "1 book =4", "1 book =5", "1 book +1"]
    );
}
