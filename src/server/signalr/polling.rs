//! The long-polling transport.

use std::{sync::Arc, time::Duration};

use axum::{
    http::{StatusCode, header},
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use tokio::{
    sync::{mpsc, watch},
    time::timeout,
};
use wirehub_protocols::{CloseReason, Framing, Refusal, signalr::Transport};

use super::{
    Visit,
    sessions::{self, Carrier, SessionId, Sessions, time_left},
};
use crate::{
    access::Identity,
    server::{ApiError, Link, pipe},
};

/// About the most that one poll answers with. More than that waits in the connection's outbox.
const BODY_BYTES: usize = 1024 * 1024;

/// What a connection's polls share.
pub struct Polls {
    pub input: mpsc::Sender<Bytes>,
    state: watch::Sender<State>,
}

#[derive(Default)]
struct State {
    /// Whole messages, for the next poll.
    queued: Vec<u8>,
    /// The connection has closed, and nothing will follow what is queued.
    closed: bool,
    /// The client knows that the connection is over.
    stopped: bool,
    /// The number of the latest poll, which alone may answer with messages.
    latest: u64,
    open_polls: usize,
}

pub(super) async fn poll(sessions: &Arc<Sessions>, visit: &Visit) -> Result<Response, ApiError> {
    let body = match sessions.find(visit).await? {
        // The client waits for this first answer before it sends its handshake.
        (id, Carrier::Unclaimed { .. }) => start(sessions, id, visit).map(|()| Some(Vec::new()))?,
        (id, Carrier::Polling(polls)) => {
            let patience = sessions.core.config.signalr.poll_timeout();
            let body = polls.next(patience, &visit.identity).await;
            if polls.state.borrow().stopped {
                sessions.remove(id);
            }
            body
        }
        _ => return Err(sessions::other_transport()),
    };
    let uncached = [(header::CACHE_CONTROL, "no-cache, no-store")];
    Ok(match body {
        Some(body) => (uncached, body).into_response(),
        None => (StatusCode::NO_CONTENT, uncached).into_response(),
    })
}

fn start(sessions: &Arc<Sessions>, id: SessionId, visit: &Visit) -> Result<(), ApiError> {
    let config = &sessions.core.config.signalr;
    let slot = sessions.polling.take(1, config.polling_connections.get() as usize);
    let slot = slot
        .ok_or_else(|| Refusal::Unavailable("the hub has too many polling connections".into()))?;
    let (pipe, ends) = pipe::pipe();

    let polls = Arc::new(Polls { input: ends.input, state: watch::Sender::default() });
    let registration = sessions.claim(id, Carrier::Polling(polls.clone()))?;

    let connection = sessions.connection(visit, Transport::LongPolling, Framing::Bare);
    let (outbox, patience) = (connection.client.outbox.clone(), config.disconnect_timeout());
    connection.spawn(Link::bare(pipe));
    tokio::spawn(async move {
        let mut output = ends.output;
        let reason = tokio::select! {
            reason = polls.left(patience) => reason,
            () = polls.collect(&mut output) => polls.left(patience).await,
        };
        // A client whose polls are refused is not lost.
        let has_expired = reason == CloseReason::Lost && registration.has_lapsed();
        outbox.close(if has_expired { CloseReason::TokenExpired } else { reason });
        drop((registration, slot));
    });
    Ok(())
}

impl Polls {
    pub fn stop(&self) {
        self.state.send_modify(|state| state.stopped = true);
    }

    /// Waits for messages. `None` tells the client to poll no more, or this poll that it is replaced.
    async fn next(&self, patience: Duration, who: &Identity) -> Option<Vec<u8>> {
        let poll = OpenPoll::new(&self.state);
        let is_over = |state: &State| state.stopped || state.latest != poll.number;
        let is_ready = |state: &State| is_over(state) || state.closed || !state.queued.is_empty();
        let waited = timeout(patience.min(time_left(who)), self.until(is_ready)).await;
        // A timer can ring late, and by then there may be messages that the token is too old for.
        if waited.is_err() || time_left(who).is_zero() {
            return Some(Vec::new());
        }
        let mut body = None;
        self.state.send_modify(|state| match state.queued.is_empty() {
            _ if is_over(state) => {}
            true => state.stopped = true,
            false => body = Some(std::mem::take(&mut state.queued)),
        });
        body
    }

    /// Queues the connection's output for the polls, to its end.
    async fn collect(&self, output: &mut mpsc::Receiver<Bytes>) {
        while let Some(messages) = output.recv().await {
            self.state.send_modify(|state| state.queued.extend_from_slice(&messages));
            self.until(|state| state.queued.len() < BODY_BYTES).await;
        }
        self.state.send_modify(|state| state.closed = true);
    }

    /// Waits until the client has stopped, or has had no poll open for `patience`.
    async fn left(&self, patience: Duration) -> CloseReason {
        loop {
            self.until(|state| state.stopped || state.open_polls == 0).await;
            let (stopped, last) = {
                let state = self.state.borrow();
                (state.stopped, state.latest)
            };
            if stopped {
                return CloseReason::ClosedByClient;
            }
            let returned =
                self.until(|state| state.stopped || state.latest != last || state.open_polls > 0);
            if timeout(patience, returned).await.is_err() {
                return CloseReason::Lost;
            }
        }
    }

    async fn until(&self, holds: impl FnMut(&State) -> bool) {
        _ = self.state.subscribe().wait_for(holds).await;
    }
}

/// Counts a poll as open until it is answered or its client hangs up.
struct OpenPoll<'a> {
    state: &'a watch::Sender<State>,
    number: u64,
}

impl<'a> OpenPoll<'a> {
    fn new(state: &'a watch::Sender<State>) -> Self {
        let mut number = 0;
        state.send_modify(|state| {
            state.open_polls += 1;
            state.latest += 1;
            number = state.latest;
        });
        Self { state, number }
    }
}

impl Drop for OpenPoll<'_> {
    fn drop(&mut self) {
        self.state.send_modify(|state| state.open_polls -= 1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_poll_that_outlives_its_token_leaves_the_messages_to_the_next() {
        let state = watch::Sender::new(State { queued: b"news".into(), ..State::default() });
        let polls = Polls { input: mpsc::channel(1).0, state };
        let expired = Identity { expires_at: Some(1), ..Identity::default() };
        assert_eq!(polls.next(Duration::MAX, &expired).await.unwrap(), b"");
        assert_eq!(polls.next(Duration::MAX, &Identity::default()).await.unwrap(), b"news");
    }
}
