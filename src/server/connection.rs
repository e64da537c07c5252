//! The one driver for every protocol and transport: it reads, writes and keeps the time.

use std::{
    future::poll_fn,
    pin::{Pin, pin},
    task::{Context, Poll, Waker},
    time::{Duration, Instant},
};

use bytes::BytesMut;
use futures_util::future::BoxFuture;
use tokio::time::{Sleep, sleep_until};
use wirehub_protocols::{
    CloseReason, Flow, FrameKind, Protocol, Refusal,
    websocket::{self, Incoming},
};

use super::{
    link::{Link, Transport},
    liveness::{Due, Liveness},
};
use crate::{
    admin::Errands,
    admission::Stage,
    client::{Answer, Client},
};

/// How much one turn writes before other connections have theirs.
const TURN_BYTES: usize = 128 * 1024;
/// A turn that reads this much has probably caught a publisher in the middle of a burst.
const BURST_BYTES: usize = 32 * 1024;
/// Small messages grow several times over in some protocols, so a batch is limited in number too.
const BATCH_MESSAGES: usize = 8192;
/// One WebSocket message can hold any number of a protocol's frames, so it is taken in slices, with a
/// look at the batch after each.
const SLICE_BYTES: usize = 64 * 1024;
/// Compressed input can grow a thousandfold, so past this much growth the rest waits for the next read.
const INFLATED_BYTES: usize = 256 * 1024;

pub struct Connection {
    pub client: Client,
    protocol: Box<dyn Protocol>,
    liveness: Liveness,
    /// Back-pressure: nothing is read until this is ready.
    pause: Option<BoxFuture<'static, ()>>,
    /// Nor while a login or a subscription is being decided.
    answer: Option<BoxFuture<'static, Answer>>,
    /// Nothing is read or written until this is ready: an acknowledgement waits for the disk or the cluster.
    sync: Option<BoxFuture<'static, Result<(), Refusal>>>,
    blocked_since: Option<Instant>,
    /// The bytes read for a batch that is not yet complete.
    gathered: usize,
    /// The last read ended by asking the socket to wake this connection, and nothing else is awaited.
    is_listening: bool,
    opened: bool,
    /// The transport's own ping or pong is on the wire. A protocol's client never sees those, so
    /// writing one must not put off a heart-beat.
    has_control_frame: bool,
    /// The code of the client's WebSocket close frame, to be echoed.
    clients_code: Option<u16>,
}

impl Connection {
    pub fn new(client: Client, protocol: impl Protocol + 'static) -> Self {
        Self {
            liveness: Liveness::new(Instant::now()),
            client,
            protocol: Box::new(protocol),
            pause: None,
            answer: None,
            sync: None,
            blocked_since: None,
            gathered: 0,
            is_listening: false,
            opened: false,
            has_control_frame: false,
            clients_code: None,
        }
    }

    /// Serves the connection over `link` to its end, in a task of its own.
    pub fn spawn<T: Transport>(mut self, mut link: Link<T>) {
        tokio::spawn(async move {
            let reason = self.attach(&mut link).await;
            // Boxed, so that a live connection's task has no room to keep for it.
            Box::pin(self.finish(link, reason)).await;
        });
    }

    /// Lets the protocol begin, and waits until what it has asked for holds on every node. A route
    /// calls this before [`Self::attach`] when a refusal should be an HTTP status.
    pub async fn begin(&mut self) -> Flow {
        self.open()?;
        poll_fn(|cx| match self.poll_answer(cx) {
            Ok(()) if self.answer.is_some() => Poll::Pending,
            flow => Poll::Ready(flow),
        })
        .await?;
        poll_fn(|cx| self.poll_sync(cx)).await
    }

    fn open(&mut self) -> Flow {
        if std::mem::replace(&mut self.opened, true) {
            return Ok(());
        }
        self.client.check_arrival(false)?;
        // Access may have changed since the login.
        self.client.follow_access()?;
        self.drive(|protocol, client| protocol.open(client))
    }

    /// Serves the connection until it should end. Cancelling this loses nothing.
    pub async fn attach<T: Transport>(&mut self, link: &mut Link<T>) -> CloseReason {
        if let Err(reason) = self.open() {
            return reason;
        }
        // Due at once, so that the first turn sets it.
        let mut timer = pin!(sleep_until(self.liveness.opened.into()));
        let mut is_first_turn = true;
        let stir = Waker::from(self.client.outbox.clone());
        self.client.outbox.lend(link.transport.spout());
        poll_fn(|task| {
            let (cx, is_first) =
                (&mut Context::from_waker(&stir), std::mem::take(&mut is_first_turn));
            let turn =
                self.turn(cx, link, timer.as_mut(), is_first).or_else(|reason| match reason {
                    // Whoever closed the outbox may have ended the transport too, and knows better why.
                    CloseReason::Lost => self.park(task.waker()).and(Err(reason)),
                    _ => Err(reason),
                });
            turn.and_then(|()| self.park(task.waker())).err().map_or(Poll::Pending, Poll::Ready)
        })
        .await
    }

