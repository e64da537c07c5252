//! Fuzzing what nodes send each other. See [`crate::fuzzing`].

use bytes::Bytes;

use super::{
    presence::fact::{Fact, Share},
    relay::frame::{self, Frame, Piece},
    rpc::{letter::Letter, post::Receiver},
    subject,
};
use crate::fuzzing::pieces;

/// Each piece is read as every kind of record. What can be read must be the same when written again.
pub fn cluster(input: &[u8]) {
    let mut receiver = Receiver::default();
    for bytes in pieces(input) {
        if let Ok(Frame::Run(messages)) = Frame::read(bytes) {
            let again = Frame::read(&frame::run(&messages));
            assert!(matches!(again, Ok(Frame::Run(again)) if again == messages));
            let subject = subject::of_channel(&messages[0].channel);
            assert!(subject.bytes().all(|byte| byte.is_ascii_graphic() && !b"*>".contains(&byte)));
        }
        _ = Piece::read(&Bytes::copy_from_slice(bytes));
        if let Ok(Some(fact)) = Fact::read(bytes, "app") {
            assert_eq!(Fact::read(&fact.write("app"), "app"), Ok(Some(fact)));
        }
        _ = Share::read(bytes);
        _ = receiver.add(bytes);
        if let Ok(Letter::Call(.., call)) = serde_json::from_slice(bytes) {
            _ = call.into_request();
        }
    }
}
