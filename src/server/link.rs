//! A connection's transport, and what has been read from it of an unfinished WebSocket frame.

use std::{
    cell::Cell,
    future::poll_fn,
    pin::{Pin, pin},
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use bytes::{BufMut, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use wirehub_protocols::{
    CloseReason, Flow, FrameKind,
    websocket::{Decoder, Incoming},
};

use crate::{broker::Spout, client::Wire};

/// How long a client that has been told everything has to close its side.
const FAREWELL: Duration = Duration::from_secs(2);
/// One read stays in the processor's cache while it is parsed.
const READ_BYTES: usize = 256 * 1024;
/// The start of a frame up to this long is copied to the next read, rather than the read to it.
const CARRIED_BYTES: usize = 16 * 1024;
const BUFFER_BYTES: usize = 2 * 1024 * 1024;

thread_local! {
    /// Every connection on a thread reads into this, so an idle one owns no buffer.
    static READ_BUFFER: Cell<BytesMut> = Cell::default();
}

/// A byte stream: a socket, or a [`super::pipe`].
pub trait Transport: AsyncRead + AsyncWrite + Unpin + Send + 'static {
    /// A way for others to write to it, if it has one.
    fn spout(&self) -> Option<Arc<dyn Spout>> {
        None
    }
}

impl<R: AsyncRead + Unpin + Send + 'static> Transport for tokio::io::Join<R, tokio::io::Sink> {}

pub struct Link<T> {
    pub(super) transport: T,
    /// `None` unless the transport carries WebSocket frames.
    pub(super) decoder: Option<Decoder>,
    partial: BytesMut,
    /// The rest of a long message, which the protocol has yet to be given.
    put_off: Option<Box<(FrameKind, BytesMut)>>,
    /// `partial` has not been looked at: it came with the HTTP request, or behind a slow login.
    has_early_input: bool,
    /// The last input was `partial` itself, and no slice of the thread's buffer.
    was_read_in_place: bool,
}

impl<T: Transport> Link<T> {
    pub fn bare(transport: T) -> Self {
        Self {
            transport,
            decoder: None,
            partial: BytesMut::new(),
            put_off: None,
            has_early_input: false,
            was_read_in_place: false,
        }
    }

    pub fn websocket(transport: T, decoder: Decoder, early_input: &[u8]) -> Self {
        let (partial, has_early_input) = (early_input.into(), !early_input.is_empty());
        Self { decoder: Some(decoder), partial, has_early_input, ..Self::bare(transport) }
    }

    /// What was kept and up to `limit` bytes more, or `None` once the stream has ended.
    pub(super) fn poll_read(
        &mut self,
        cx: &mut Context<'_>,
        limit: usize,
    ) -> Poll<Option<BytesMut>> {
        if std::mem::take(&mut self.has_early_input) {
            return Poll::Ready(Some(std::mem::take(&mut self.partial)));
        }
        let limit = limit.min(READ_BYTES);
        self.was_read_in_place = self.partial.len() > CARRIED_BYTES;
        if self.was_read_in_place {
            self.partial.reserve(limit);
            let read = poll_append(&mut self.transport, cx, &mut self.partial, limit);
            return read.map(|is_open| is_open.then(|| std::mem::take(&mut self.partial)));
        }

        let mut buffer = READ_BUFFER.take();
        // It starts over once no message holds a slice of it.
        if !buffer.try_reclaim(BUFFER_BYTES) && buffer.capacity() < CARRIED_BYTES + limit {
            buffer = BytesMut::with_capacity(BUFFER_BYTES);
        }
        buffer.extend_from_slice(&self.partial);
        let read = poll_append(&mut self.transport, cx, &mut buffer, limit);
        let input = read.map(|is_open| is_open.then(|| buffer.split()));
        buffer.clear();
        READ_BUFFER.set(buffer);
        input
    }

    /// Keeps the `rest` of what [`Self::poll_read`] gave, which was `length` bytes. `is_unread`: it
    /// may hold whole frames, so the next read must not wait for more.
    pub(super) fn keep(&mut self, rest: BytesMut, length: usize, is_unread: bool) {
        self.has_early_input = is_unread && !rest.is_empty();
        // A long frame that is still growing stays where it is: copying it each time would be quadratic.
        let is_growing = self.was_read_in_place && rest.len() == length;
        self.partial = if is_growing { rest } else { rest[..].into() };
    }

    pub(super) fn decode(&mut self, input: &mut BytesMut) -> Result<Option<Incoming>, CloseReason> {
        self.decoder.as_mut().map_or(Ok(None), |decoder| decoder.decode(input))
    }

    pub(super) fn put_off(&mut self, kind: FrameKind, rest: BytesMut) {
        self.put_off = Some(Box::new((kind, rest)));
    }

    pub(super) fn has_put_off(&self) -> bool {
        self.put_off.is_some()
    }

    pub(super) fn take_put_off(&mut self) -> Option<(FrameKind, BytesMut)> {
        self.put_off.take().map(|rest| *rest)
    }

    /// What has been read, and not yet given to the protocol.
    pub(super) fn held_bytes(&self) -> usize {
        self.partial.len()
            + self.decoder.as_ref().map_or(0, Decoder::fragment_bytes)
            + self.put_off.as_ref().map_or(0, |rest| rest.1.len())
    }

    pub(super) fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Flow> {
        Pin::new(&mut self.transport).poll_flush(cx).map_err(|_| CloseReason::Lost)
    }

    /// Writes out `wire` and closes. Input is read and dropped meanwhile: closing a socket with
    /// unread input resets it, and the reset would destroy the last frames on their way.
    pub(super) async fn hang_up(self, wire: &mut Wire, patience: Duration) {
        drop((self.decoder, self.partial, self.put_off));
        let (mut reader, mut writer) = tokio::io::split(self.transport);
        let discard = async {
            let mut dropped = [0; 2048];
            while reader.read(&mut dropped).await.is_ok_and(|length| length > 0) {}
        };
        let flush = async {
            while !wire.is_empty() {
                poll_fn(|cx| wire.poll_write(cx, &mut writer)).await?;
            }
            writer.shutdown().await
        };
        let (mut discard, mut flush) = (pin!(discard), pin!(tokio::time::timeout(patience, flush)));
        tokio::select! {
            () = &mut discard => drop(flush.await),
            _ = &mut flush => drop(tokio::time::timeout(FAREWELL, discard).await),
        }
    }
}

/// Reads up to `limit` bytes onto the end of `buffer`, and tells whether the stream is still open.
fn poll_append(
    transport: &mut impl Transport,
    cx: &mut Context<'_>,
    buffer: &mut BytesMut,
    limit: usize,
) -> Poll<bool> {
    pin!(transport.read_buf(&mut buffer.limit(limit)))
        .poll(cx)
        .map(|read| read.is_ok_and(|length| length > 0))
}
