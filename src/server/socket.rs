//! An accepted connection, with or without TLS.

use std::{
    io::{self, ErrorKind::WouldBlock, IoSlice},
    net::Shutdown,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use socket2::SockRef;
use tokio::{
    io::{AsyncRead, AsyncWrite, Interest, ReadBuf},
    net::TcpStream,
};
use tokio_rustls::server::TlsStream;

use super::link::Transport;
use crate::broker::Spout;

pub enum Socket {
    /// Shared, so that it can be lent as a [`Spout`].
    Plain(Arc<TcpStream>),
    /// Boxed, so that a plain socket has no room to keep for it.
    Tls(Box<TlsStream<TcpStream>>),
}

impl Transport for Socket {
    fn spout(&self) -> Option<Arc<dyn Spout>> {
        match self {
            Self::Plain(stream) => Some(stream.clone()),
            Self::Tls(_) => None,
        }
    }
}

impl Spout for TcpStream {
    fn write(&self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        match slices {
            // `send` is cheaper than `writev`.
            [only] => SockRef::from(self).send(only),
            _ => SockRef::from(self).send_vectored(slices),
        }
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let stream = match self.get_mut() {
            Self::Plain(stream) => stream,
            Self::Tls(stream) => return Pin::new(stream).poll_read(cx, buffer),
        };
        loop {
            ready!(stream.poll_read_ready(cx))?;
            let (room, mut read) = (buffer.remaining(), Err(WouldBlock.into()));
            _ = stream.try_io(Interest::READABLE, || {
                read = stream.try_read_buf(buffer);
                // With epoll a short read has emptied the socket, and saying so saves asking again.
                let is_short = matches!(read, Ok(length) if 0 < length && length < room);
                if is_short && cfg!(target_os = "linux") { Err(WouldBlock.into()) } else { Ok(()) }
            });
            if !matches!(&read, Err(error) if error.kind() == WouldBlock) {
                return Poll::Ready(read.map(drop));
            }
        }
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let stream = match self.get_mut() {
            Self::Plain(stream) => stream,
            Self::Tls(stream) => return Pin::new(stream).poll_write_vectored(cx, slices),
        };
        loop {
            ready!(stream.poll_write_ready(cx))?;
            match stream.try_io(Interest::WRITABLE, || Spout::write(&**stream, slices)) {
                Err(error) if error.kind() == WouldBlock => {}
                written => return Poll::Ready(written),
            }
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        match self.get_mut() {
            Self::Plain(_) => Poll::Ready(Ok(())),
            Self::Tls(stream) => Pin::new(stream).poll_flush(cx),
        }
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        match self.get_mut() {
            Self::Plain(stream) => Poll::Ready(SockRef::from(&**stream).shutdown(Shutdown::Write)),
            Self::Tls(stream) => Pin::new(stream).poll_shutdown(cx),
        }
    }
}
