//! A transport in memory, for connections that live across HTTP requests and responses.

use std::{
    convert::Infallible,
    io::{self, IoSlice},
    pin::Pin,
    task::{Context, Poll, ready},
};

use axum::{
    body::Body,
    http::header,
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    sync::mpsc,
};
use tokio_util::sync::PollSender;

/// How many writes, or request bodies, may wait for the other end.
const DEPTH: usize = 4;

/// The connection's end. It sees the stream end when every [`PipeEnds::input`] has been dropped.
pub struct Pipe {
    input: mpsc::Receiver<Bytes>,
    unread: Bytes,
    output: PollSender<Bytes>,
}

/// The HTTP handlers' end.
pub struct PipeEnds {
    /// What the client sends.
    pub input: mpsc::Sender<Bytes>,
    /// What it is sent. Each piece is whole frames, and the last is followed by `None`.
    pub output: mpsc::Receiver<Bytes>,
}

pub fn pipe() -> (Pipe, PipeEnds) {
    let (input_sender, input) = mpsc::channel(DEPTH);
    let (output, output_receiver) = mpsc::channel(DEPTH);
    let pipe = Pipe { input, unread: Bytes::new(), output: PollSender::new(output) };
    (pipe, PipeEnds { input: input_sender, output: output_receiver })
}

/// Answers with `output` as Server-Sent Events. `held` is dropped when the response ends or the
/// client goes.
pub fn event_stream(mut output: mpsc::Receiver<Bytes>, held: impl Send + 'static) -> Response {
    // A first comment, because clients and proxies wait for some of the body.
    let opening = stream::iter([Bytes::from_static(b":\r\n")]);
    let events = stream::poll_fn(move |cx| {
        let _held = &held;
        output.poll_recv(cx)
    });
    let headers = [
        (header::CONTENT_TYPE.as_str(), "text/event-stream"),
        (header::CACHE_CONTROL.as_str(), "no-cache, no-store"),
        ("x-accel-buffering", "no"),
    ];
    (headers, Body::from_stream(opening.chain(events).map(Ok::<_, Infallible>))).into_response()
}

impl super::link::Transport for Pipe {}

impl AsyncRead for Pipe {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        while self.unread.is_empty() {
            match ready!(self.input.poll_recv(cx)) {
                Some(bytes) => self.unread = bytes,
                None => return Poll::Ready(Ok(())),
            }
        }
        let length = self.unread.len().min(buffer.remaining());
        buffer.put_slice(&self.unread.split_to(length));
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Pipe {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    /// Takes all or nothing, which keeps frames whole.
    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let sent = ready!(self.output.poll_reserve(cx)).and_then(|()| {
            let piece = slices.iter().map(|slice| &**slice).collect::<Vec<_>>().concat();
            let length = piece.len();
            self.output.send_item(piece.into()).map(|()| length)
        });
        Poll::Ready(sent.map_err(|_| io::ErrorKind::BrokenPipe.into()))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, _cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.output.close();
        Poll::Ready(Ok(()))
    }
}
