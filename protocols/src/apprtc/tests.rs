use std::time::{Duration, Instant};

use super::*;
use crate::{Channel, ConnectionId, Refusal};

fn rooms() -> (Rooms, [Peer; 3], Instant) {
    let limits = Limits { rooms: 1.try_into().unwrap(), waiting_bytes: 8.try_into().unwrap() };
    let rooms = Rooms::new(Channel::parse("webrtc").unwrap(), limits);
    let peers = ["a", "b", "c"].map(|id| rooms.peer("room", id).unwrap());
    (rooms, peers, Instant::now())
}

#[test]
fn a_client_that_never_registers_is_forgotten_with_its_signals() {
    let (rooms, [a, b, _], now) = rooms();
    assert_eq!(rooms.relay(&a, "offer", now), Ok(false));
    assert_eq!(rooms.register(&b, ConnectionId(2), now + Duration::from_secs(10)), Ok(vec![]));
}

#[test]
fn a_lost_socket_keeps_its_place_for_ten_seconds() {
    let (rooms, [a, b, c], now) = rooms();
    for (peer, connection) in [(&a, 1), (&b, 2)] {
        rooms.join(peer, now).unwrap();
        rooms.register(peer, ConnectionId(connection), now).unwrap();
    }
    rooms.deregister(&b, ConnectionId(2), now);
    assert_eq!(rooms.relay(&a, "offer", now), Ok(false));
    let later = now + Duration::from_secs(9);
    assert_eq!(rooms.join(&c, later), Err(RoomError::Full));
    assert_eq!(rooms.register(&b, ConnectionId(3), later), Ok(vec!["offer".into()]));

    rooms.deregister(&b, ConnectionId(3), later);
    assert!(!rooms.join(&c, later + Duration::from_secs(10)).unwrap().is_initiator);
}

#[test]
fn one_who_has_left_makes_way_at_once() {
    let (rooms, [a, b, c], now) = rooms();
    rooms.register(&a, ConnectionId(1), now).unwrap();
    rooms.register(&b, ConnectionId(2), now).unwrap();
    rooms.deregister(&b, ConnectionId(2), now);
    assert_eq!(rooms.register(&c, ConnectionId(3), now), Err(RoomError::Full));
    rooms.join(&c, now).unwrap();
    assert_eq!(rooms.register(&c, ConnectionId(3), now), Ok(vec![]));
}

#[test]
fn rooms_and_waiting_signals_are_bounded_and_expire() {
    let (rooms, [a, ..], now) = rooms();
    let is_over = |error| matches!(error, RoomError::Refused(Refusal::OverLimit(_)));
    rooms.join(&a, now).unwrap();
    assert_eq!(rooms.post(&a, "12345678", now), Ok(false));
    assert!(is_over(rooms.post(&a, "9", now).unwrap_err()));

    let elsewhere = rooms.peer("another", "a").unwrap();
    assert!(is_over(rooms.join(&elsewhere, now).unwrap_err()));
    assert!(rooms.join(&elsewhere, now + Duration::from_hours(24)).is_ok());
}

#[test]
fn a_refused_join_does_not_keep_a_room_alive() {
    let (rooms, [a, b, c], now) = rooms();
    rooms.join(&a, now).unwrap();
    rooms.join(&b, now).unwrap();
    assert_eq!(rooms.join(&c, now + Duration::from_hours(23)), Err(RoomError::Full));
    assert!(rooms.join(&c, now + Duration::from_hours(24)).unwrap().is_initiator);
}
