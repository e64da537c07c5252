//! The bytes that are next for a connection's socket: its protocol's replies, and what has been
//! pulled from its outbox.

use std::{
    collections::VecDeque,
    io::{self, IoSlice},
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::{Buf, Bytes};
use tokio::io::AsyncWrite;
use wirehub_protocols::{FrameKind, Framing};

use crate::fifo::Fifo;

const MAX_CHUNKS_A_WRITE: usize = 256;

pub struct Wire {
    pub framing: Framing,
    /// Each is whole frames, but for the first after a partial write.
    chunks: Fifo<Bytes>,
    chunk_bytes: usize,
    is_mid_chunk: bool,
    /// The replies that follow the last chunk.
    tail: Vec<u8>,
    /// Replies overtake the outbox, but an unsubscription's must not. From then on they wait here,
    /// in one buffer for each fence in the outbox.
    held: VecDeque<Vec<u8>>,
    /// What is sent now comes from the outbox, so its turn has come.
    delivering: bool,
}

impl Wire {
    pub fn new(framing: Framing) -> Self {
        Self {
            framing,
            chunks: Fifo::default(),
            chunk_bytes: 0,
            is_mid_chunk: false,
            tail: Vec::new(),
            held: VecDeque::new(),
            delivering: false,
        }
    }

    /// The bytes that are ready to be written.
    pub fn len(&self) -> usize {
        self.chunk_bytes + self.tail.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Those bytes, and the replies that wait for a fence.
    pub fn total_len(&self) -> usize {
        self.len() + self.held.iter().map(Vec::len).sum::<usize>()
    }

    /// The latest of the chunks, which other connections may hold too.
    pub fn last_chunk(&self) -> Option<&[u8]> {
        self.chunks.iter().next_back().map(|chunk| &**chunk)
    }

    pub fn send(&mut self, kind: FrameKind, frame: &[u8]) {
        let out = self.held.back_mut().filter(|_| !self.delivering).unwrap_or(&mut self.tail);
        self.framing.write(kind, frame, out);
    }

    /// Where the transport writes its own frames.
    pub fn control(&mut self) -> &mut Vec<u8> {
        &mut self.tail
    }

    /// Discards everything, for a socket that has gone.
    pub fn clear(&mut self) {
        self.chunks = Fifo::default();
        self.chunk_bytes = 0;
        self.is_mid_chunk = false;
        self.tail.clear();
    }

    /// Discards all that has not begun to be written, because an acknowledgement in it is not true.
    pub fn retract(&mut self) {
        self.chunks.edit(|chunks| chunks.truncate(self.is_mid_chunk.into()));
        self.chunk_bytes = self.chunks.iter().map(Bytes::len).sum();
        self.tail.clear();
        self.held.clear();
    }

    /// Makes every reply ready, for a connection that is ending.
    pub fn release_all_replies(&mut self) {
        self.tail.extend(self.held.drain(..).flatten());
    }

    /// One write, of as much as the socket takes.
    pub fn poll_write(
        &mut self,
        cx: &mut Context<'_>,
        socket: &mut (impl AsyncWrite + Unpin),
    ) -> Poll<io::Result<()>> {
        self.seal_tail();
        let socket = Pin::new(socket);
        let mut written = ready!(match self.chunks.only() {
            // `send` is cheaper than `writev`.
            Some(only) => socket.poll_write(cx, only),
            None => {
                let slices =
                    self.chunks.iter().take(MAX_CHUNKS_A_WRITE).map(|chunk| IoSlice::new(chunk));
                socket.poll_write_vectored(cx, &slices.collect::<Vec<_>>())
            }
        })?;
        if written == 0 {
            return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
        }
        self.chunk_bytes -= written;
        while let Some(chunk) = self.chunks.front_mut() {
            if written < chunk.len() {
                chunk.advance(written);
                break;
            }
            written -= chunk.len();
            self.chunks.pop_front();
        }
        self.is_mid_chunk = written > 0;
        Poll::Ready(Ok(()))
    }

    /// Takes on the rest of a frame that another has begun to write. Nothing else is waiting.
    pub fn resume_frame(&mut self, rest: Bytes) {
        self.chunk_bytes += rest.len();
        self.chunks.push_front(rest);
        self.is_mid_chunk = true;
    }

    pub(super) fn push(&mut self, frames: Bytes) {
        self.seal_tail();
        self.chunk_bytes += frames.len();
        self.chunks.push_back(frames);
    }

    pub(super) fn hold_replies(&mut self) {
        self.held.push_back(Vec::new());
    }

    pub(super) fn release_replies(&mut self) {
        self.tail.extend(self.held.pop_front().unwrap_or_default());
    }

    pub(super) fn set_delivering(&mut self, delivering: bool) {
        self.delivering = delivering;
    }

    fn seal_tail(&mut self) {
        if !self.tail.is_empty() {
            self.chunk_bytes += self.tail.len();
            self.chunks.push_back(std::mem::take(&mut self.tail).into());
        }
    }
}
