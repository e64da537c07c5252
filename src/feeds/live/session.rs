//! One connection to a venue, from its upgrade to its end.

use std::time::Duration;

use bytes::Bytes;
use futures_util::{FutureExt, SinkExt, StreamExt};
use tokio::time::{Instant, sleep_until, timeout};
use tokio_tungstenite::tungstenite::{Error, Message as Frame};

use super::{Live, pacer::Pacer, streams::Streams};
use crate::{
    feeds::{intake::BATCH_BYTES, venue::Heard},
    upstream::{
        socket::{self, Socket},
        status::{State, Status},
        supervisor::{Failure, Link, Retry},
    },
};

/// How long a connection outlasts its last stream, so that a page reload needs no new one.
const LINGER: Duration = Duration::from_secs(2);

/// How long a venue that is not silent may leave a request unanswered.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(60);

const GOODBYE_TIMEOUT: Duration = Duration::from_millis(500);

/// Frames that hold next to nothing still cost time, so they too must fill a batch.
const FRAME_OVERHEAD: usize = 32;

pub struct Session<'a> {
    link: &'a mut Live,
    socket: Socket,
    status: &'a mut Status,
    streams: Streams,
    pacer: Pacer,
    /// Whether what is wanted may differ from what has been asked for.
    unsettled: bool,
    /// Whether the venue has answered a request or sent data.
    proven: bool,
    /// Whether `status` may be out of date.
    has_news: bool,
    last_heard: Instant,
    /// When the ping left that nothing has followed yet.
    pinged: Option<Instant>,
    unneeded_since: Option<Instant>,
}

/// What the passing of time can call for.
#[derive(Clone, Copy)]
enum Chore {
    Request,
    Ping,
    GiveUpOnSilence,
    GiveUpOnAnswer,
    HangUp,
}

impl<'a> Session<'a> {
    pub fn new(link: &'a mut Live, socket: Socket, status: &'a mut Status) -> Self {
        let (limits, now) = (link.venue.limits(), Instant::now());
        Self {
            link,
            socket,
            status,
            streams: Streams::new(limits),
            pacer: Pacer::new(limits.frames_a_second, now),
            unsettled: true,
            proven: false,
            has_news: false,
            last_heard: now,
            pinged: None,
            unneeded_since: None,
        }
    }

    pub async fn run(mut self) -> Result<(), Failure> {
        let outcome = self.converse().await;
        // A courtesy, which a dead link must not delay.
        let _ = timeout(GOODBYE_TIMEOUT, self.socket.close(None)).await;
        outcome
    }

    async fn converse(&mut self) -> Result<(), Failure> {
        loop {
            let (due, chore) = self.next_chore();
            tokio::select! {
                frame = self.socket.next() => self.read_batch(frame).await?,
                () = self.link.wanted.changed() => {
                    self.unsettled = true;
                    self.unneeded_since.take_if(|_| self.link.is_needed());
                }
                () = sleep_until(due) => match chore {
                    Chore::Request => self.request().await?,
                    Chore::Ping => self.ping().await?,
                    Chore::GiveUpOnSilence => return Err(self.silence()),
                    Chore::GiveUpOnAnswer => {
                        return Err(Failure::new("the venue left a request unanswered"));
                    }
                    Chore::HangUp => return Ok(()),
                },
            }
            self.tell_news();
        }
    }

    fn next_chore(&self) -> (Instant, Chore) {
        let turn = self.pacer.next_turn();
        let half_silence = self.link.network.silence_timeout / 2;
        let keep_alive = match self.pinged {
            None => (turn.max(self.last_heard + half_silence), Chore::Ping),
            Some(pinged) => (pinged + half_silence, Chore::GiveUpOnSilence),
        };
        let others = [
            self.unsettled.then_some((turn, Chore::Request)),
            self.streams.waiting_since().map(|sent| (sent + ANSWER_TIMEOUT, Chore::GiveUpOnAnswer)),
            self.unneeded_since.map(|since| (since + LINGER, Chore::HangUp)),
        ];
        let sooner =
            |best: (Instant, _), other: (Instant, _)| if other.0 < best.0 { other } else { best };
        others.into_iter().flatten().fold(keep_alive, sooner)
    }

