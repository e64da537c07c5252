//! The one driver for every protocol and transport, from a connection's opening to its close.

mod input;
mod turn;

use std::{
    future::poll_fn,
    pin::pin,
    task::{Context, Poll, Waker},
    time::{Duration, Instant},
};

use futures_util::future::BoxFuture;
use tokio::time::sleep_until;
use wirehub_protocols::{CloseReason, Flow, Protocol, websocket};

use super::{
    link::{Link, Transport},
    liveness::Liveness,
};
use crate::{
    broker::{Receipt, join_receipts},
    client::{Answer, Client},
};

pub struct Connection {
    pub client: Client,
    protocol: Box<dyn Protocol>,
    liveness: Liveness,
    /// Back-pressure: nothing is read until this is ready.
    pause: Option<BoxFuture<'static, ()>>,
    /// Nor while a login or a subscription is being decided.
    answer: Option<BoxFuture<'static, Answer>>,
    /// Nothing is read or written until this is ready: an acknowledgement waits for the disk or the cluster.
    sync: Option<Receipt>,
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
            (client.outbox.id, client.arrival.protocol.name(), client.arrival.peer);
        if reason.is_departure() || *reason == CloseReason::ShuttingDown {
            tracing::debug!(%id, protocol, %peer, reason = ?reason.to_string(), "connection closed");
        } else {
            tracing::info!(%id, protocol, %peer, reason = ?reason.to_string(), "connection closed");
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
            self.sync = join_receipts(self.sync.take().into_iter().chain([receipt]));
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
}
