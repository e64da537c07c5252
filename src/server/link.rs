//! A connection's transport, and what has been read from it of an unfinished WebSocket frame.

use std::{
    cell::Cell,
    future::poll_fn,
    pin::pin,
    task::{Context, Poll},
    time::Duration,
};

use bytes::{BufMut, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use wirehub_protocols::{Reassembly, websocket::Decoder};

use crate::client::Wire;

/// How long a client that has been told everything has to close its side.
const FAREWELL: Duration = Duration::from_secs(2);

thread_local! {
    /// Every connection on a thread reads into this, so an idle one owns no buffer.
    static READ_BUFFER: Cell<BytesMut> = Cell::default();
}

/// A byte stream: a socket, or a [`super::pipe`].
pub trait Transport: AsyncRead + AsyncWrite + Unpin + Send + 'static {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send + 'static> Transport for T {}

pub struct Link<T> {
    pub(super) transport: T,
    /// `None` unless the transport carries WebSocket frames.
    pub(super) decoder: Option<Decoder>,
    partial: Reassembly,
    /// `partial` has not been looked at: it came with the HTTP request, or behind a slow login.
    has_early_input: bool,
}

impl<T: Transport> Link<T> {
    pub fn bare(transport: T) -> Self {
        Self { transport, decoder: None, partial: Reassembly::default(), has_early_input: false }
    }

    pub fn websocket(transport: T, decoder: Decoder, early_input: &[u8]) -> Self {
        let mut partial = Reassembly::default();
        partial.keep(early_input.into());
        Self {
            transport,
            decoder: Some(decoder),
            partial,
            has_early_input: !early_input.is_empty(),
        }
    }

    /// What was kept and up to `limit` bytes more, or `None` once the stream has ended.
    pub(super) fn poll_read(
        &mut self,
        cx: &mut Context<'_>,
        limit: usize,
    ) -> Poll<Option<BytesMut>> {
        if std::mem::take(&mut self.has_early_input) {
            return Poll::Ready(Some(self.partial.join(BytesMut::new())));
        }
        let mut buffer = READ_BUFFER.take();
        if !buffer.try_reclaim(limit) {
            buffer = BytesMut::with_capacity(limit);
        }
        let read = pin!(self.transport.read_buf(&mut (&mut buffer).limit(limit))).poll(cx);
        let input = read.map(|read| {
            read.is_ok_and(|length| length > 0).then(|| self.partial.join(buffer.split()))
        });
        READ_BUFFER.set(buffer);
        input
    }

    /// `is_unread`: it may hold whole frames, so the next read must not wait for more.
    pub(super) fn keep(&mut self, rest: BytesMut, is_unread: bool) {
        self.has_early_input = is_unread && !rest.is_empty();
        self.partial.keep(rest);
    }

    /// Writes out `wire` and closes. Input is read and dropped meanwhile: closing a socket with
    /// unread input resets it, and the reset would destroy the last frames on their way.
    pub(super) async fn hang_up(self, wire: &mut Wire, patience: Duration) {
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
