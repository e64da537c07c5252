//! One connection of a link: reads and writes at once, and notices silence.

use std::{
    collections::VecDeque,
    future::{pending, poll_fn},
    task::{Context, Poll, ready},
    time::Duration,
};

use futures_util::{
    FutureExt, SinkExt, StreamExt,
    stream::{SplitSink, SplitStream},
};
use tokio::{
    sync::mpsc,
    time::{Instant, Interval, MissedTickBehavior, interval_at, sleep_until},
};
use tokio_tungstenite::tungstenite::{Error, Message as Frame};

use super::{Bridge, Called, Dialect, End, Wire, caller::Call};
use crate::broker::rpc;
use crate::upstream::{
    socket::{self, Socket},
    status::State,
    supervisor::Failure,
};

const BETWEEN_PINGS: Duration = Duration::from_secs(15);
/// Silence is counted in pings, so that time spent waiting for the hub is not held against a server.
const MAX_UNANSWERED_PINGS: u32 = 3;
const FRAMES_A_BATCH: usize = 64;
/// Only a server that asks for answers and does not read them makes this many wait.
const MAX_UNSENT_FRAMES: usize = 100_000;

pub struct Session {
    pub(super) wire: Wire,
    /// `None` until the dialect is ready.
    pub(super) calls: Option<mpsc::Receiver<Call>>,
    sink: SplitSink<Socket, Frame>,
    stream: SplitStream<Socket>,
    is_writing: bool,
    pings: Interval,
    unanswered_pings: u32,
}

type Read = Option<Result<Frame, Error>>;

impl Session {
    pub(super) fn new(socket: Socket, bridge: Bridge) -> Self {
        let (sink, stream) = socket.split();
        let mut pings = interval_at(Instant::now() + BETWEEN_PINGS, BETWEEN_PINGS);
        pings.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let wire = Wire::new(bridge);
        Self { wire, calls: None, sink, stream, is_writing: false, pings, unanswered_pings: 0 }
    }

    /// Handles the next thing that happens. What was heard is published, even if the link then ends.
    pub(super) async fn step(&mut self, dialect: &mut impl Dialect) -> Result<(), End> {
        let outcome = self.handle_next(dialect).await;
        let Wire { heard, bridge, .. } = &mut self.wire;
        let count = heard.len();
        if count > 0
            && let Err(failure) = bridge.accept(std::mem::take(heard)).await
        {
            // None of these protocols sends a message again.
            (0..count).for_each(|_| bridge.lose(&failure.reason));
        }
        outcome
    }

    async fn handle_next(&mut self, dialect: &mut impl Dialect) -> Result<(), End> {
        let wire = &mut self.wire;
        if wire.frames.len() > MAX_UNSENT_FRAMES {
            return Err(End::failed("the server does not read what is sent to it"));
        }
        self.is_writing |= !wire.frames.is_empty();
        let may_send = wire.is_ready() && !self.is_writing && wire.job.is_none();
        tokio::select! {
            read = self.stream.next() => return self.read_batch(read, dialect),
            written = poll_fn(|cx| write(&mut self.sink, &mut wire.frames, cx)), if self.is_writing => {
                written.map_err(socket::broken)?;
                self.is_writing = false;
                wire.unwritten.drain(..).for_each(|id| wire.bridge.confirm(id));
            }
            outgoing = wire.bridge.next_outgoing(), if may_send => {
                if let Err(cause) = dialect.send(&outgoing, wire) {
                    wire.bridge.abandon(outgoing.id, cause);
                }
            }
            Some((request, reply)) = if_any(self.calls.as_mut().map(mpsc::Receiver::recv)), if !self.is_writing => {
                // A caller that was told of a timeout must not have its call made afterwards.
                if !reply.is_closed() {
                    match dialect.call(&request, wire) {
                        Ok(Called::Asked(id)) => wire.await_call(id, reply),
                        Ok(Called::Done(result)) => _ = reply.send(rpc::result(&result)),
                        Err(error) => _ = reply.send(Err(error)),
                    }
                }
            }
            done = if_any(wire.job.as_mut()) => {
                wire.job = None;
                done?;
                dialect.job_done(wire);
            }
            () = if_any(wire.wake_at.map(sleep_until)) => {
                wire.wake_at = None;
                dialect.wake(wire)?;
            }
            _ = self.pings.tick() => self.ping()?,
        }
        Ok(())
    }

    fn read_batch(&mut self, first: Read, dialect: &mut impl Dialect) -> Result<(), End> {
        self.unanswered_pings = 0;
        self.read(first, dialect)?;
        for _ in 1..FRAMES_A_BATCH {
            let Some(read) = self.stream.next().now_or_never() else { break };
            self.read(read, dialect)?;
        }
        Ok(())
    }

    fn read(&mut self, read: Read, dialect: &mut impl Dialect) -> Result<(), End> {
        match read.transpose().map_err(socket::broken)? {
            Some(Frame::Text(text)) => dialect.receive(text.into(), &mut self.wire),
            Some(Frame::Binary(bytes)) => dialect.receive(bytes, &mut self.wire),
            Some(Frame::Close(Some(frame))) => {
                Err(dialect.closed(frame.code.into(), socket::closed(Some(frame))))
            }
            Some(Frame::Close(None)) | None => Err(socket::closed(None).into()),
            Some(_) => Ok(()),
        }
    }

    fn ping(&mut self) -> Result<(), Failure> {
        if self.unanswered_pings == MAX_UNANSWERED_PINGS {
            let reason = format!("no answer to {MAX_UNANSWERED_PINGS} pings");
            return Err(Failure { state: State::Stale, ..Failure::new(reason) });
        }
        self.unanswered_pings += 1;
        self.wire.frames.push_back(Frame::Ping(Default::default()));
        self.wire.forget_ended_calls();
        Ok(())
    }
}

fn write(
    sink: &mut SplitSink<Socket, Frame>,
    frames: &mut VecDeque<Frame>,
    context: &mut Context<'_>,
) -> Poll<Result<(), Error>> {
    loop {
        ready!(sink.poll_ready_unpin(context))?;
        let Some(frame) = frames.pop_front() else { return sink.poll_flush_unpin(context) };
        sink.start_send_unpin(frame)?;
    }
}

async fn if_any<F: Future>(future: Option<F>) -> F::Output {
    match future {
        Some(future) => future.await,
        None => pending().await,
    }
}