    /// The socket has broken. Returns how long the protocol can wait for another, if it can.
    pub fn suspend(&mut self) -> Option<Duration> {
        self.reclaim_socket();
        // Publishers must not wait for this outbox meanwhile.
        self.client.outbox.park(Waker::noop(), Some(Instant::now())).ok()?;
        self.protocol.suspend()
    }

    /// Prepares a suspended connection to be attached to a new socket.
    pub fn resume(&mut self) -> Flow {
        self.reclaim_socket();
        self.client.wire.clear();
        self.liveness.hear(Instant::now());
        self.drive(|protocol, client| protocol.resume(client))
    }

    /// Tells the client why the connection ends, as far as it still listens.
    pub async fn finish<T: Transport>(mut self, link: Link<T>, reason: CloseReason) {
        self.close(&reason);
        if reason != CloseReason::Lost {
            // The last words may be a receipt.
            _ = poll_fn(|cx| self.poll_sync(cx)).await;
            drop(self.protocol);
            let patience = self.client.core.limits().close_timeout();
            link.hang_up(&mut self.client.wire, patience).await;
        }
    }

    /// Leaves the broker, and puts the protocol's and the transport's last words on the wire.
    pub fn close(&mut self, reason: &CloseReason) {
        self.reclaim_socket();
        let client = &mut self.client;
        client.flush_batch();
        client.outbox.close(reason.clone());
        client.core.admin.note_close(client, self.liveness.opened, reason);
        client.leave_seat();
        if client.outbox.was_evicted() {
            client.wire.retract();
        } else if !reason.is_departure() {
            // An outbox may be a batch over its limit, and the wire as full again.
            _ = client.pull(&mut *self.protocol, client.outbox.limit.saturating_mul(3));
        }
        client.wire.release_all_replies();
        let code = self.protocol.close(reason, client);
        client.depart();
        if client.wire.framing.is_websocket() {
            let text = if reason.is_departure() { String::new() } else { reason.to_string() };
            websocket::write_close(self.clients_code.unwrap_or(code), &text, client.wire.control());
        }

        client.core.metrics.count_reason(reason);
        let (id, protocol, peer) =
            (client.outbox.id, client.arrival.protocol.label(), client.arrival.peer);
        if reason.is_departure() || *reason == CloseReason::ShuttingDown {
            tracing::debug!(%id, protocol, %peer, reason = ?reason.to_string(), "connection closed");
        } else {
            tracing::info!(%id, protocol, %peer, reason = ?reason.to_string(), "connection closed");
        }
    }

    /// Does a bounded amount of whatever can be done, and arranges to be woken for the rest. If only
    /// new items have woken it, it just writes them: all else is cold in the cache, and would cost more.
    fn turn<T: Transport>(
        &mut self,
        cx: &mut Context<'_>,
        link: &mut Link<T>,
        mut timer: Pin<&mut Sleep>,
        is_first: bool,
    ) -> Flow {
        self.take_over();
        let is_stirred = self.client.outbox.take_stir() || is_first || !self.is_listening;
        let mut heard = false;
        if is_stirred {
            self.is_listening = false;
            self.client.follow_access()?;
            Errands::run(&mut self.client, &mut *self.protocol, self.liveness.opened);
            // A batch that is being gathered must not be fanned out by the look at the disk.
            let was_gathering = self.gathered > 0;
            let may_read = was_gathering || self.poll_sync(cx)?.is_ready();
            heard = (may_read && self.read(cx, link)?) || was_gathering;
            let has_partial_frame =
                link.held_bytes() > 0 || self.protocol.partial_frame_bytes() > Some(0);
            self.liveness.is_mid_frame = self.is_listening && has_partial_frame;
            if self.gathered > 0 && !is_first {
                return Ok(());
            }
        }

        let timer_rang = is_first || is_stirred && timer.is_elapsed();
        if timer_rang {
            self.keep_time()?;
        }
        let mut is_synced = !is_stirred || self.poll_sync(cx)?.is_ready();
        let involved = is_synced && self.client.pull(&mut *self.protocol, TURN_BYTES)?;
        if involved {
            is_synced = self.poll_sync(cx)?.is_ready();
        }
        if is_synced {
            self.write(cx, link)?;
        } else {
            // Publishers do not wait for a blocked connection, and so not for its disk.
            self.blocked_since.get_or_insert_with(Instant::now);
            self.is_listening = false;
        }

        if is_stirred || involved || self.blocked_since.is_some() {
            let wire = &self.client.wire;
            let own = self.protocol.kept_bytes()
                + link.held_bytes()
                + self.protocol.partial_frame_bytes().unwrap_or(0);
            self.client.outbox.report_held(own, wire.total_len(), wire.last_chunk());
        }

        // A delivery can only move deadlines later, and a timer that rings early is simply reset.
        if timer_rang || heard || involved || self.liveness.is_mid_frame {
            let (deadline, _) = self.next_due();
            if timer_rang || deadline < timer.deadline().into_std() {
                timer.as_mut().reset(deadline.into());
                // After many reads tokio would put the poll off, and the timer would have no waker.
                if pin!(tokio::task::unconstrained(timer)).poll(cx).is_ready() {
                    cx.waker().wake_by_ref();
                }
            }
        }
        Ok(())
    }

