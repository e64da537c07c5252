//! `NAME.status`: how a link to another server is doing, as a retained message and in the log.

use std::sync::Arc;

use parking_lot::Mutex;
use serde::Serialize;
use wirehub_protocols::{Channel, Message, NameError};

use crate::broker::Broker;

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
        let channel = Channel::parse(&format!("{name}.{CHANNEL}"))?;
        let mut board = Board { channel, broker, parts: vec![None], shown: None };
        board.show_worst();
        Ok(Self { board: Arc::new(Mutex::new(board)), part: 0 })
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
    fn show_worst(&mut self) {
        let reports = self.parts.iter().flatten();
        let worst = reports.max_by_key(|report| (report.state, report.is_warning)).cloned();
        let report = worst.unwrap_or_else(|| Report {
            state: State::Down,
            reason: "idle: nobody is subscribed".to_owned(),
            is_warning: false,
        });
        if self.shown.as_ref() == Some(&report) {
            return;
        }
        let payload = serde_json::to_vec(&report).expect("a report is two strings");
        let mut message = Message::json(self.channel.clone(), payload);
        // As state, which is never stored: a status must not outlive the process.
        message.extras_mut().state = Some(wirehub_protocols::State::Itself);
        // Reports are few and small, so they need not wait for congestion to ease.
        let _ = self.broker.publish(&mut vec![message]);
        self.shown = Some(report);
    }
}
