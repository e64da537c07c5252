//! One socket to a venue, from its upgrade to its end.

mod hearing;

use std::{collections::VecDeque, time::Duration};

use bytes::Bytes;
use futures_util::{SinkExt, StreamExt};
use tokio::{
    sync::watch,
    time::{Instant, sleep_until, timeout},
};
use tokio_tungstenite::tungstenite::Message as Frame;

use super::{
    Live,
    connection::Connection,
    overlap::Role,
    pacer::Pacer,
    streams::{Orders, Streams},
};
use crate::{
    clock,
    feeds::venue::{Decoder, Rules},
    upstream::{
        socket::{self, Socket},
        status::{State, Status},
        supervisor::Failure,
    },
};

/// How long a venue that is not silent may leave a request unanswered.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(60);

/// After this, requests go out whether or not the login was answered.
const LOGIN_PATIENCE: Duration = Duration::from_secs(3);

/// How long two connections both have every stream, before the old one is closed.
const OVERLAP: Duration = Duration::from_secs(1);

const GOODBYE_TIMEOUT: Duration = Duration::from_millis(500);
const LAST_WORDS_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Session<'a> {
    pub role: Role,
    live: &'a Live,
    rules: Rules,
    orders: watch::Receiver<Orders>,
    socket: Socket,
    status: Status,
    decoder: Box<dyn Decoder>,
    streams: Streams,
    pacer: Pacer,
    login: Option<String>,
    /// Requests wait until then, for the answer to the login.
    logging_in_until: Instant,
    /// What is left of the latest request.
    unsent: VecDeque<String>,
    /// The answer to the venue's latest ping, which cannot wait for its turn.
    pong: Option<String>,
    /// Whether what is wanted may differ from what has been asked for.
    unsettled: bool,
    /// Whether the venue has answered a request or sent data.
    proven: bool,
    /// Whether the venue has sent a close frame, and so everything before that has come.
    has_said_goodbye: bool,
    last_heard: Instant,
    /// When the ping left that nothing has followed yet.
    pinged: Option<Instant>,
    last_heartbeat: Instant,
    renew_at: Option<Instant>,
    /// When an understudy may take over.
    ready_at: Option<Instant>,
}

/// Why a session that has not failed stops running.
#[derive(Clone, Copy)]
pub enum Pause {
    Unneeded,
    /// It is time for a successor.
    Renew,
    /// An understudy has all the streams.
    Ready,
}

/// What the passing of time can call for.
#[derive(Clone, Copy)]
enum Chore {
    Request,
    Heartbeat(&'static str),
    Ping,
    GiveUpOnSilence,
    GiveUpOnAnswer,
    RetryRefused,
    Pause(Pause),
}

impl<'a> Session<'a> {
    pub fn new(connection: &'a Connection, socket: Socket, status: Status) -> Self {
        let Live { venue, network, keys, .. } = &*connection.live;
        let (rules, now) = (venue.rules(), Instant::now());
        let login = |keys| venue.login(keys, clock::unix_millis() / 1000);
        Self {
            role: Role::Alone,
            live: &connection.live,
            rules,
            orders: connection.orders.clone(),
            socket,
            status,
            decoder: venue.decoder(Some(&connection.lane)),
            streams: Streams::new(rules),
            pacer: Pacer::new(rules.frames_a_second, now),
            login: keys.as_ref().and_then(login),
            logging_in_until: now,
            unsent: VecDeque::new(),
            pong: None,
            unsettled: true,
            proven: false,
            has_said_goodbye: false,
            last_heard: now,
            pinged: None,
            last_heartbeat: now,
            renew_at: network.renew_after.or(rules.renew_after).map(|age| now + age),
            ready_at: None,
        }
    }

    pub async fn run(&mut self) -> Result<Pause, Failure> {
        if let Some(login) = self.login.take() {
            self.logging_in_until = Instant::now() + LOGIN_PATIENCE;
            // Not with `say`, which would record it.
            self.send(Frame::text(login)).await?;
        }
        loop {
            let (due, chore) = self.next_chore();
            tokio::select! {
                frame = self.socket.next() => self.read_batch(frame).await?,
                Ok(()) = self.orders.changed() => self.unsettled = true,
                () = sleep_until(due) => if let Some(pause) = self.perform(chore).await? {
                    return Ok(pause);
                },
            }
            let is_settled = !self.unsettled && self.streams.waiting_since().is_none();
            if is_settled && matches!(self.role, Role::Understudy(_)) {
                self.ready_at.get_or_insert_with(|| Instant::now() + OVERLAP);
            }
        }
    }

    /// Whether an understudy could take over.
    pub fn has_every_stream(&self) -> bool {
        let is_open = |stream: &String| self.streams.is_open(stream);
        self.ready_at.is_some()
            || self.streams.waiting_since().is_none() && self.orders.borrow().keys().all(is_open)
    }

    /// Hears `old` out, and goes on from there.
    pub async fn take_over(&mut self, mut old: Self) {
        // The venue's own close comes after all that it had sent.
        let last_words = async {
            old.socket.close(None).await.map_err(socket::broken)?;
            loop {
                let frame = old.socket.next().await;
                old.read_batch(frame).await?;
            }
        };
        let _: Result<Result<(), Failure>, _> = timeout(LAST_WORDS_TIMEOUT, last_words).await;
        (self.ready_at, self.last_heard, self.pinged) = (None, Instant::now(), None);
        self.unsettled = true;
        self.live.intake.with(|desk| self.doubt_books(old.has_said_goodbye, desk));
        let held = self.role.succeed(old.role);
        self.hear_held(&held).await;
        self.tell_state();
    }

