//! The WebSocket layer.

use bytes::BytesMut;
use wirehub_protocols::{
    CloseReason,
    websocket::{Decoder, Incoming, negotiate_deflate},
};

const MAX_MESSAGE_BYTES: usize = 70_000;

/// A client's frames, which must read the same however they are cut up. The first byte says how.
pub fn websocket(input: &[u8]) {
    negotiate_deflate(&String::from_utf8_lossy(input));
    let Some((&step, bytes)) = input.split_first() else { return };
    assert_eq!(decode([bytes]), decode(bytes.chunks(1 + usize::from(step))));
}

fn decode<'a>(reads: impl IntoIterator<Item = &'a [u8]>) -> (Vec<Incoming>, Option<CloseReason>) {
    let mut decoder = Decoder::new(MAX_MESSAGE_BYTES, true);
    let (mut input, mut decoded) = (BytesMut::new(), Vec::new());
    for read in reads {
        input.extend_from_slice(read);
        while let Some(incoming) = decoder.decode(&mut input).transpose() {
            match incoming {
                Ok(incoming) => decoded.push(incoming),
                Err(reason) => return (decoded, Some(reason)),
            }
            if let Some(Incoming::Message(_, data)) = decoded.last() {
                assert!(data.len() <= MAX_MESSAGE_BYTES);
            }
        }
    }
    (decoded, None)
}
