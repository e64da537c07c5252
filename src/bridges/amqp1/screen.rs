//! What the broker sends, frame by frame, with each message's [`Nesting`] checked on the way.

use std::{
    io,
    pin::{Pin, pin},
    task::{Context, Poll, ready},
};

use bytes::{Buf, BytesMut};
use fe2o3_amqp::frames::amqp::{Frame, FrameBody, FrameDecoder};
use foldhash::HashMap;
use tokio::io::{AsyncRead, AsyncReadExt, ReadBuf};
use tokio_util::codec::Decoder;

use super::nesting::Nesting;
use crate::bridges::wire::{MAX_FRAME_BYTES, READ_BYTES};

/// Of a frame's head, and of the protocol header that comes before any frame.
const HEAD_BYTES: usize = 8;

pub struct Screen<R> {
    broker: R,
    input: BytesMut,
    screened: BytesMut,
    /// The messages of which more is to come, by session and link.
    unfinished: HashMap<(u16, u32), Nesting>,
}

impl<R> Screen<R> {
    pub fn new(broker: R) -> Self {
        let (input, screened, unfinished) = Default::default();
        Self { broker, input, screened, unfinished }
    }

    fn next_frame(&mut self) -> io::Result<Option<BytesMut>> {
        let length = match self.input.first_chunk() {
            None => return Ok(None),
            Some(b"AMQP") => HEAD_BYTES,
            Some(size) => u32::from_be_bytes(*size) as usize,
        };
        if !(HEAD_BYTES..=MAX_FRAME_BYTES).contains(&length) {
            return Err(io::Error::other(format!("the broker sent a frame of {length} bytes")));
        }
        Ok((self.input.len() >= length).then(|| self.input.split_to(length)))
    }

    /// What is wrong with the frame itself is for the library to tell.
    fn screen(&mut self, frame: &mut [u8]) {
        let decoded = FrameDecoder {}.decode(&mut BytesMut::from(&frame[4..]));
        let Ok(Some(Frame { channel, body: FrameBody::Transfer { performative, payload } })) =
            decoded
        else {
            return;
        };
        let (link, start) = ((channel, performative.handle.0), frame.len() - payload.len());
        let mut nesting = self.unfinished.remove(&link).unwrap_or_default();
        nesting.screen(&mut frame[start..]);
        if performative.more && !performative.aborted {
            self.unfinished.insert(link, nesting);
        }
    }
}

impl<R: AsyncRead + Unpin> AsyncRead for Screen<R> {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        while this.screened.is_empty() {
            if let Some(mut frame) = this.next_frame()? {
                this.screen(&mut frame);
                this.screened = frame;
            } else {
                this.input.reserve(READ_BYTES);
                if ready!(pin!(this.broker.read_buf(&mut this.input)).poll(context))? == 0 {
                    break;
                }
            }
        }
        let length = this.screened.len().min(out.remaining());
        out.put_slice(&this.screened[..length]);
        this.screened.advance(length);
        Poll::Ready(Ok(()))
    }
}

impl<R> std::fmt::Debug for Screen<R> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Screen")
    }
}
