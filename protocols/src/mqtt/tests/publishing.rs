use super::*;

fn channels(client: &Client) -> Vec<&str> {
    client.hub.published.iter().map(|message| message.channel.as_str()).collect()
}

#[test]
fn every_property_survives_the_trip() {
    let mut client = connected(5, &[]);
    client.subscribe("#", 0, &[]);
    let properties = [
        vec![0x01, 1, 0x02, 0, 0, 0, 9],
        [vec![0x03], text("text/plain"), vec![0x08], text("re/v1.2")].concat(),
        vec![0x09, 0, 2, 0, 0xFF],
        [user("k", "1"), user("event", "tick"), user("event", ""), user("k", "2")].concat(),
    ];
    let sent = publish(0x30, "a/v1.2", 0, &properties.concat(), "é".as_bytes());
    assert_eq!(client.ask(&sent), [0; 0]);
    let message = client.hub.published.remove(0);
    assert_eq!((message.channel.as_str(), message.event.as_deref()), ("a.v1/2", Some("tick")));
    assert_eq!(message.headers.len(), 3);
    assert_eq!(client.hear(&message), sent);
}

#[test]
fn a_topic_like_the_last_is_its_own() {
    let mut client = connected(5, &[]);
    for topic in ["a/b", "a/b", "a.b", "a.bc"] {
        client.ask(&publish(0x30, topic, 0, &[], b""));
    }
    assert_eq!(channels(&client), ["a.b", "a.b", "a/b", "a/bc"]);
}

#[test]
fn qos_2_is_published_once_until_it_is_released() {
    let mut client = connected(5, &[]);
    assert_eq!(client.ask(&publish(0x34, "a", 7, &[], b"")), ack(0x50, 7));
    assert_eq!(client.ask(&publish(0x3C, "a", 7, &[], b"")), ack(0x50, 7));
    assert_eq!(client.ask(&[0x62, 3, 0, 7, 0]), ack(0x70, 7));
    assert_eq!(client.ask(&ack(0x62, 7)), [0x70, 3, 0, 7, 0x92]);
    assert_eq!(client.ask(&publish(0x34, "b", 7, &[], b"")), ack(0x50, 7));
    assert_eq!(channels(&client), ["a", "b"]);
}

#[test]
fn receive_maximum_is_enforced() {
    let mut client = connected(5, &[]);
    for id in (1..=1024).chain([1]) {
        assert_eq!(client.ask(&publish(0x34, "a", id, &[], b"")), ack(0x50, id));
    }
    assert_eq!(client.ask(&publish(0x30, "a", 0, &[], b"")), [0; 0]);
    assert_eq!(client.disconnect_code(&publish(0x34, "a", 1025, &[], b"")), 0x93);
}

#[test]
fn a_refused_message_leaves_the_connection_open() {
    let mut client = connected(5, &[0x17, 0]);
    assert_eq!(client.ask(&publish(0x30, "forbidden", 0, &[], b"")), [0; 0]);
    assert_eq!(client.ask(&publish(0x32, "forbidden", 1, &[], b"")), [0x40, 4, 0, 1, 0x87, 0]);
    assert_eq!(client.ask(&publish(0x34, "forbidden", 2, &[], b"")), [0x50, 4, 0, 2, 0x87, 0]);
    assert_eq!(client.ask(&publish(0x32, "a\n", 3, &[], b"")), [0x40, 4, 0, 3, 0x90, 0]);
    assert_eq!(client.ask(&publish(0x32, "a", 4, &[1, 1], &[0xFF])), [0x40, 4, 0, 4, 0x99, 0]);
    client.ask(&publish(0x34, "a", 2, &[], b""));
    assert_eq!(channels(&client), ["a"]);

    let mut client = connected(4, &[]);
    assert_eq!(client.ask(&packet(0x32, &[&text("forbidden"), &[0, 1]])), ack(0x40, 1));
    assert!(client.closed.is_none() && client.hub.published.is_empty());
}

#[test]
fn an_alias_can_be_bound_again() {
    let mut client = connected(5, &[]);
    for topic in ["a", "", "b", "", "refused\n"] {
        client.ask(&publish(0x32, topic, 1, &[0x23, 0, 64], b""));
    }
    assert_eq!(client.disconnect_code(&publish(0x30, "", 0, &[0x23, 0, 64], b"")), 0x82);
    assert_eq!(channels(&client), ["a", "a", "b", "b"]);
}

#[test]
fn each_filter_gets_its_own_answer() {
    let filters = ["a", "forbidden", "a/#/b", "a+", "$share/+/a", "b"];
    let filters = filters.map(|filter| [text(filter), vec![2]].concat()).concat();
    let suback = connected(4, &[]).ask(&packet(0x82, &[&[0, 1], &filters]));
    assert_eq!(suback, [0x90, 8, 0, 1, 2, 0x80, 0x80, 0x80, 0x80, 2]);

    let mut client = connected(5, &[]);
    let why = sized(&[vec![0x1F], text("not allowed to subscribe to \"forbidden\"")].concat());
    let suback = packet(0x90, &[&[0, 1], &why, &[2, 0x87, 0x8F, 0x8F, 0x8F, 2]]);
    assert_eq!(client.ask(&packet(0x82, &[&[0, 1, 0], &filters])), suback);
    let unsubscribe = packet(0xA2, &[&[0, 2, 0], &text("c"), &text("a")]);
    assert_eq!(client.ask(&unsubscribe), [0xB0, 5, 0, 2, 0, 0x11, 0]);
    assert_eq!(client.hub.subscriptions.len(), 1);
}
