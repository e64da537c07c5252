use serde_json::Value;

use super::*;
use crate::{
    presence::{
        Departure::{Disconnected, Unsubscribed},
        Member,
    },
    pusher::Settings,
};

struct Receiver {
    queue: Queue,
    now: Instant,
}

impl Receiver {
    fn new(max_bytes: usize) -> Self {
        let app = App::new(Settings { prefix: "shop.".into(), ..Settings::example() });
        Self { queue: Queue::new(Arc::new(app), max_bytes), now: Instant::now() }
    }

    fn push(&mut self, changes: impl IntoIterator<Item = Change>) {
        for change in changes {
            let channel = Channel::parse("shop.a").unwrap();
            self.queue.push(&Activity { channel, change }, self.now);
        }
    }

    /// One field of each event in the next batch.
    fn next(&mut self, field: &str) -> Vec<Value> {
        let Some(batch) = self.queue.next_batch(self.now, 0) else { return Vec::new() };
        let body: Value = serde_json::from_str(&batch.body).unwrap();
        body["events"].as_array().unwrap().iter().map(|event| event[field].clone()).collect()
    }
}

fn arrival() -> [Change; 2] {
    [Change::Occupied, Change::MemberAdded(Member { id: "u1".into(), info: None })]
}

fn departure(how: Departure) -> [Change; 2] {
    [Change::MemberRemoved("u1".into(), how), Change::Vacated(how)]
}

#[test]
fn a_batch_is_signed_and_uses_the_apps_own_names() {
    let mut receiver = Receiver::new(1 << 20);
    receiver.push([Change::Occupied]);
    let batch = receiver.queue.next_batch(receiver.now, 17).unwrap();
    let events = json!([{ "name": "channel_occupied", "channel": "a" }]);
    let body: Value = serde_json::from_str(&batch.body).unwrap();
    assert_eq!(body, json!({ "time_ms": 17, "events": events }));
    assert!(receiver.queue.app.secret.has_signed(&[&batch.body], &batch.signature));
}

#[test]
fn a_client_that_is_back_in_time_never_left() {
    let mut receiver = Receiver::new(1 << 20);
    receiver.push(departure(Disconnected));
    receiver.now += GRACE / 2;
    receiver.push(arrival());
    receiver.now += GRACE;
    assert!(receiver.next("name").is_empty());
    assert_eq!((receiver.queue.bytes, receiver.queue.wake_at()), (0, None));
}

#[test]
fn a_client_that_is_back_too_late_left_and_came() {
    let mut receiver = Receiver::new(1 << 20);
    receiver.push(departure(Disconnected));
    assert!(receiver.next("name").is_empty());
    receiver.now = receiver.queue.wake_at().unwrap();
    receiver.push(arrival());
    let names = ["member_removed", "channel_vacated", "channel_occupied", "member_added"];
    assert_eq!(receiver.next("name"), names);
}

#[test]
fn unsubscribing_is_told_at_once_and_vacated_comes_last() {
    let mut receiver = Receiver::new(1 << 20);
    receiver.push([Change::MemberRemoved("u2".into(), Disconnected)]);
    receiver.push(departure(Unsubscribed));
    assert_eq!(receiver.next("name"), ["member_removed", "member_removed", "channel_vacated"]);
}

#[test]
fn misses_that_come_together_are_one() {
    let mut receiver = Receiver::new(1 << 20);
    for _ in 0..2 {
        receiver.push([Change::CacheMiss, Change::CacheMiss]);
        assert_eq!(receiver.next("name"), ["cache_miss"]);
        receiver.now += GRACE;
    }
}

#[test]
fn a_full_queue_drops_its_oldest_and_counts_them() {
    let one = r#"{"channel":"a","name":"subscription_count","subscription_count":100}"#.len();
    let mut receiver = Receiver::new(150 * one);
    receiver.push((100..300).map(Change::Count));
    assert_eq!(receiver.queue.take_dropped(), 50);
    assert_eq!(receiver.next("subscription_count"), Vec::from_iter(150..250));
    assert_eq!(receiver.next("subscription_count"), Vec::from_iter(250..300));

    receiver.push((0..1000).map(|id| Change::MemberRemoved(id.to_string().into(), Disconnected)));
    assert!(receiver.queue.bytes <= 150 * one && receiver.queue.take_dropped() > 0);
}
