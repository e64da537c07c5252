use super::*;
use crate::{
    Qos,
    queues::{
        Outcome::{Done, Requeue},
        QueueEvent,
    },
};

/// A client that has been given the messages 1, 2 and 3 of queue 7.
fn consumer(version: &str, mode: &str) -> Client {
    let mut client = connected(version);
    client.ask(format!("SUBSCRIBE\nid:s\ndestination:/queue/a\nack:{mode}\n\n\0"));
    for id in 1..=3 {
        let mut message = message("a");
        message.id = id;
        client.enqueue("s", message);
    }
    client
}

#[test]
fn a_queues_message_names_its_queue() {
    let headers = "destination:/queue/a\nsubscription:s\nmessage-id:1-7\nack:1-7\ncontent-length:2";
    assert_eq!(consumer("1.2", "client").take_texts()[0], format!("MESSAGE\n{headers}\n\nhi\0"));
}

#[test]
fn each_mode_settles_what_it_covers() {
    for (version, mode, frame, settled) in [
        ("1.2", "auto", "NACK\nid:2-7", &[(1, Done), (2, Done), (3, Done)][..]),
        ("1.0", "client", "ACK\nmessage-id:2-7", &[(1, Done), (2, Done)]),
        ("1.1", "client", "NACK\nmessage-id:2-7\nsubscription:s", &[(1, Requeue), (2, Requeue)]),
        ("1.2", "client-individual", "ACK\nid:2-7", &[(2, Done)]),
        ("1.2", "client-individual", "NACK\nid:2-7\nrequeue:false", &[(2, Done)]),
        ("1.2", "client", "ACK\nid:2-8", &[]),
        ("1.2", "client", "ACK\nid:2", &[]),
    ] {
        let mut client = consumer(version, mode);
        client.ask(format!("{frame}\n\n\0").repeat(2));
        assert_eq!(client.hub.queues.settled, settled, "{mode} {frame}");
    }
}

#[test]
fn an_acknowledgement_in_a_transaction_counts_at_commit() {
    let mut client = consumer("1.2", "client-individual");
    for (id, end, settled) in [(1, "ABORT", &[][..]), (2, "COMMIT", &[(2, Done)])] {
        client.ask(format!("BEGIN\ntransaction:t\n\n\0ACK\nid:{id}-7\ntransaction:t\n\n\0"));
        assert_eq!(client.hub.queues.settled, []);
        client.ask(format!("{end}\ntransaction:t\n\n\0"));
        assert_eq!(client.hub.queues.settled, settled);
    }
}

#[test]
fn other_brokers_headers_name_the_queue_and_its_prefetch() {
    for (headers, asked) in [
        ("/queue/a\nack:client\nprefetch-count:5", "work a by 5"),
        ("/queue/a\nack:client\nactivemq.prefetchSize:0", "work a by 65535"),
        ("/topic/a\ndurable:true\nauto-delete:false", r#"durable "\0s\0/topic/a" a by 1000"#),
        ("/topic/a\ndurable:true\nx-queue-name:q", r#"durable "\0q" a by 1000"#),
        ("/topic/#\nactivemq.subscriptionName:q", r#"durable "\0q" # by 1000"#),
    ] {
        let mut client = connected("1.2");
        client.ask(format!("SUBSCRIBE\nid:s\ndestination:{headers}\n\n\0"));
        assert_eq!(client.hub.queues.log, [asked]);
        client.fail("SUBSCRIBE\nid:s\ndestination:/topic/b\n\n\0", "is in use");
    }
}

#[test]
fn only_a_durable_unsubscribe_deletes() {
    let mut client = connected("1.2");
    for (header, requests) in [("", 1), ("durable:true\n", 3)] {
        client.ask("SUBSCRIBE\nid:s\ndestination:/topic/a\ndurable:true\n\n\0");
        client.ask(format!("UNSUBSCRIBE\nid:s\n{header}\n\0"));
        assert_eq!((client.hub.queues.log.len(), client.hub.queues.tags.len()), (requests, 0));
    }
    assert_eq!(client.hub.queues.log[2], r#"delete "\0s\0/topic/a""#);
}

#[test]
fn a_persistent_message_is_sure_and_may_expire() {
    let mut client = connected("1.2");
    client.ask("SEND\ndestination:/queue/a\npersistent:true\nexpiration:500\n\n\0");
    client.ask("SEND\ndestination:/topic/b\nexpires:0\n\n\0");
    let published = client.hub.published.iter().map(|it| (it.qos, it.extras().expires_at));
    let expected =
        [(Qos::AtLeastOnce, Some(client.hub.unix_millis + 500)), (Qos::AtMostOnce, None)];
    assert_eq!(published.collect::<Vec<_>>(), expected);
    assert_eq!(client.hub.queues.log, ["declare a"]);
}

#[test]
fn a_temporary_queue_gets_a_secret_address() {
    let mut client = connected("1.2");
    client.ask("SEND\ndestination:/topic/a\nreply-to:/temp-queue/x\n\n\0".repeat(2));
    assert_eq!(
        client.hub.published[1].headers,
        [("reply-to".into(), "/reply-queue/secret".into())]
    );
    client.ask("SEND\ndestination:/reply-queue/secret\n\nhi\0");
    assert_eq!(
        (&client.hub.queues.log[0][..], client.hub.published.len()),
        ("reply secret b\"hi\"", 2)
    );
    client.enqueue("\0/temp-queue/x", message("secret"));
    assert!(client.take_texts()[0].contains("\nsubscription:/temp-queue/x\n"));
}

#[test]
fn an_overflow_is_an_error() {
    let mut client = connected("1.2");
    client.tell(QueueEvent::Overflowed { is_session: false });
    client.fail("", "has missed messages");
}
