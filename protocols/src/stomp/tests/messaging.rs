use super::*;
use crate::Qos;

fn send_in(transaction: &str, body: &str) -> String {
    format!("SEND\ndestination:/topic/a\ntransaction:{transaction}\n\n{body}\0")
}

#[test]
fn each_subscription_gets_its_own_copy() {
    let mut client = connected("1.2");
    client.ask("SUBSCRIBE\nid:a\\cb\ndestination:/topic/a.*\n\n\0");
    client.ask("SUBSCRIBE\nid:c\ndestination:/topic/a.*\nack:client\n\n\0");
    let start = "MESSAGE\ndestination:/topic/a.b\nsubscription:";
    let copies = [
        format!("{start}a\\cb\nmessage-id:0\ncontent-length:2\n\nhi\0"),
        format!("{start}c\nmessage-id:0\nack:0\ncontent-length:2\n\nhi\0"),
    ];
    assert_eq!(client.hear(&message("a.b")), copies);
    assert_eq!(client.ask("UNSUBSCRIBE\nid:c\n\n\0UNSUBSCRIBE\nid:c\n\n\0"), "");
    assert_eq!(client.hear(&message("a.b")), copies[..1]);
    client.fail("SUBSCRIBE\nid:a\\cb\ndestination:/topic/x\n\n\0", "is in use");
}

#[test]
fn subscribers_with_the_same_id_share_a_form() {
    let [exact, wild] = ["a", "#"].map(|name| {
        let mut client = connected("1.2");
        client.ask(format!("SUBSCRIBE\nid:sub-0\ndestination:/topic/{name}\n\n\0"));
        client.hub.subscriptions.remove("sub-0").unwrap().1
    });
    assert_eq!(exact, wild);
}

#[test]
fn version_1_0_needs_no_id() {
    let mut client = connected("1.0");
    for headers in ["/topic/a", "/topic/*", "/topic/a\nid:x", "/topic/a\nid:y"] {
        client.ask(format!("SUBSCRIBE\ndestination:{headers}\n\n\0"));
    }
    assert_eq!(client.hear(&message("a")).len(), 4);
    client.ask("UNSUBSCRIBE\nid:x\n\n\0");
    assert_eq!(client.hear(&message("a")).len(), 3);
    client.ask("UNSUBSCRIBE\ndestination:/topic/a\n\n\0");
    let unnamed = "MESSAGE\ndestination:/topic/a\nmessage-id:0\ncontent-length:2\n\nhi\0";
    assert_eq!(client.hear(&message("a")), [unnamed]);
}

#[test]
fn a_receipt_raises_the_qos() {
    let mut client = connected("1.1");
    let answer =
        client.ask("SEND\ndestination:/topic/a\n\n\0SEND\ndestination:/topic/a\nreceipt:\n\n\0");
    assert_eq!(answer, "RECEIPT\nreceipt-id:\n\n\0");
    let levels: Vec<_> = client.hub.published.iter().map(|message| message.qos).collect();
    assert_eq!(levels, [Qos::AtMostOnce, Qos::AtLeastOnce]);
}

#[test]
fn acknowledgements_are_accepted_in_each_versions_words() {
    for (version, frame) in [
        ("1.0", "ACK\nmessage-id:1"),
        ("1.1", "NACK\nmessage-id:1\nsubscription:s"),
        ("1.2", "ACK\nid:1"),
    ] {
        let answer = connected(version).ask(format!("{frame}\nreceipt:r\n\n\0"));
        assert_eq!(answer, "RECEIPT\nreceipt-id:r\n\n\0");
    }
}