    fn park(&self, task: &Waker) -> Flow {
        // Only the client's input ends a hold, so nobody is to wake this task or wait for it.
        let held_since = self.client.is_holding_deliveries().then_some(self.liveness.opened);
        match self.blocked_since.or(held_since) {
            None if self.is_listening && self.client.wire.is_empty() => {
                self.client.outbox.rest(task)
            }
            since => self.client.outbox.park(task, since),
        }
    }

    fn take_over(&mut self) {
        if let Some(rest) = self.client.outbox.take_over() {
            self.client.wire.resume_frame(rest);
        }
    }

    fn reclaim_socket(&mut self) {
        self.client.outbox.lend(None);
        self.take_over();
    }

    /// Returns whether the protocol may have had input.
    fn read<T: Transport>(
        &mut self,
        cx: &mut Context<'_>,
        link: &mut Link<T>,
    ) -> Result<bool, CloseReason> {
        let so_far = std::mem::take(&mut self.gathered);
        self.answer = self.answer.take().or_else(|| self.client.take_question());
        let was_waiting = self.answer.is_some();
        self.poll_answer(cx)?;
        self.pause = self.pause.take().or_else(|| self.client.take_pause());
        self.pause.take_if(|pause| pause.as_mut().poll(cx).is_ready());
        let is_closing = self.client.core.admission.has_reached(Stage::Closing);
        if self.pause.is_some() || self.answer.is_some() || is_closing {
            // It is the hub that is not listening.
            self.liveness.hear(Instant::now());
            return Ok(was_waiting);
        }

        let outbox_bytes = self.client.outbox.limit;
        let (limit, mut total) = (self.client.core.broker.batch_bytes(outbox_bytes), so_far);
        // A client that asks and never reads the answers is made to wait.
        while self.client.wire.total_len() <= outbox_bytes {
            if total >= limit || self.client.batch_len() >= BATCH_MESSAGES || self.answer.is_some()
            {
                // Only a read that finds nothing asks the socket to wake this task.
                cx.waker().wake_by_ref();
                break;
            }
            if let Some((kind, rest)) = link.take_put_off() {
                total += rest.len().min(SLICE_BYTES);
                self.liveness.hear(Instant::now());
                self.receive(kind, rest, link)?;
                continue;
            }
            if let Poll::Ready(input) = link.poll_read(cx, limit - total) {
                total += self.handle_input(input.ok_or(CloseReason::Lost)?, link)?;
                continue;
            }
            // Longer runs mean fewer writes, so give the rest of a burst one look at the sockets to arrive.
            if total - so_far >= BURST_BYTES && pin!(tokio::task::yield_now()).poll(cx).is_pending()
            {
                self.gathered = total;
            } else {
                self.is_listening = true;
            }
            break;
        }
        Ok(was_waiting || total > so_far)
    }

    /// Returns the length of `input`, or of its messages where they inflate to more.
    fn handle_input<T: Transport>(
        &mut self,
        mut input: BytesMut,
        link: &mut Link<T>,
    ) -> Result<usize, CloseReason> {
        self.client.check_arrival(true)?;
        let (length, mut decoded) = (input.len(), 0);
        self.liveness.hear(Instant::now());
        if link.decoder.is_none() {
            return self.receive(FrameKind::Binary, input, link).map(|()| length.min(SLICE_BYTES));
        }
        let mut must_stop = self.answer.is_some();
        while !must_stop && let Some(incoming) = link.decode(&mut input)? {
            if let Incoming::Message(_, data) = &incoming {
                decoded += data.len();
            }
            self.handle_websocket(incoming, link)?;
            must_stop = self.answer.is_some()
                || decoded > length + INFLATED_BYTES
                || link.has_put_off()
                || self.client.batch_len() >= BATCH_MESSAGES
                || self.client.wire.total_len() > self.client.outbox.limit;
        }
        link.keep(input, length, must_stop);
        Ok(length.max(decoded))
    }

