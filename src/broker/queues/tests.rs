//! Seeded random histories, each held against a simple model.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::atomic::Ordering::Relaxed,
};

use rand::{
    RngExt, SeedableRng,
    rngs::StdRng,
    seq::{IndexedRandom, IteratorRandom},
};
use wirehub_protocols::{
    ConnectionId, Message, Qos,
    queues::{Outcome, SessionRequest},
};

use super::{backlog::Entry, *};
use crate::{broker::Outbox, config::Config, store::test_disk::TestDisk};

const LIMIT: usize = 60;

/// A broker on a disk that can lose power.
struct Bench {
    disk: TestDisk,
    broker: Arc<Broker>,
}

/// A consumer, and the sequence of each message that it has leased.
struct Worker {
    member: Member,
    prefetch: usize,
    leased: BTreeMap<u32, u64>,
}

impl Bench {
    fn on(disk: TestDisk) -> Self {
        let queues = format!("queues = {{ messages = {LIMIT}, lossless = ['jobs'] }}");
        let channels = "channels = [{ match = 'durable.#', durable = true }]";
        let config: Config = toml::from_str(&format!("{queues}\n{channels}")).unwrap();
        let guard = |channel: &Channel| usize::from(channel.as_str().starts_with("secret"));
        Self { broker: Broker::open(&config, disk.store(), Box::new(guard)).unwrap(), disk }
    }

    async fn sync(&self) {
        let mut writes = self.broker.store.writes();
        writes.delete(Vec::new());
        let synced = self.broker.store.synced(writes.ticket());
        drop(writes);
        synced.await.unwrap();
    }

    async fn restart(&mut self) {
        self.sync().await;
        *self = Self::on(self.disk.after_power_cut());
    }

    fn publish(&self, channel: &str, number: u32, qos: Qos, padding: usize) -> Result<(), Refusal> {
        let payload = [&number.to_be_bytes()[..], &vec![0; padding]].concat();
        let mut message = Message::new(Channel::parse(channel).unwrap(), payload);
        (message.qos, message.origin) = (qos, Some(ConnectionId(0)));
        self.broker.admit(&message)?;
        self.broker.publish(&mut vec![message]);
        Ok(())
    }

    fn declare(&self) -> Arc<Queue> {
        let binding = Binding::new([Pattern::parse("jobs").unwrap()].into(), None);
        self.broker.queues.declare(&jobs(), binding, &mut self.broker.store.writes()).unwrap()
    }

    fn hire(&self, prefetch: usize) -> Worker {
        let binding = Binding::new([Pattern::parse("jobs").unwrap()].into(), None);
        let (doorbell, writes) = (Doorbell::new(outbox()), &mut self.broker.store.writes());
        let member = self.broker.queues.join(&jobs(), Some(binding), &doorbell, prefetch, writes);
        Worker { member: member.unwrap(), prefetch, leased: BTreeMap::new() }
    }

    /// All that `members` are dealt, by their places, once that is at least `count` messages.
    async fn take(&self, members: &[&Member], count: usize) -> Vec<(usize, Entry)> {
        let mut taken = Vec::new();
        for _ in 0..1000 {
            for (place, member) in members.iter().enumerate() {
                let entries = std::iter::from_fn(|| member.queue.take(member.id, 0).0);
                taken.extend(entries.map(|entry| (place, entry)));
            }
            if taken.len() >= count {
                return taken;
            }
            self.sync().await;
            tokio::task::yield_now().await;
        }
        panic!("only {} of {count} messages were dealt", taken.len());
    }

    async fn open_session(&self) -> Member {
        self.sync().await;
        let request = SessionRequest { client_id: "id", resumes: true, expiry_seconds: 600 };
        let session = self.broker.open_session(&session(), &request, &outbox());
        session.unwrap().unwrap().lasting.unwrap().0
    }
}

fn jobs() -> Name {
    Kind::Work.named(None, "jobs")
}

fn session() -> Name {
    Kind::Session.named(Some("ada"), "id")
}

fn outbox() -> Arc<Outbox> {
    Outbox::new(ConnectionId(rand::random()), 1 << 20)
}

fn number(entry: &Entry) -> u32 {
    u32::from_be_bytes(*entry.message.payload.first_chunk().unwrap())
}

