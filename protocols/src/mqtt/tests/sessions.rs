use super::*;
use crate::{
    CloseReason,
    Qos::{AtLeastOnce, AtMostOnce, ExactlyOnce},
    queues::{Outcome, QueueEvent},
};

/// A Session Expiry Interval of 100 seconds.
const LASTING: &[u8] = &[0x11, 0, 0, 0, 100];

/// Connects again to what `old` has left, and returns the packets that follow CONNACK.
fn resume(old: Client, properties: &[u8]) -> (Client, Vec<Vec<u8>>) {
    let mut client = Rig::open(Mqtt::default());
    client.hub.queues = old.hub.queues;
    client.hub.queues.has_session = true;
    let properties = [LASTING, properties].concat();
    client.receive(FrameKind::Binary, connect(5, 0, &properties, &[&text("id")]));
    let mut packets = client.take_frames();
    assert_eq!(packets.remove(0)[2..4], [1, 0], "Session Present and success");
    (client, packets)
}

fn numbered(id: u64, qos: Qos) -> Message {
    let mut message = message("a", qos);
    message.id = id;
    message
}

#[test]
fn a_lasting_session_hears_qos_1_and_2_only_from_its_queue() {
    let mut client = connected(5, LASTING);
    client.subscribe("a", 2, &[]);
    assert_eq!(client.hear(&message("a", AtLeastOnce)), [0; 0]);
    assert_eq!(client.hear(&message("a", AtMostOnce)), publish(0x30, "a", 0, &[], b"hi"));
    let mut retained = message("a", AtLeastOnce);
    retained.replayed = true;
    assert_eq!(client.hear(&retained), publish(0x33, "a", 1, &[], b"hi"));
    client.enqueue("a", numbered(5, ExactlyOnce));
    assert_eq!(client.take_frames(), [publish(0x34, "a", 2, &[], b"hi")]);
    assert_eq!(client.hub.queues.settled, [(5, Outcome::Done)]);
    assert_eq!(resume(client, &[]).1[0], publish(0x3B, "a", 1, &[], b"hi"));
}

#[test]
fn a_resumed_session_repeats_what_is_unfinished_within_its_new_limit() {
    let mut client = connected(5, LASTING);
    client.subscribe("a", 2, &[0x0B, 9]);
    for qos in [ExactlyOnce, AtLeastOnce, AtLeastOnce, ExactlyOnce] {
        client.enqueue("a", message("a", qos));
    }
    client.ask(&[ack(0x50, 1), ack(0x40, 2)].concat());

    let (mut client, packets) = resume(client, &[0x21, 0, 2]);
    assert_eq!(packets, [ack(0x62, 1), publish(0x3A, "a", 3, &[0x0B, 9], b"hi")]);
    client.enqueue("a", message("a", AtLeastOnce));
    assert_eq!(client.ask(&ack(0x70, 1)), publish(0x3C, "a", 4, &[0x0B, 9], b"hi"));
    client.ask(&[ack(0x40, 3), ack(0x50, 4), ack(0x70, 4)].concat());
    assert!(client.hub.queues.exchanges.is_empty());
    client.tell(QueueEvent::Ready);
    assert_eq!(client.take_frames(), [publish(0x32, "a", 5, &[0x0B, 9], b"hi")]);
    assert!(client.hub.subscriptions.contains_key("a"));
}

#[test]
fn what_no_longer_fits_is_released_and_not_sent_again() {
    let mut client = connected(5, LASTING);
    client.subscribe("a", 2, &[]);
    for qos in [AtLeastOnce, ExactlyOnce] {
        let mut message = message("a", qos);
        message.payload = vec![0; 100].into();
        client.enqueue("a", message);
    }
    let (client, packets) = resume(client, &[0x27, 0, 0, 0, 100]);
    assert_eq!((packets, client.hub.queues.exchanges.len()), (vec![ack(0x62, 2)], 1));
}

#[test]
fn an_incoming_qos_2_message_is_not_published_again_after_a_resume() {
    let mut client = connected(5, LASTING);
    client.ask(&publish(0x34, "a", 7, &[], b""));
    let (mut client, _) = resume(client, &[]);
    assert_eq!(client.ask(&publish(0x3C, "a", 7, &[], b"")), ack(0x50, 7));
    assert_eq!(client.ask(&ack(0x62, 7)), ack(0x70, 7));
    assert!(client.hub.published.is_empty() && client.hub.queues.exchanges.is_empty());
}

#[test]
fn input_waits_until_the_old_connection_has_left() {
    let mut client = Rig::open(Mqtt::default());
    client.hub.queues.is_session_busy = true;
    assert_eq!(client.ask(&[connect(4, 0, &[], &[&text("id")]), vec![0xC0, 0]].concat()), [0; 0]);
    (client.hub.queues.is_session_busy, client.hub.queues.has_session) = (false, true);
    client.tell(QueueEvent::SessionFree);
    assert_eq!(client.take_frames().concat(), [0x20, 2, 1, 0, 0xD0, 0]);
}

#[test]
fn a_groups_qos_1_message_stays_the_groups_until_it_is_acknowledged() {
    let mut client = connected(5, LASTING);
    client.subscribe("$share/g/+", 2, &[]);
    assert_eq!(client.hub.queues.log, ["group \"g/+\" * by 256"]);
    client.enqueue("$share/g/+", numbered(1, AtLeastOnce));
    client.enqueue("$share/g/+", numbered(2, ExactlyOnce));
    assert_eq!(client.hub.queues.exchanges.len(), 1);
    client.ask(&ack(0x40, 1));
    assert_eq!(client.hub.queues.settled, [(2, Outcome::Done), (1, Outcome::Done)]);
}

#[test]
fn a_will_waits_for_its_delay_or_the_sessions_end() {
    for (delay, goodbye_expiry, waits) in [(9, 100, Some(9)), (150, 20, Some(20)), (9, 0, None)] {
        let mut client = Rig::open(Mqtt::default());
        let will = [&text("id")[..], &sized(&[0x18, 0, 0, 0, delay]), &text("a"), &text("gone")];
        client.ask(&connect(5, 0x04, LASTING, &will));
        client.ask(&[0xE0, 7, 4, 5, 0x11, 0, 0, 0, goodbye_expiry]);
        let (expiry, will) = client.hub.queues.closed_with.unwrap();
        assert_eq!((expiry, will.map(|will| will.delay_seconds)), (goodbye_expiry.into(), waits));
        assert_eq!(client.hub.published.len(), usize::from(waits.is_none()));
    }
}

#[test]
fn an_overflowed_session_ends_once_its_backlog_is_acknowledged() {
    let mut client = connected(5, LASTING);
    client.subscribe("a", 1, &[]);
    client.enqueue("a", message("a", AtLeastOnce));
    client.tell(QueueEvent::Overflowed { is_session: true });
    client.take_frames();
    assert_eq!(client.disconnect_code(&ack(0x40, 1)), 0x97);
    assert!(matches!(client.closed, Some((CloseReason::Refused(_), _))));
    assert_eq!(client.hub.queues.closed_with.unwrap().0, 0);
}