    /// A courtesy, which a dead link must not delay.
    pub async fn hang_up(mut self) {
        let _ = timeout(GOODBYE_TIMEOUT, self.socket.close(None)).await;
    }

    fn next_chore(&self) -> (Instant, Chore) {
        let turn = self.pacer.next_turn();
        let half_silence = self.live.network.silence_timeout / 2;
        let keep_alive = match self.pinged {
            None => (turn.max(self.last_heard + half_silence), Chore::Ping),
            Some(pinged) => (pinged + half_silence, Chore::GiveUpOnSilence),
        };
        let request_turn = || {
            let wait = self.live.quota.as_ref().and_then(|quota| quota.wait());
            wait.map_or(turn, |wait| turn.max(Instant::now() + wait)).max(self.logging_in_until)
        };
        let renew_at =
            self.renew_at.filter(|_| matches!(self.role, Role::Alone | Role::Successor { .. }));
        let others = [
            (self.rules.heartbeat).map(|(frame, every)| {
                (turn.max(self.last_heartbeat + every), Chore::Heartbeat(frame))
            }),
            self.unsettled.then(|| (request_turn(), Chore::Request)),
            self.streams.waiting_since().map(|sent| (sent + ANSWER_TIMEOUT, Chore::GiveUpOnAnswer)),
            self.streams.retry_at().map(|time| (time, Chore::RetryRefused)),
            renew_at.map(|time| (time, Chore::Pause(Pause::Renew))),
            self.ready_at.map(|time| (time, Chore::Pause(Pause::Ready))),
        ];
        let sooner =
            |best: (Instant, _), other: (Instant, _)| if other.0 < best.0 { other } else { best };
        others.into_iter().flatten().fold(keep_alive, sooner)
    }

    async fn perform(&mut self, chore: Chore) -> Result<Option<Pause>, Failure> {
        match chore {
            Chore::Request => return self.request().await,
            Chore::Heartbeat(frame) => {
                self.last_heartbeat = Instant::now();
                self.say(frame.to_owned()).await?;
            }
            Chore::Ping => {
                self.pinged = Some(Instant::now());
                self.send(Frame::Ping(Bytes::new())).await?;
            }
            Chore::GiveUpOnSilence => {
                let silence = self.live.network.silence_timeout;
                let reason = format!("the venue was silent for {silence:?}, despite a ping");
                return Err(Failure { state: State::Stale, ..Failure::new(reason) });
            }
            // Data is as good as an answer, and some servers give no other.
            Chore::GiveUpOnAnswer => {
                let awaited = self.streams.stop_waiting();
                if self.live.intake.with(|desk| awaited.iter().any(|it| desk.market.has_heard(it)))
                {
                    return Ok(None);
                }
                if !self.proven || self.streams.is_ever_answered {
                    return Err(Failure::new("the venue left a request unanswered"));
                }
            }
            Chore::RetryRefused => {
                self.streams.forgive();
                self.unsettled = true;
            }
            Chore::Pause(pause) => return Ok(Some(pause)),
        }
        Ok(None)
    }

    /// Sends the next frame that brings the streams into line with the orders.
    async fn request(&mut self) -> Result<Option<Pause>, Failure> {
        let now = Instant::now();
        while self.unsent.is_empty() {
            let had_refusal = self.streams.refusal().is_some();
            let request = self.streams.next_request(&self.orders.borrow(), now);
            if had_refusal {
                self.tell_state();
            }
            let Some(request) = request else {
                self.unsettled = false;
                return Ok(self.orders.borrow().is_empty().then_some(Pause::Unneeded));
            };
            self.unsent = self.live.venue.encode(&request).into();
            if self.unsent.is_empty() || !self.rules.acknowledges {
                self.live.intake.with(|desk| self.accepted(Some(request.id), desk));
                self.prove();
            }
        }
        if let Some(frame) = self.unsent.pop_front() {
            self.live.quota.iter().for_each(|quota| quota.spend());
            self.say(frame).await?;
        }
        Ok(None)
    }

    async fn say(&mut self, text: String) -> Result<(), Failure> {
        let now = clock::unix_millis();
        self.live.intake.with(|desk| desk.record(|recorder, _| recorder.sent(now, &text)));
        self.send(Frame::text(text)).await
    }

    async fn send(&mut self, frame: Frame) -> Result<(), Failure> {
        let sent = timeout(self.live.network.silence_timeout, self.socket.send(frame)).await;
        self.pacer.take_turn(Instant::now());
        sent.map_err(|_| Failure::new("the venue has stopped reading"))?.map_err(socket::broken)
    }

    fn prove(&mut self) {
        if !std::mem::replace(&mut self.proven, true) {
            self.tell_state();
        }
    }

    fn tell_state(&mut self) {
        match self.streams.refusal() {
            _ if matches!(self.role, Role::Understudy(_)) => {}
            Some((stream, reason)) => {
                let state = if self.streams.is_empty() { State::Down } else { State::Live };
                self.status.warn(state, &format!("the venue refused {stream}: {reason}"));
            }
            None if self.proven => self.status.report(State::Live, "connected"),
            None => {}
        }
    }
}