/// The model is a sorted set: free credit always goes to its lowest numbers.
#[tokio::test]
async fn a_queue_deals_each_message_in_order_until_it_is_done() {
    for seed in 0..12 {
        let random = &mut StdRng::seed_from_u64(seed);
        // QoS 0 need not outlive a crash, so only runs without it have crashes.
        let has_qos_0 = seed % 2 == 0;
        let padding = if seed < 2 { 150_000 } else { 0 };
        let mut bench = Bench::on(TestDisk::default());
        let mut workers: Vec<Worker> = Vec::new();
        let (mut waiting, mut seen, mut published) = (BTreeSet::new(), BTreeSet::new(), 0);
        bench.declare();

        for _ in 0..if padding > 0 { 60 } else { 250 } {
            let place = (0..workers.len()).choose(random);
            match (random.random_range(0..20), place) {
                (0..4, _) => {
                    for _ in 0..random.random_range(1..30) {
                        let leased: usize = workers.iter().map(|it| it.leased.len()).sum();
                        let is_plain = has_qos_0 && random.random();
                        let qos = if is_plain { Qos::AtMostOnce } else { Qos::AtLeastOnce };
                        let outcome = bench.publish("jobs", published, qos, padding);
                        assert_eq!(outcome.is_ok(), waiting.len() + leased < LIMIT, "seed {seed}");
                        waiting.extend(outcome.ok().map(|()| published));
                        published += 1;
                    }
                }
                (4..7, _) if workers.len() < 4 => {
                    workers.push(bench.hire(random.random_range(1..9)))
                }
                (7, _) => bench
                    .broker
                    .queues
                    .leave(bench.hire(5).member, &mut bench.broker.store.writes()),
                (8..10, Some(place)) => {
                    let worker = workers.remove(place);
                    waiting.extend(worker.leased.keys());
                    bench.broker.queues.leave(worker.member, &mut bench.broker.store.writes());
                }
                (10, _) => {
                    for worker in workers.drain(..) {
                        waiting.extend(worker.leased.keys());
                        let (Member { id, queue }, writes) =
                            (&worker.member, &mut bench.broker.store.writes());
                        queue.settle(*id, [], writes);
                        if has_qos_0 {
                            bench.broker.queues.leave(worker.member, writes);
                        }
                    }
                    bench.restart().await;
                }
                (_, Some(place)) => {
                    let Worker { member, leased, .. } = &mut workers[place];
                    let mut outcomes = Vec::new();
                    leased.retain(|number, sequence| {
                        let choices = [
                            None,
                            Some(Outcome::Done),
                            Some(Outcome::Done),
                            Some(Outcome::Requeue),
                        ];
                        let outcome = *choices.choose(random).unwrap();
                        waiting.extend((outcome == Some(Outcome::Requeue)).then_some(*number));
                        outcomes.extend(outcome.map(|outcome| (*sequence, outcome)));
                        outcome.is_none()
                    });
                    member.queue.settle(member.id, outcomes, &mut bench.broker.store.writes());
                }
                _ => {}
            }

            let credit: usize = workers.iter().map(|it| it.prefetch - it.leased.len()).sum();
            let expected: BTreeSet<_> = (0..credit).map_while(|_| waiting.pop_first()).collect();
            let members: Vec<_> = workers.iter().map(|worker| &worker.member).collect();
            let taken = bench.take(&members, expected.len()).await;
            let mut numbers: Vec<_> = taken.iter().map(|(_, entry)| number(entry)).collect();
            numbers.sort();
            assert_eq!(numbers, Vec::from_iter(expected), "seed {seed}");
            for (place, entry) in taken {
                assert_eq!(entry.is_redelivery, !seen.insert(number(&entry)), "seed {seed}");
                workers[place].leased.insert(number(&entry), entry.sequence);
                assert!(workers[place].leased.len() <= workers[place].prefetch, "seed {seed}");
            }
        }
    }
}

