//! Fuzzing the screen before the AMQP 1.0 library. See [`crate::fuzzing`].

use fe2o3_amqp::types::{
    messaging::{Body, message::DecodeIntoMessage},
    primitives::Value,
};
use serde_amqp::read::IoReader;

use super::nesting::Nesting;

/// A message, which is screened alike however it is cut up. What is left must be safe to decode.
pub fn amqp1(input: &[u8]) {
    let [whole, bytewise] = [input.len().max(1), 1].map(|length| {
        let (mut nesting, mut screened) = (Nesting::default(), input.to_vec());
        screened.chunks_mut(length).for_each(|piece| nesting.screen(piece));
        screened
    });
    assert_eq!(whole, bytewise);
    _ = Body::<Value>::decode_message_from_reader(IoReader::new(&whole[..]));
}