#[test]
fn what_cannot_be_done_says_why() {
    for (version, frame, cause) in [
        ("1.2", "CONNECT", "a second CONNECT"),
        ("1.2", "SEND", "SEND needs the header `destination`"),
        ("1.2", "SEND\ndestination:/topic/", "is empty"),
        ("1.2", "SEND\ndestination:/topic/a.*", "wildcard"),
        ("1.2", "SEND\ndestination:/topic/forbidden", "not allowed to publish"),
        ("1.2", "SEND\ndestination:/queue/forbidden", "not allowed to publish"),
        ("1.2", "SUBSCRIBE\nid:s\ndestination:/queue/a.*", "wildcard"),
        ("1.2", "SUBSCRIBE\nid:s\ndestination:/queue/a\nprefetch-count:-1", "not a whole number"),
        ("1.2", "SUBSCRIBE\nid:s\ndestination:/queue/a\nsince:1-1", "takes no `since`"),
        ("1.2", "SUBSCRIBE\nid:s\ndestination:/reply-queue/a", "its asker's alone"),
        ("1.2", "SEND\ndestination:a", "does not start with /topic/"),
        ("1.2", "SEND\ndestination:/temp-queue/x", "belongs in `reply-to`"),
        ("1.2", "SEND\ndestination:/topic/a\ntransaction:t", "is not open"),
        ("1.1", "SUBSCRIBE\ndestination:/topic/a", "needs the header `id`"),
        ("1.2", "SUBSCRIBE\nid:s\ndestination:/topic/forbidden", "not allowed to subscribe"),
        ("1.2", "SUBSCRIBE\nid:s\ndestination:/topic/#.a", "only be the last"),
        ("1.2", "SUBSCRIBE\nid:s\ndestination:/topic/a\nack:never", "no ack mode"),
        ("1.2", "UNSUBSCRIBE\ndestination:/topic/a", "needs the header `id`"),
        ("1.2", "ACK\nmessage-id:1", "needs the header `id`"),
        ("1.1", "ACK\nmessage-id:1", "needs the header `subscription`"),
        ("1.2", "ACK\nid:1\ntransaction:t", "is not open"),
        ("1.0", "NACK\nmessage-id:1", "has no NACK"),
        ("1.2", "BEGIN", "needs the header `transaction`"),
        ("1.2", "COMMIT\ntransaction:t", "is not open"),
        ("1.2", "ABORT\ntransaction:t", "is not open"),
    ] {
        let error = connected(version).fail(format!("{frame}\nreceipt:r\n\n\0"), cause);
        assert!(error.contains("\nreceipt-id:r\n"), "{error}");
    }
}

#[test]
fn only_a_committed_transaction_is_published() {
    let mut client = connected("1.2");
    for name in ["kept", "aborted", "left"] {
        client.ask(format!("BEGIN\ntransaction:{name}\n\n\0{}", send_in(name, name)));
    }
    let answer = client.ask("SEND\ndestination:/topic/a\ntransaction:kept\nreceipt:r\n\nmore\0");
    assert!(answer.starts_with("RECEIPT") && client.hub.published.is_empty());
    client.ask("ABORT\ntransaction:aborted\n\n\0COMMIT\ntransaction:kept\n\n\0");
    client.fail("BEGIN\ntransaction:left\n\n\0", "already open");
    let bodies: Vec<_> = client.hub.published.iter().map(|message| &message.payload).collect();
    assert_eq!(bodies, ["kept", "more"]);
}

#[test]
fn transactions_are_checked_at_once_and_bounded() {
    let begin = |name| format!("BEGIN\ntransaction:{name}\n\n\0");
    let forbidden = "SEND\ndestination:/topic/forbidden\ntransaction:0\n\n\0";
    connected("1.2").fail(begin(0) + forbidden, "not allowed");

    let mut client = connected("1.2");
    assert_eq!(client.ask((0..64).map(begin).collect::<String>()), "");
    client.fail(begin(64), "at most 64");

    let mut client = connected("1.2");
    let large = |name| begin(name) + &send_in(&name.to_string(), &"x".repeat(1_000_000));
    assert_eq!(client.ask((0..8).map(large).collect::<String>()), "");
    client.fail(large(8), "may hold at most");
}