/// The model tries every subscription on every message.
#[tokio::test]
async fn a_session_collects_one_copy_of_what_its_subscriptions_match() {
    const PATTERNS: [&str; 7] = ["#", "a", "a.*", "a.#", "*.b", "secret.#", "secret.b"];
    const CHANNELS: [&str; 5] = ["a", "a.b", "c.b", "secret.b", "d.d.d"];
    const LEVELS: [Qos; 3] = [Qos::AtMostOnce, Qos::AtLeastOnce, Qos::ExactlyOnce];
    for seed in 0..8 {
        let random = &mut StdRng::seed_from_u64(seed);
        let mut bench = Bench::on(TestDisk::default());
        let mut member = bench.open_session().await;
        let mut subscriptions = BTreeMap::new();
        for round in 0..12 {
            for _ in 0..3 {
                let tag = random.random_range(0..PATTERNS.len());
                let (pattern, qos) =
                    (Pattern::parse(PATTERNS[tag]).unwrap(), *LEVELS.choose(random).unwrap());
                subscriptions.remove(&(tag as u64));
                let binding = random.random::<bool>().then(|| {
                    subscriptions.insert(tag as u64, (pattern.clone(), qos));
                    Binding { qos, tag: tag as u64, ..Binding::new([pattern].into(), None) }
                });
                let (queues, writes) = (&bench.broker.queues, &mut bench.broker.store.writes());
                match binding {
                    Some(new) => queues.bind(&session(), PATTERNS[tag], new, writes).unwrap(),
                    None => queues.unbind(&session(), PATTERNS[tag], writes),
                }
            }
            bench.broker.close_session(member, None);
            if random.random() {
                bench.restart().await;
            }

            let mut expected = Vec::new();
            for number in round * 20..(round + 1) * 20 {
                let (name, qos) =
                    (*CHANNELS.choose(random).unwrap(), *LEVELS.choose(random).unwrap());
                bench.publish(name, number, qos, 0).unwrap();
                let matching = subscriptions.iter().filter(|(_, (pattern, _))| {
                    pattern.matches(&Channel::parse(name).unwrap())
                        && (!name.starts_with("secret") || pattern.spelled_length() > 0)
                });
                if matching.clone().any(|(_, (_, granted))| qos.min(*granted) > Qos::AtMostOnce) {
                    expected.push((number, matching.map(|(tag, _)| *tag).collect::<Vec<_>>()));
                }
            }

            member = bench.open_session().await;
            let taken = bench.take(&[&member], expected.len()).await;
            let found =
                taken.iter().map(|(_, it)| (number(it), it.tags.as_ref().unwrap().to_vec()));
            assert_eq!(found.collect::<Vec<_>>(), expected, "seed {seed}");
            let outcomes = taken.iter().map(|(_, entry)| (entry.sequence, Outcome::Done));
            member.queue.settle(member.id, outcomes, &mut bench.broker.store.writes());
        }
    }
}

#[tokio::test]
async fn a_session_that_subscribes_while_a_value_is_being_synced_gets_it_once() {
    for filters in [&["durable.a"][..], &["durable.*"], &["durable.a", "durable.a", "#"]] {
        let bench = Bench::on(TestDisk::default());
        let member = bench.open_session().await;
        let stall = bench.disk.stall();
        let mut value = Message::new(Channel::parse("durable.a").unwrap(), vec![0, 0, 0, 1]);
        (value.qos, value.retain) = (Qos::ExactlyOnce, true);
        bench.broker.publish(&mut vec![value]);
        for filter in filters {
            let binding = Binding::new([Pattern::parse(filter).unwrap()].into(), None);
            let writes = &mut bench.broker.store.writes();
            bench.broker.keep_subscription(&member.queue, filter, binding, false, writes).unwrap();
        }
        let early = member.queue.take(member.id, 0).0;
        drop(stall);
        assert!(early.is_none());

        bench.publish("durable.a", 2, Qos::ExactlyOnce, 0).unwrap();
        let taken = bench.take(&[&member], 2).await;
        assert_eq!(taken.iter().map(|(_, entry)| number(entry)).collect::<Vec<_>>(), [1, 2]);
    }
}

#[tokio::test]
async fn age_empties_a_queue_and_then_ends_it() {
    let mut bench = Bench::on(TestDisk::default());
    bench.declare();
    (0..LIMIT as u32)
        .for_each(|number| bench.publish("jobs", number, Qos::AtLeastOnce, 0).unwrap());
    bench.restart().await;
    let day = 24 * 60 * 60 * 1000;
    for (days, has_room) in [(29, false), (31, true)] {
        let now = clock::unix_millis() + days * day;
        bench.broker.queues.sweep(now);
        assert_eq!(bench.publish("jobs", 0, Qos::AtLeastOnce, 0).is_ok(), has_room);
        bench.broker.with_registry(|registry, writes| registry.run_next(now, writes));
        assert_eq!(bench.broker.queues.find(&jobs()).is_none(), has_room);
    }
    assert_eq!(bench.broker.queues.common.total_bytes.load(Relaxed), 0);
    bench.restart().await;
    assert!(records::load(&bench.broker.store).unwrap().is_empty());
}

#[test]
fn equal_rights_have_equal_reaches() {
    let broker = Broker::for_tests();
    let simplest = |texts: &[&str]| {
        let reaches = broker.simplest_reaches(texts.iter().flat_map(|it| it.parse()).collect());
        reaches.iter().map(Pattern::to_string).collect::<Vec<_>>()
    };
    assert_eq!(simplest(&["b.x", "b.*", "a", "b.*"]), ["a", "b.*"]);
    assert_eq!(simplest(&["secret.#", "a.#", "#"]), ["#", "secret.#"]);
}