    fn handle_websocket<T: Transport>(&mut self, incoming: Incoming, link: &mut Link<T>) -> Flow {
        match incoming {
            Incoming::Message(kind, data) => self.receive(kind, data, link)?,
            Incoming::Ping(payload) => {
                self.has_control_frame = true;
                websocket::write_pong(&payload, self.client.wire.control());
            }
            Incoming::Pong => {}
            Incoming::Close(code) => {
                self.clients_code = code;
                return Err(CloseReason::ClosedByClient);
            }
        }
        Ok(())
    }

    fn receive<T: Transport>(
        &mut self,
        kind: FrameKind,
        mut data: BytesMut,
        link: &mut Link<T>,
    ) -> Flow {
        if data.len() > SLICE_BYTES && self.protocol.partial_frame_bytes().is_some() {
            link.put_off(kind, data.split_off(SLICE_BYTES));
        }
        self.drive(|protocol, client| protocol.receive(kind, data, client))
    }

    /// Calls the protocol, and starts on any question that it asks.
    fn drive(&mut self, call: impl FnOnce(&mut dyn Protocol, &mut Client) -> Flow) -> Flow {
        call(&mut *self.protocol, &mut self.client)?;
        // Most logins are ready at once; the next turn asks again about one that is not.
        self.poll_answer(&mut Context::from_waker(Waker::noop()))
    }

    fn poll_answer(&mut self, cx: &mut Context<'_>) -> Flow {
        while let Some(mut pending) = self.answer.take().or_else(|| self.client.take_question()) {
            let Poll::Ready(answer) = pending.as_mut().poll(cx) else {
                self.answer = Some(pending);
                break;
            };
            self.client.give_answer(answer, &mut *self.protocol)?;
        }
        Ok(())
    }

    /// Fans out what has been published, and is ready once the wire holds no acknowledgement that
    /// is not yet true.
    fn poll_sync(&mut self, cx: &mut Context<'_>) -> Poll<Flow> {
        if let Some(receipt) = self.client.settle() {
            self.sync = Some(match self.sync.take() {
                Some(earlier) => Box::pin(async { earlier.await.and(receipt.await) }),
                None => receipt,
            });
        }
        let Some(sync) = &mut self.sync else { return Poll::Ready(Ok(())) };
        self.liveness.hear(Instant::now());
        let outcome = std::task::ready!(sync.as_mut().poll(cx));
        self.sync = None;
        Poll::Ready(outcome.map_err(|refusal| {
            self.client.wire.retract();
            refusal.into()
        }))
    }

    fn write<T: Transport>(&mut self, cx: &mut Context<'_>, link: &mut Link<T>) -> Flow {
        let wire = &mut self.client.wire;
        let before = wire.len();
        let mut is_blocked = false;
        while !wire.is_empty() && !is_blocked {
            match wire.poll_write(cx, &mut link.transport) {
                Poll::Ready(written) => written.map_err(|_| CloseReason::Lost)?,
                Poll::Pending => is_blocked = true,
            }
        }
        // TLS takes more than the socket does.
        is_blocked = is_blocked || link.poll_flush(cx)?.is_pending();
        if wire.len() < before {
            self.blocked_since = None;
            if !std::mem::take(&mut self.has_control_frame) {
                self.liveness.speak();
            }
        }
        self.blocked_since = is_blocked.then(|| self.blocked_since.unwrap_or_else(Instant::now));
        if !is_blocked && before > self.client.outbox.limit {
            // Reading had stopped for want of room.
            cx.waker().wake_by_ref();
        }
        Ok(())
    }

    fn next_due(&mut self) -> (Instant, Due) {
        let client = &self.client;
        self.liveness.want(self.protocol.keep_alive());
        self.liveness.next_due(
            &client.core.limits(),
            client.wire.framing,
            client.arrival.identity.as_deref(),
        )
    }

    /// Does the first thing that is due; the timer rings again for any other.
    fn keep_time(&mut self) -> Flow {
        let (deadline, due) = self.next_due();
        let now = Instant::now();
        match due {
            _ if deadline > now => Ok(()),
            Due::Close(reason) => Err(reason),
            Due::Wake => self.drive(|protocol, client| protocol.handle_timeout(client)),
            Due::Heartbeat => {
                self.liveness.speak();
                self.protocol.send_heartbeat(&mut self.client);
                Ok(())
            }
            Due::Ping => {
                self.liveness.ping(now);
                self.has_control_frame = true;
                self.client.wire.framing.write_ping(self.client.wire.control());
                Ok(())
            }
        }
    }
}