    /// Publishes `first` and all that arrived with it as one batch, even if the link then fails.
    async fn read_batch(&mut self, first: Option<Result<Frame, Error>>) -> Result<(), Failure> {
        let outcome = self.read_waiting(first);
        if let Some(published) = self.link.intake.publish() {
            published.eased().await;
        }
        // Only now, because waiting for subscribers is not the venue's silence.
        self.last_heard = Instant::now();
        self.pinged = None;
        outcome
    }

    fn read_waiting(&mut self, mut next: Option<Result<Frame, Error>>) -> Result<(), Failure> {
        let mut bytes = 0;
        loop {
            let frame = next.ok_or_else(|| socket::closed(None))?.map_err(socket::broken)?;
            bytes += FRAME_OVERHEAD + frame.len();
            match frame {
                Frame::Text(_) | Frame::Binary(_) => self.decode(&frame.into_data())?,
                // tungstenite sends the pong.
                Frame::Ping(_) => self.pacer.count(Instant::now()),
                Frame::Close(frame) => return Err(socket::closed(frame)),
                Frame::Pong(_) | Frame::Frame(_) => {}
            }
            match (bytes < BATCH_BYTES).then(|| self.socket.next().now_or_never()).flatten() {
                Some(waiting) => next = waiting,
                None => return Ok(()),
            }
        }
    }

    fn decode(&mut self, frame: &Bytes) -> Result<(), Failure> {
        let Some(heard) = self.link.intake.take(frame) else { return Ok(()) };
        match heard {
            Heard::Data => {}
            Heard::Accepted { id } => self.streams.accepted(id),
            Heard::Refused { id, reason } => {
                self.streams.refused(id, reason).map_err(|reason| {
                    Failure::new(format!("the venue reported an error: {reason}"))
                })?;
                self.unsettled = true;
                self.has_news = true;
                return Ok(());
            }
            Heard::GoingAway => {
                let failure = Failure::new("the venue's server is shutting down");
                return Err(Failure { retry: Retry::AtOnce, ..failure });
            }
        }
        if !self.proven {
            self.proven = true;
            // At once, so that `live` comes before the data.
            self.tell_state();
        }
        Ok(())
    }

    async fn request(&mut self) -> Result<(), Failure> {
        let now = Instant::now();
        self.has_news |= self.streams.refusal().is_some();
        let request = self.streams.next_request(&self.link.wanted.now().streams, now);
        if let Some(request) = request {
            return self.send(Frame::text(self.link.venue.encode(&request))).await;
        }
        self.unsettled = false;
        if !self.link.is_needed() {
            self.unneeded_since.get_or_insert(now);
        }
        Ok(())
    }

    async fn ping(&mut self) -> Result<(), Failure> {
        self.pinged = Some(Instant::now());
        self.send(Frame::Ping(Bytes::new())).await
    }

    async fn send(&mut self, frame: Frame) -> Result<(), Failure> {
        let sent = timeout(self.link.network.silence_timeout, self.socket.send(frame)).await;
        self.pacer.take_turn(Instant::now());
        sent.map_err(|_| Failure::new("the venue has stopped reading"))?.map_err(socket::broken)
    }

    fn silence(&self) -> Failure {
        let silence = self.link.network.silence_timeout;
        let failure = Failure::new(format!("the venue was silent for {silence:?}, despite a ping"));
        Failure { state: State::Stale, ..failure }
    }

    fn tell_news(&mut self) {
        if std::mem::take(&mut self.has_news) {
            self.tell_state();
        }
        if let Some(complaint) = self.link.intake.take_complaint() {
            self.status.warn(if self.proven { State::Live } else { State::Connecting }, &complaint);
        }
    }

    fn tell_state(&mut self) {
        match self.streams.refusal() {
            Some((stream, reason)) => {
                let state = if self.streams.is_empty() { State::Down } else { State::Live };
                self.status.warn(state, &format!("the venue refused {stream}: {reason}"));
            }
            None if self.proven => self.status.report(State::Live, "connected"),
            None => {}
        }
    }
}
