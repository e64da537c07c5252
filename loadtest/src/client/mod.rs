//! One connection to the server, in any protocol.

mod carry;
mod frames;
mod target;
mod upgrade;

use std::{
    cell::RefCell,
    future::poll_fn,
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use anyhow::{Context as _, Result, ensure};
use tokio::{
    io::ReadBuf,
    time::{self, Interval, MissedTickBehavior},
};

pub use self::target::Target;
use self::{
    carry::Carry,
    frames::{Frame, FrameReader},
    target::Stream,
};
use crate::{
    check::{Batch, Check},
    clock::Tick,
    dialect::{Dialect, Heard, KEEP_ALIVE, Protocol},
};

/// A server that pings and never reads must not fill the harness's memory with answers.
const MAX_UNSENT_BYTES: usize = 1 << 30;

thread_local! {
    static READ_BUFFER: RefCell<Vec<u8>> = RefCell::new(vec![0; 256 * 1024]);
}

pub struct Client {
    stream: Box<dyn Stream>,
    frames: FrameReader,
    packets: Carry,
    dialect: Box<dyn Dialect>,
    output: Output,
    keep_alive: Interval,
    /// Requests that the server has yet to confirm.
    unconfirmed: usize,
}

struct Output {
    opcode: u8,
    packet: Vec<u8>,
    frames: Vec<u8>,
    written: usize,
}

impl Client {
    /// Connects, logs in and subscribes. `channels` are in the hub's spelling.
    pub async fn join(
        target: &Target,
        protocol: Protocol,
        index: usize,
        channels: &[String],
    ) -> Result<Self> {
        let mut step = "connecting";
        let joining = async {
            let mut stream = target.open(index).await?;
            step = "upgrading";
            let early = upgrade::upgrade(&mut *stream, target, protocol).await?;
            step = "logging in";
            let mut client = Self::greet(stream, target, protocol);
            client.receive(&early, &mut (), &mut Batch::default())?;
            client.confirm(0).await?;
            step = "subscribing";
            for (id, channel) in channels.iter().enumerate() {
                let channel = protocol.spell(channel)?;
                client.output.packet(|out| client.dialect.subscribe(&channel, id, out));
            }
            client.unconfirmed = channels.len();
            client.confirm(0).await?;
            anyhow::Ok(client)
        };
        let patience = target.options.timeout;
        let joined = time::timeout(patience, Box::pin(joining)).await;
        let joined = joined.unwrap_or_else(|_| Err(anyhow::anyhow!("no answer in {patience:?}")));
        joined.with_context(|| format!("{step} ({protocol})"))
    }

    /// Queues a publication. `channel` is in the protocol's spelling.
    pub fn publish(&mut self, channel: &str, payload: &[u8]) {
        self.output.packet(|out| self.dialect.publish(channel, payload, out));
        self.unconfirmed += usize::from(self.dialect.confirms_publications());
    }

    pub fn unsent_bytes(&self) -> usize {
        self.output.frames.len() - self.output.written
    }

    pub fn unconfirmed(&self) -> usize {
        self.unconfirmed
    }

    /// Sends all that is queued, and waits until at most `allowed` requests are unconfirmed.
    pub async fn confirm(&mut self, allowed: usize) -> Result<()> {
        let mut ignored = Batch::default();
        poll_fn(|cx| {
            while self.poll_write(cx)?.is_pending() || self.unconfirmed > allowed {
                ready!(self.poll_read(cx, &mut (), &mut ignored))?;
            }
            Poll::Ready(Ok(()))
        })
        .await
    }

    /// Keeps the connection alive until one socket read has gone through `check`. Cancel-safe.
    pub async fn read(&mut self, check: &mut impl Check, batch: &mut Batch) -> Result<()> {
        poll_fn(|cx| {
            while self.keep_alive.poll_tick(cx).is_ready() {
                self.output.packet(|out| out.extend_from_slice(self.dialect.keep_alive()));
            }
            // A server that hangs up may have said why first, so a failed write is left for the
            // reads to find.
            _ = self.poll_write(cx);
            self.poll_read(cx, check, batch)
        })
        .await
    }

    fn greet(stream: Box<dyn Stream>, target: &Target, protocol: Protocol) -> Self {
        let dialect = protocol.dialect(&target.options);
        let opcode = if protocol.is_binary() { frames::BINARY } else { frames::TEXT };
        let mut output = Output { opcode, packet: Vec::new(), frames: Vec::new(), written: 0 };
        output.packet(|out| dialect.greet(&target.options, out));
        // Real clients do not all ping in the same instant.
        let first = KEEP_ALIVE - Duration::from_millis(rand::random_range(0..5000));
        let mut keep_alive = time::interval_at(time::Instant::now() + first, KEEP_ALIVE);
        keep_alive.set_missed_tick_behavior(MissedTickBehavior::Delay);
        Self {
            stream,
            frames: FrameReader::new(target.options.deflate),
            packets: Carry::default(),
            unconfirmed: usize::from(dialect.confirms_greeting()),
            dialect,
            output,
            keep_alive,
        }
    }

    fn poll_write(&mut self, cx: &mut Context<'_>) -> Poll<Result<()>> {
        let Output { frames, written, .. } = &mut self.output;
        if frames.is_empty() {
            return Poll::Ready(Ok(()));
        }
        let mut stream = Pin::new(&mut *self.stream);
        let mut write = || {
            while *written < frames.len() {
                match ready!(stream.as_mut().poll_write(cx, &frames[*written..]))? {
                    0 => return Poll::Ready(Err(std::io::ErrorKind::WriteZero.into())),
                    count => *written += count,
                }
            }
            stream.as_mut().poll_flush(cx)
        };
        ready!(write()).context("the connection broke")?;
        frames.clear();
        *written = 0;
        Poll::Ready(Ok(()))
    }

    fn poll_read(
        &mut self,
        cx: &mut Context<'_>,
        check: &mut impl Check,
        batch: &mut Batch,
    ) -> Poll<Result<()>> {
        READ_BUFFER.with_borrow_mut(|buffer| {
            let mut buffer = ReadBuf::new(buffer);
            let read = ready!(Pin::new(&mut *self.stream).poll_read(cx, &mut buffer));
            read.context("the connection broke")?;
            Poll::Ready(match buffer.filled() {
                [] => Err(anyhow::anyhow!("the server hung up")),
                data => self.receive(data, check, batch),
            })
        })
    }

    fn receive(&mut self, data: &[u8], check: &mut impl Check, batch: &mut Batch) -> Result<()> {
        batch.now = Tick::now();
        batch.bytes += data.len() as u64;
        let Self { frames, packets, dialect, output, unconfirmed, .. } = self;
        frames.read(data, |frame| match frame {
            Frame::Ping(payload) => {
                frames::write_frame(frames::PONG, payload, &mut output.frames);
                Ok(())
            }
            Frame::Message(message) => packets.feed(message, |bytes| {
                let Some(length) = dialect.packet_length(bytes)? else { return Ok(None) };
                let packet = &bytes[..length];
                if !check.claim(packet, batch) {
                    match dialect.hear(packet)? {
                        Heard::Delivery(payload) => check.delivery(payload, batch),
                        Heard::Confirmation => *unconfirmed = unconfirmed.saturating_sub(1),
                        Heard::Ping { answer } => output.packet(|out| out.extend(answer)),
                        Heard::Nothing => {}
                    }
                }
                Ok(Some(length))
            }),
        })?;
        ensure!(self.unsent_bytes() <= MAX_UNSENT_BYTES, "the server has stopped reading");
        Ok(())
    }
}

impl Output {
    /// Queues what `write` writes, if anything, as one frame.
    fn packet(&mut self, write: impl FnOnce(&mut Vec<u8>)) {
        self.packet.clear();
        write(&mut self.packet);
        if !self.packet.is_empty() {
            frames::write_frame(self.opcode, &self.packet, &mut self.frames);
        }
    }
}

/// The start of a server's text, without our secrets and safe to print on a terminal.
pub fn quoted(text: &[u8]) -> String {
    let text = crate::secrets::hidden(&String::from_utf8_lossy(text)).into_bytes();
    format!("{:?}", String::from_utf8_lossy(&text[..text.len().min(300)]).trim())
}
