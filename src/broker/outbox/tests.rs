use wirehub_protocols::{Encoded, Encoder, Form, Framing, Message};

use super::*;

#[derive(Debug, PartialEq, Eq, Hash)]
struct Mergeable(u8);

impl Encoder for Mergeable {
    fn encode(&self, _message: &Message, _out: &mut Vec<u8>) -> Encoded {
        Encoded::Skip
    }

    fn merge(&self, other: &Self) -> Option<Self> {
        Some(Self(self.0.max(other.0)))
    }
}

#[test]
fn unsubscriptions_share_a_fence_until_more_frames_come() {
    let outbox = Outbox::new(ConnectionId(1), 1000);
    for _ in 0..2 {
        outbox.push(Item::Shared(Shared::Frames("frame".into())));
        assert_eq!(["a", "b", "c"].map(|key| outbox.cut_off(key)), [true, false, false]);
    }
}

#[test]
fn an_unsubscription_drops_its_own_replay() {
    let outbox = Outbox::new(ConnectionId(1), 1000);
    let voice = Voice { form: Form::new(Mergeable(0)), framing: Framing::Bare, alias: None };
    for key in ["a", "b"] {
        outbox.push(crate::broker::retained::replay(key, voice.clone(), Vec::new()));
    }
    for (key, left) in [("c", 2), ("a", 1), ("b", 0)] {
        outbox.cut_off(key);
        assert_eq!(outbox.waiting_bytes(), left * size_of::<Replay>());
    }
}

#[test]
fn a_lag_outlasts_a_change_of_form() {
    let lag = |form| Lag {
        channel: Channel::parse("table").unwrap(),
        voice: Voice { form: Form::new(Mergeable(form)), framing: Framing::Bare, alias: None },
    };
    let outbox = Outbox::new(ConnectionId(1), 16 << 20);
    outbox.park(Waker::noop(), Some(Instant::now())).unwrap();
    outbox.push(Item::Shared(Shared::Frames(vec![0; 2 * FAR_BEHIND_BYTES].into())));
    assert!(outbox.conflate(lag(1), 0));

    outbox.pull(|_| false);
    assert!(outbox.conflate(lag(2), 0));
    outbox.end_lag(&lag(1));
    assert!(!outbox.conflate(lag(2), 0));
}
