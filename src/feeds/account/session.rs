//! A private connection: logged in, kept alive, and closed when nobody has needed it for a while.

use std::{sync::Arc, time::Duration};

use futures_util::{SinkExt, StreamExt};
use serde::Deserialize;
use tokio::{
    sync::{mpsc, watch},
    time::{Instant, MissedTickBehavior, interval, timeout},
};
use tokio_tungstenite::tungstenite::Message as Frame;
use url::Url;
use wirehub_protocols::{Channel, Message};

use super::{Account, Keys};
use crate::{
    broker::Broker,
    upstream::{
        breaker::Breaker,
        pace::Pace,
        socket::{self, Dial, Socket},
        status::{self, State, Status},
        supervisor::{Failure, Link, Retry, supervise},
    },
};

const TICK: Duration = Duration::from_millis(500);
const LINGER: Duration = Duration::from_secs(30);
const WAITING_FRAMES: usize = 512;
const ASTRAY: &str = "the feed's `rest_url` is not the venue's, so its keys do not go to the \
                      venue's socket: set `url` or `account_url` too";

/// How one venue logs in and tells its news. A failure ends the connection.
pub trait Dialect: Send + 'static {
    /// Any address on the host that it connects to.
    fn server(&self) -> &Url;

    /// Readies a new connection: where it goes, and in `out` what it says first.
    fn begin(&mut self, out: &mut Out) -> impl Future<Output = Result<Url, Failure>> + Send;

    fn hear(&mut self, frame: &str, out: &mut Out) -> Result<(), Failure>;

    /// The server has refused the connection or the login for its rate limit.
    fn limited(&self, _pause: Duration) {}

    /// Called a few times a second.
    fn tick(
        &mut self,
        _now: Instant,
        _out: &mut Out,
    ) -> impl Future<Output = Result<(), Failure>> + Send {
        async { Ok(()) }
    }
}

#[derive(Default)]
pub struct Out {
    pub frames: Vec<String>,
    /// Names and JSON payloads.
    pub events: Vec<(String, String)>,
    /// Something that is wrong, but leaves the connection useful.
    pub complaint: Option<String>,
    pub is_logged_in: bool,
}

#[derive(Clone)]
pub struct Handle {
    users: watch::Sender<usize>,
    pub reach: watch::Receiver<Reach>,
}

#[derive(Clone)]
pub enum Reach {
    Awaited,
    Down(String),
    /// Takes frames, each with the time after which it must not be sent. It serves one connection,
    /// so that nothing is carried over to the next.
    Up(mpsc::Sender<(String, Instant)>),
}

pub struct Session<D> {
    name: String,
    dialect: D,
    keys: Option<Arc<Keys>>,
    is_astray: bool,
    dial: Dial,
    pace: Pace,
    silence: Duration,
    broker: Arc<Broker>,
    breaker: Breaker,
    users: watch::Receiver<usize>,
    reach: watch::Sender<Reach>,
}

impl Handle {
    pub fn count_users(&self, change: isize) {
        self.users.send_modify(|users| *users = users.saturating_add_signed(change));
    }
}

impl<D: Dialect> Session<D> {
    /// Its events and status are published under `name`.
    pub fn start(account: &mut Account, name: &str, dialect: D) -> anyhow::Result<Handle> {
        let Account { plan, core, network, keys, .. } = account;
        let (users, reach) = (watch::Sender::new(0), watch::Sender::new(Reach::Awaited));
        let handle = Handle { users, reach: reach.subscribe() };
        let session = Self {
            name: name.to_owned(),
            pace: core.paces.of(dialect.server()),
            dialect,
            keys: keys.clone(),
            is_astray: network.lacks_account_url,
            dial: network.dial.clone(),
            silence: network.silence_timeout,
            broker: core.broker.clone(),
            breaker: core.breakers.get(&format!("feed.{name}.socket")),
            users: handle.users.subscribe(),
            reach,
        };
        let status = Status::new(name, core.broker.clone())?;
        plan.further_statuses.push(status.clone());
        plan.tasks.spawn(supervise(session, status));
        Ok(handle)
    }

    async fn open(&mut self) -> Result<(Socket, Out), Failure> {
        if self.is_astray {
            return Err(Failure::new(ASTRAY));
        }
        // First, because a signed login must not grow old.
        self.pace.turn().await?;
        let mut out = Out::default();
        let url = self.dialect.begin(&mut out).await?;
        Ok((socket::connect(&url, &self.dial).await?, out))
    }

