//! `NAME.status`: how a link to another server is doing, as a retained message and in the log.

use std::sync::Arc;

use parking_lot::Mutex;
use serde::Serialize;
use tokio::sync::watch;
use wirehub_protocols::{Channel, Message, NameError};

use crate::{broker::Broker, telemetry::Metric};

pub const CHANNEL: &str = "status";

/// Reasons quote what the other side said, which may be of any length.
const MAX_REASON_BYTES: usize = 500;

/// From best to worst.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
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
}

#[derive(Clone, PartialEq, Serialize)]
struct Report {
    state: State,
    reason: String,
    #[serde(skip)]
    is_warning: bool,
}

impl Status {
    /// Starts idle.
    pub fn new(name: &str, broker: Arc<Broker>) -> Result<Self, NameError> {
        let status = Self::unfollowed(name, broker)?;
        status.board.lock().follow(true);
        Ok(status)
    }

    /// Like [`Self::new`], but while it is idle it is retained only if `is_followed` says so.
    pub fn on_demand(
        name: &str,
        broker: Arc<Broker>,
        mut is_followed: watch::Receiver<bool>,
    ) -> Result<Self, NameError> {
        let status = Self::unfollowed(name, broker)?;
        let board = status.board.clone();
        tokio::spawn(async move {
            while is_followed.changed().await.is_ok() {
                let is_followed = *is_followed.borrow_and_update();
                board.lock().follow(is_followed);
            }
        });
        Ok(status)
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

    fn unfollowed(name: &str, broker: Arc<Broker>) -> Result<Self, NameError> {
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
        };
        let board = Arc::new(Mutex::new(board));
        let help = "A feed or a bridge: 0 idle, 1 live, 2 connecting, 3 stale, 4 down.";
        Metric::new("upstream_state", help).label("name", name).read(&board, |board| {
            let worst = board.lock().parts.iter().flatten().map(|report| report.state).max();
            worst.map_or(0, |state| state as u64 + 1)
        });
        Ok(Self { board, part: 0 })
    }

    /// Tells of something that stays true whatever the state, in place of the last such remark.
    pub fn remark(&self, remark: &str) {
        let remark = &remark[..remark.floor_char_boundary(MAX_REASON_BYTES)];
        let mut board = self.board.lock();
        tracing::warn!(remark, "{}", board.channel);
        board.remark = format!("; {remark}");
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
            self.show(self.idle.clone(), true);
        }
        self.show_worst();
    }

    fn show_worst(&mut self) {
        let reports = self.parts.iter().flatten();
        let worst = reports.max_by_key(|report| (report.state, report.is_warning));
        let is_kept = worst.is_some() || self.is_followed;
        if !is_kept && self.shown.is_none() {
            return;
        }
        let mut report = worst.unwrap_or(&self.idle).clone();
        report.reason.push_str(&self.remark);
        if self.shown.as_ref() != Some(&report) {
            self.show(report, false);
        }
        if !is_kept {
            self.broker.forget(&self.channel);
            self.shown = None;
        }
    }

    fn show(&mut self, report: Report, is_replayed: bool) {
        let payload = serde_json::to_vec(&report).expect("a report is two strings");
        let mut message = Message::json(self.channel.clone(), payload);
        message.replayed = is_replayed;
        // As state, which is never stored: a status must not outlive the process.
        message.extras_mut().state = Some(wirehub_protocols::State::Itself);
        // Reports are few and small, so they need not wait for congestion to ease.
        let _ = self.broker.publish(&mut vec![message]);
        self.shown = Some(report);
    }
}
