//! `NAME.status`: how a link to another server is doing, as a retained message and in the log.

use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use wirehub_protocols::{Channel, Message, NameError};

use crate::{broker::Broker, clock};

pub const CHANNEL: &str = "status";

/// Reasons quote what the other side said, which may be of any length.
const MAX_REASON_BYTES: usize = 500;

/// From best to worst.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum State {
    Live,
    Connecting,
    /// The link fell silent.
    Stale,
    Down,
}

/// Speaks for one part of something, such as one of a feed's connections. The channel shows the
/// part that is worst off.
#[derive(Clone)]
pub struct Status {
    board: Arc<Mutex<Board>>,
    part: usize,
}

/// What a status shows, and the last thing that went wrong.
#[derive(Clone, Serialize, Deserialize)]
pub struct Summary {
    pub state: State,
    pub reason: String,
    pub last_error: Option<Incident>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Incident {
    reason: String,
    /// Unix milliseconds.
    time: u64,
}

struct Board {
    channel: Channel,
    broker: Arc<Broker>,
    /// `None` while a part is idle.
    parts: Vec<Option<Report>>,
    /// What is shown while all of them are.
    idle: Report,
    /// If not, being idle is not retained, or every wildcard would hear of it.
    is_followed: bool,
    /// Follows every reason.
    remark: String,
    shown: Option<Report>,
    last_error: Option<Incident>,
}

#[derive(Clone, PartialEq, Serialize)]
struct Report {
    state: State,
    reason: String,
    #[serde(skip)]
    is_warning: bool,
}

impl Summary {
    pub fn fail(&mut self, reason: &str) {
        (self.state, self.reason) = (State::Down, reason.to_owned());
        self.last_error = Some(Incident::now(reason));
    }
}

impl Incident {
    fn now(reason: &str) -> Self {
        Self { reason: reason.to_owned(), time: clock::unix_millis() }
    }
}

impl Status {
    /// It is idle, and publishes nothing before [`Self::start`].
    pub fn new(name: &str, broker: Arc<Broker>) -> Result<Self, NameError> {
        let status = Self::on_demand(name, broker)?;
        status.board.lock().is_followed = true;
        Ok(status)
    }

    /// Like [`Self::new`], but while it is idle it is retained only if [`Self::follow`] says so.
    pub fn on_demand(name: &str, broker: Arc<Broker>) -> Result<Self, NameError> {
        let channel = Channel::parse(&format!("{name}.{CHANNEL}"))?;
        let reason = "idle: nobody is subscribed".to_owned();
        let idle = Report { state: State::Down, reason, is_warning: false };
        let board = Board {
            channel,
            broker,
            parts: vec![None],
            idle,
            is_followed: false,
            remark: String::new(),
            shown: None,
            last_error: None,
        };
        Ok(Self { board: Arc::new(Mutex::new(board)), part: 0 })
    }

    pub fn start(&self) {
        self.board.lock().show_worst();
    }

    pub async fn follow(self, mut is_followed: watch::Receiver<bool>) {
        while is_followed.changed().await.is_ok() {
            let is_followed = *is_followed.borrow_and_update();
            self.board.lock().follow(is_followed);
        }
    }

    pub fn name(&self) -> String {
        self.channel().as_str().rsplit_once('.').unwrap_or_default().0.to_owned()
    }

    pub fn channel(&self) -> Channel {
        self.board.lock().channel.clone()
    }

    /// `None` while it is idle.
    pub fn state(&self) -> Option<State> {
        self.board.lock().parts.iter().flatten().map(|report| report.state).max()
    }

    pub fn summary(&self) -> Summary {
        let board = self.board.lock();
        let Report { state, reason, .. } = board.worst();
        Summary { state, reason, last_error: board.last_error.clone() }
    }

    /// For something that has better to say of itself than that it is down.
    pub fn report_when_idle(&mut self, state: State, reason: &str) {
        let mut board = self.board.lock();
        board.idle = Report { state, reason: reason.to_owned(), is_warning: false };
        board.show_worst();
    }

    /// A further part of the same thing, which starts idle.
    pub fn another_part(&self) -> Self {
        let mut board = self.board.lock();
        board.parts.push(None);
        Self { board: self.board.clone(), part: board.parts.len() - 1 }
    }

    pub fn idle(&mut self) {
        let mut board = self.board.lock();
        board.parts[self.part] = None;
        board.show_worst();
    }

    /// Tells of something that is as it should be.
    pub fn report(&mut self, state: State, reason: &str) {
        self.tell(state, reason, false);
    }

    /// Tells of something that is not.
    pub fn warn(&mut self, state: State, reason: &str) {
        self.tell(state, reason, true);
    }

    /// Tells of something that stays true whatever the state, in place of the last such remark.
    pub fn remark(&self, remark: &str) {
        let remark = &remark[..remark.floor_char_boundary(MAX_REASON_BYTES)];
        let mut board = self.board.lock();
        tracing::warn!(remark, "{}", board.channel);
        board.remark = format!("; {remark}");
        board.last_error = Some(Incident::now(remark));
        board.show_worst();
    }

    fn tell(&self, state: State, reason: &str, is_warning: bool) {
        let reason = &reason[..reason.floor_char_boundary(MAX_REASON_BYTES)];
        let report = Some(Report { state, reason: reason.to_owned(), is_warning });
        let mut board = self.board.lock();
        if board.parts[self.part] == report {
            return;
        }
        if is_warning {
            tracing::warn!(?state, reason, "{}", board.channel);
            board.last_error = Some(Incident::now(reason));
        } else {
            tracing::info!(?state, reason, "{}", board.channel);
        }
        board.parts[self.part] = report;
        board.show_worst();
    }
}

impl Board {
    fn follow(&mut self, is_followed: bool) {
        self.is_followed = is_followed;
        if is_followed && self.shown.is_none() {
            // It stands in for the retained value that the subscriber did not find.
            self.show(self.worst(), true);
        }
        self.show_worst();
    }

    fn worst(&self) -> Report {
        let reports = self.parts.iter().flatten();
        let worst = reports.max_by_key(|report| (report.state, report.is_warning));
        let mut report = worst.unwrap_or(&self.idle).clone();
        report.reason.push_str(&self.remark);
        report
    }

    fn show_worst(&mut self) {
        let is_kept = self.is_followed || self.parts.iter().any(Option::is_some);
        if !is_kept && self.shown.is_none() {
            return;
        }
        let report = self.worst();
        if self.shown.as_ref() != Some(&report) {
            self.show(report, false);
        }
        if !is_kept {
            self.broker.end_state(&self.channel);
            self.shown = None;
        }
    }

    fn show(&mut self, report: Report, is_replayed: bool) {
        let mut message = report.message(self.channel.clone());
        message.replayed = is_replayed;
        // Reports are few and small, so they need not wait for congestion to ease.
        let _ = self.broker.publish(&mut vec![message]);
        self.shown = Some(report);
    }
}

impl Report {
    fn message(&self, channel: Channel) -> Message {
        let payload = serde_json::to_vec(self).expect("a report is two strings");
        let mut message = Message::json(channel, payload);
        // As state, which is never stored: a status must not outlive the process.
        message.extras_mut().state = Some(wirehub_protocols::State::Itself);
        message
    }
}

/// The status of something that does not run, and so cannot speak for itself.
pub fn down(channel: Channel, reason: &str) -> Message {
    Report { state: State::Down, reason: reason.to_owned(), is_warning: false }.message(channel)
}
