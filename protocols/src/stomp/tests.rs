mod framing;
mod messaging;
mod queues;

use std::time::Duration;

use super::Stomp;
use crate::{Channel, CloseReason, FrameKind, Message, Protocol, testing::Rig};

type Client = Rig<Stomp>;

fn connected(version: &str) -> Client {
    let mut client = Rig::open(Stomp::new());
    let answer = client.ask(format!("CONNECT\naccept-version:{version}\n\n\0"));
    assert!(answer.starts_with(&format!("CONNECTED\nversion:{version}\n")), "{answer}");
    client
}

fn message(channel: &str) -> Message {
    Message::new(Channel::parse(channel).unwrap(), "hi")
}

impl Client {
    /// Sends bytes, and returns all that comes back.
    fn ask(&mut self, bytes: impl AsRef<[u8]>) -> String {
        self.receive(FrameKind::Binary, bytes);
        self.take_texts().concat()
    }

    fn hear(&mut self, message: &Message) -> Vec<String> {
        self.deliver(message);
        self.take_texts()
    }

    /// Sends bytes that must end in an ERROR that names `cause`, and returns that frame.
    fn fail(&mut self, bytes: impl AsRef<[u8]>, cause: &str) -> String {
        let error = self.ask(bytes);
        assert!(error.starts_with("ERROR\nmessage:") && error.contains(cause), "{cause}: {error}");
        assert!(self.closed.is_some());
        error
    }
}

#[test]
fn the_highest_common_version_is_taken() {
    for (header, version) in
        [("", "1.0"), ("accept-version:1.2,1.0\r\n", "1.2"), ("accept-version:9,1.0, 1.1\n", "1.1")]
    {
        let answer = Rig::open(Stomp::new()).ask(format!("STOMP\n{header}\n\0"));
        assert!(answer.starts_with(&format!("CONNECTED\nversion:{version}\n")), "{answer}");
    }
    Rig::open(Stomp::new()).fail("CONNECT\naccept-version:2.0\n\n\0", "\nversion:1.0,1.1,1.2\n");
}

#[test]
fn nothing_counts_before_a_login_is_accepted() {
    let send = "SEND\ndestination:/topic/a\n\n\0";
    Rig::open(Stomp::new()).fail(send, "the first frame must be CONNECT");
    let mut client = Rig::open(Stomp::new());
    client.fail(format!("CONNECT\npasscode:wrong\n\n\0{send}"), "message:wrong credentials: ");
    assert!(client.hub.published.is_empty());

    let mut client = Rig::open(Stomp::new());
    client.ask(format!("CONNECT\naccept-version:1.2\npasscode:not\\tescaped\n\n\0{send}"));
    assert_eq!(client.hub.published.len(), 1);
}

#[test]
fn heart_beats_are_negotiated_in_each_direction() {
    for (version, header, speak, hear) in [
        ("1.2", "0,0", None, None),
        ("1.2", "10,0", None, Some(2500)),
        ("1.1", "4000, 10000", Some(9000), Some(10_000)),
        ("1.0", "1000,1000", None, None),
    ] {
        let mut client = Rig::open(Stomp::new());
        assert!(client.protocol.keep_alive().handshaking);
        let answer =
            client.ask(format!("CONNECT\naccept-version:{version}\nheart-beat:{header}\n\n\0"));
        assert_eq!(answer.contains("\nheart-beat:1000,1000\n"), version != "1.0");
        let keep_alive = client.protocol.keep_alive();
        assert_eq!(keep_alive.speak_every, speak.map(Duration::from_millis));
        assert_eq!(keep_alive.hear_within, hear.map(Duration::from_millis));
    }
    Rig::open(Stomp::new()).fail("CONNECT\naccept-version:1.2\nheart-beat:-1\n\n\0", "heart-beat");
}

#[test]
fn disconnect_gets_its_receipt_and_other_endings_an_error() {
    let mut client = connected("1.2");
    let answer = client.ask("DISCONNECT\nreceipt:a\\cb\n\n\0SEND\ndestination:/topic/a\n\n\0");
    assert_eq!(answer, "RECEIPT\nreceipt-id:a\\cb\n\n\0");
    assert_eq!(client.closed, Some((CloseReason::Goodbye, 1000)));
    assert!(client.hub.published.is_empty());

    let mut client = connected("1.0");
    client.close(CloseReason::violation("a\n\0b"));
    let error = "ERROR\nmessage:a  b\ncontent-type:text/plain\ncontent-length:4\n\na  b\0";
    assert_eq!(client.take_texts(), [error]);
}

#[test]
fn a_connection_is_small() {
    assert!(size_of::<Stomp>() <= 256, "{}", size_of::<Stomp>());
}
