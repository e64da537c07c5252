//! Fuzzing what nodes send each other, and what they keep in JetStream. See [`crate::fuzzing`].

use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::Bytes;
use wirehub_protocols::{Channel, Message, State};

use super::{
    NodeId,
    chain::Link,
    claims,
    history::run::{Body, Run},
    log::Record,
    mirror::{Change, Replica},
    pieces::Joiner,
    presence::fact::{Fact, Share},
    queues::{catalog::Catalog, journal::Journal, listing::Listing, shelf::Packed},
    relay::frame::{self, Frame, Packet},
    retained::record as retained,
    rpc::{letter::Letter, offers::Offer, post::Receiver},
    subject,
    upstreams::{courier, cursors::Cursors, demand, originals},
};
use crate::{broker::queues::records, config::queues::QueuesConfig, fuzzing::pieces, tables};

/// Each piece is read as every kind of record. What can be read must be the same when written again.
pub fn cluster(input: &[u8]) {
    let (mut receiver, mut joiner) = (Receiver::default(), Joiner::new(usize::MAX));
    let (catalog, cursors) = (Catalog::new(&QueuesConfig::default()), Cursors::default());
    let mut journal = Journal::default();
    for (bytes, sequence) in pieces(input).zip(1..) {
        let record =
            Record { key: String::new(), sequence, payload: Bytes::copy_from_slice(bytes) };
        relayed(bytes);
        if let Some(frame) = Packet::read(&record.payload).ok().and_then(|it| joiner.add(it.piece))
        {
            relayed(&frame);
        }
        _ = receiver.add(&record.payload);
        if let Ok(Letter::Call(.., call)) = serde_json::from_slice(bytes) {
            _ = call.into_request();
        }
        for_upstreams(&record.payload);
        claim(bytes, bytes);

        if let Ok(link) = Link::of(&record) {
            let body = link.body().cloned().unwrap_or_default();
            tables::fuzzing::link(&link.head, &body);
            history(link, &body);
        }
        if let Ok(Packed::Whole(value)) = Packed::read(bytes) {
            queued(value, &mut journal);
        }
        let change = || Change::read(&record, true);
        if let Ok(Change { key, value, .. }) = change() {
            let value = value.unwrap_or_default();
            _ = claims::split_key(key).map(|(_, _, key)| claim(key, value));
            retained_value(key, value);
            listing(key, value);
        }
        for replica in [&*catalog as &dyn Replica, &cursors] {
            _ = change().map(|change| replica.apply(change));
        }
    }
}

fn relayed(bytes: &[u8]) {
    if let Ok(Frame::Run(messages)) = Frame::read(bytes) {
        let again = Frame::read(&frame::run(&messages));
        assert!(matches!(again, Ok(Frame::Run(again)) if again == messages));
        let subject = subject::of_channel(&messages[0].channel);
        assert!(subject.bytes().all(|byte| byte.is_ascii_graphic() && !b"*>".contains(&byte)));
    }
}

fn for_upstreams(bytes: &Bytes) {
    _ = courier::unpack(&BASE64_STANDARD.encode(bytes));
    let mut envelope = Message::new(Channel::literal("a").expect("it is plain"), bytes.clone());
    envelope.extras_mut().state = Some(State::Itself);
    _ = originals::open(&envelope);
}

fn claim(key: &[u8], value: &[u8]) {
    if let Ok(Some(fact)) = Fact::read(key, "app") {
        assert_eq!(Fact::read(&fact.write("app"), "app"), Ok(Some(fact)));
    }
    _ = Share::read(value);
    _ = demand::read(key);
    _ = Offer::read(NodeId(1), value);
}

fn history(link: Link, body: &[u8]) {
    let Ok(run) = Run::of(link) else { return };
    _ = run.reached();
    let Ok(messages) = run.messages(body, 0) else { return };
    let again = Body::of(&messages);
    assert_eq!(run.messages(&again.bytes, 0), Ok(messages));
    assert!(run.head.followed_by(&again, 0).bytes.start >= run.head.bytes.start);
}

fn queued(value: &[u8], journal: &mut Journal) {
    if let Ok(entry) = records::read_entry(1, value) {
        let again = records::read_entry(1, &records::entry_value(&entry));
        assert!(again.is_ok_and(|it| it.message == entry.message && it.tags == entry.tags));
    }
    if journal.replay(value).is_ok() {
        _ = journal.exchanges();
    }
}

fn retained_value(key: &[u8], value: &[u8]) {
    if let Ok((key, None)) = retained::Key::read(key) {
        assert!(retained::Key::read(&key.write()) == Ok((key, None)));
    }
    let read = retained::Record::read(value).and_then(|it| retained::read_messages(it.body));
    if let Ok(messages) = read {
        assert_eq!(retained::cut(&messages).concat(), messages);
        assert_eq!(retained::read_messages(&retained::write_messages(&messages)), Ok(messages));
    }
}

fn listing(key: &[u8], value: &[u8]) {
    let (Ok(name), Ok(listing)) = (Listing::read_key(key), Listing::decode(value)) else { return };
    _ = listing.ends_at(name.kind, 0);
    assert!(Listing::read_key(&Listing::key(&name)) == Ok(name));
    assert!(Listing::decode(&listing.encode()) == Ok(listing));
}
