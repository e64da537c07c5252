use parking_lot::Mutex;
use wirehub_protocols::presence::Change;

use super::{
    rooms::{COUNT_CROWDS_EVERY, MAX_PROMPTLY_COUNTED},
    *,
};
use crate::broker::Broker;

#[derive(Default)]
struct Log(Mutex<Vec<Change>>);

impl Observer for Log {
    fn observe(&self, activity: &Activity) {
        self.0.lock().push(activity.change.clone());
    }
}

impl Log {
    fn take_counts(&self) -> Vec<usize> {
        let count = |change| if let Change::Count(count) = change { Some(count) } else { None };
        self.0.lock().drain(..).filter_map(count).collect()
    }
}

fn realm() -> (Arc<dyn Realm>, Arc<Log>) {
    let broker = Broker::for_tests();
    let log = Arc::new(Log::default());
    let observer = Some(log.clone() as _);
    let rules = Rules { max_connections: None, max_members: 1, announce_counts: true, observer };
    (Local::start(&broker, rules), log)
}

fn seat(member: Option<&str>) -> Seat {
    let member = member.map(|id| Box::new(Member { id: id.into(), info: None }));
    Seat { channel: Channel::parse("a").unwrap(), member }
}

#[tokio::test(start_paused = true)]
async fn a_crowd_is_counted_once_a_period_however_it_churns() {
    let ((realm, log), seat) = (realm(), seat(None));
    for id in 0..15_000 {
        realm.join(ConnectionId(id), &seat, &mut || Ok(())).unwrap();
    }
    assert_eq!(log.take_counts(), Vec::from_iter(1..=MAX_PROMPTLY_COUNTED));
    tokio::time::sleep(COUNT_CROWDS_EVERY * 3).await;
    assert_eq!(log.take_counts(), [15_000]);

    (0..15_000).for_each(|_| realm.leave(&seat, Departure::Disconnected));
    tokio::time::sleep(COUNT_CROWDS_EVERY * 3).await;
    assert_eq!(log.take_counts(), Vec::from_iter((0..=MAX_PROMPTLY_COUNTED).rev()));
    assert_eq!(realm.channels(""), []);
}

#[tokio::test]
async fn a_refused_join_leaves_no_trace() {
    let (realm, log) = realm();
    let (id, refusal) = (ConnectionId(1), Refusal::Forbidden("subscribe".into()));
    assert!(realm.join(id, &seat(Some("u1")), &mut || Err(refusal.clone())).is_err());
    assert!(realm.channels("").is_empty() && log.0.lock().is_empty());

    realm.join(id, &seat(Some("u1")), &mut || Ok(())).unwrap();
    let full = realm.join(id, &seat(Some("u2")), &mut || panic!("subscribed to a full channel"));
    assert!(matches!(full, Err(Refusal::OverLimit(_))));
    assert_eq!(realm.occupancy(&seat(None).channel), Occupancy { connections: 1, members: 1 });
}

#[tokio::test]
async fn signing_in_again_replaces_the_watchlist_and_tells_nobody() {
    let (realm, _) = realm();
    let [alice, bob, carol] = [1, 2, 3].map(|id| Outbox::new(ConnectionId(id), 1 << 20));
    let news = |outbox: &Outbox| std::iter::from_fn(|| outbox.pull(|_| true)).count();
    realm.sign_in(&alice, &"alice".into(), vec!["carol".into()]);
    realm.sign_in(&bob, &"bob".into(), vec!["alice".into()]);
    realm.sign_in(&alice, &"alice".into(), vec!["bob".into()]);
    realm.sign_in(&carol, &"carol".into(), Vec::new());
    assert_eq!((news(&alice), news(&bob)), (0, 0));

    realm.sign_out(bob.id, "bob");
    realm.sign_out(alice.id, "alice");
    assert_eq!((news(&alice), news(&bob)), (1, 0));
    assert_eq!([&alice, &bob].map(Arc::strong_count), [1, 1]);
}