    async fn converse(
        &mut self,
        socket: &mut Socket,
        mut out: Out,
        status: &mut Status,
    ) -> Result<(), Failure> {
        let (sender, mut requests) = mpsc::channel(WAITING_FRAMES);
        let mut until_login = Some(sender);
        let opened = Instant::now();
        let (mut heard, mut pinged, mut used) = (opened, opened, opened);
        let mut ticks = interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            if let Some(sender) = until_login.take_if(|_| out.is_logged_in) {
                self.reach.send_replace(Reach::Up(sender));
                status.report(State::Live, "connected; earlier events are not replayed");
            }
            if let Some(complaint) = out.complaint.take() {
                let state = if out.is_logged_in { State::Live } else { State::Connecting };
                status.warn(state, &self.wipe(&complaint));
            }
            for frame in out.frames.drain(..) {
                self.send(socket, Frame::text(frame)).await?;
            }
            tokio::select! {
                frame = socket.next() => {
                    self.hear(frame.transpose().map_err(socket::broken)?, &mut out).await?;
                    heard = Instant::now();
                }
                Some((frame, deadline)) = requests.recv() => {
                    out.frames.extend((Instant::now() < deadline).then_some(frame));
                }
                _ = ticks.tick() => {
                    let now = Instant::now();
                    let users = self.users.borrow_and_update().to_owned();
                    used = if users > 0 { now } else { used };
                    if now - used >= LINGER {
                        return Ok(());
                    } else if !out.is_logged_in && now - opened >= self.dial.patience {
                        return Err(Failure::new("the venue has not answered the login"));
                    } else if now - heard >= self.silence {
                        let silent = Failure::new(format!("nothing heard for {:?}", self.silence));
                        return Err(Failure { state: State::Stale, ..silent });
                    } else if now - heard.max(pinged) >= self.silence / 3 {
                        pinged = now;
                        self.send(socket, Frame::Ping(Default::default())).await?;
                    }
                    self.dialect.tick(now, &mut out).await?;
                    // The socket was not read meanwhile.
                    heard += now.elapsed();
                }
                Ok(()) = self.users.changed() => used = Instant::now(),
            }
        }
    }

    async fn hear(&mut self, frame: Option<Frame>, out: &mut Out) -> Result<(), Failure> {
        let outcome = match frame {
            Some(Frame::Text(text)) => self.dialect.hear(&text, out),
            Some(Frame::Close(frame)) => Err(socket::closed(frame)),
            Some(_) => Ok(()),
            None => Err(socket::closed(None)),
        };
        let message = |(event, payload): (String, String)| {
            let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'-');
            let is_fit = event.bytes().all(is_plain) && event != status::CHANNEL;
            let named = |event: &str| Channel::parse(&format!("{}.{event}", self.name)).ok();
            let channel = named(&event).filter(|_| is_fit && !event.is_empty()).or(named("other"));
            channel.map(|channel| Message::json(channel, self.wipe(&payload)))
        };
        let mut batch: Vec<_> = out.events.drain(..).filter_map(message).collect();
        if !batch.is_empty() {
            self.broker.publish(&mut batch).eased().await;
        }
        outcome
    }

    async fn send(&mut self, socket: &mut Socket, frame: Frame) -> Result<(), Failure> {
        let sent = timeout(self.dial.patience, socket.send(frame)).await;
        sent.map_err(|_| Failure::new("the venue has stopped reading"))?.map_err(socket::broken)
    }

    fn fail(&self, failure: Failure) -> Failure {
        self.pace.heed(&failure);
        if let Retry::Limited(pause) = failure.retry {
            self.dialect.limited(pause);
        }
        let reason = self.wipe(&failure.reason);
        self.reach.send_replace(Reach::Down(reason.clone()));
        Failure { reason, ..failure }
    }

    fn wipe(&self, text: &str) -> String {
        self.keys.as_ref().map_or_else(|| text.to_owned(), |keys| keys.wipe(text))
    }
}

impl<D: Dialect> Link for Session<D> {
    type Connection = (Socket, Out);

    fn is_needed(&self) -> bool {
        *self.users.borrow() > 0
    }

    async fn needed(&mut self) {
        _ = self.users.wait_for(|users| *users > 0).await;
    }

    fn breaker(&self) -> Option<Breaker> {
        Some(self.breaker.clone())
    }

    async fn connect(&mut self) -> Result<Self::Connection, Failure> {
        self.open().await.map_err(|failure| self.fail(failure))
    }

    async fn serve(
        &mut self,
        (mut socket, out): Self::Connection,
        status: &mut Status,
    ) -> Result<(), Failure> {
        self.converse(&mut socket, out, status).await.map_err(|failure| self.fail(failure))?;
        self.reach.send_replace(Reach::Awaited);
        _ = self.send(&mut socket, Frame::Close(None)).await;
        Ok(())
    }
}

/// A frame that cannot be read may be a lost event. Starting over tells subscribers of the gap.
pub fn read<'a, T: Deserialize<'a>>(frame: &'a str) -> Result<T, Failure> {
    serde_json::from_str(frame)
        .map_err(|cause| Failure::new(format!("the venue sent an unreadable frame: {cause}")))
}
