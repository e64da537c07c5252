//! A session on Discord's gateway: heartbeats, identifying and resuming.

use std::{collections::VecDeque, time::Duration};

use serde::Deserialize;
use serde_json::{Value, json, value::RawValue};
use tokio::time::Instant;

use super::{End, Wire};
use crate::upstream::{
    status::State,
    supervisor::{Failure, Retry},
};

mod op {
    pub const DISPATCH: u8 = 0;
    pub const HEARTBEAT: u8 = 1;
    pub const IDENTIFY: u8 = 2;
    pub const RESUME: u8 = 6;
    pub const RECONNECT: u8 = 7;
    pub const INVALID_SESSION: u8 = 9;
    pub const HELLO: u8 = 10;
    pub const HEARTBEAT_ACK: u8 = 11;
}

const BETWEEN_IDENTIFIES: Duration = Duration::from_secs(5);
/// Discord resets the token of a bot that identifies 1000 times a day. After this many in a day
/// the pace is [`SLOWLY`], which allows 864 more.
const QUICK_IDENTIFIES: usize = 100;
const SLOWLY: Duration = Duration::from_secs(100);
/// Twice this pace would reach the limit of 120 messages a minute.
const MIN_HEARTBEAT: Duration = Duration::from_secs(1);

pub struct Gateway {
    /// The `d` of Identify.
    identity: Value,
    pub session: Option<Session>,
    sequence: Option<u64>,
    /// The latest, oldest first.
    identified: VecDeque<Instant>,
    has_been_ready: bool,
    heartbeat: Duration,
    awaits_ack: bool,
}

#[derive(Deserialize)]
pub struct Session {
    session_id: String,
    pub resume_gateway_url: String,
}

#[derive(Deserialize)]
struct Payload<'a> {
    op: u8,
    #[serde(borrow)]
    d: Option<&'a RawValue>,
    s: Option<u64>,
    t: Option<String>,
}

#[derive(Deserialize)]
struct Hello {
    heartbeat_interval: u32,
}

impl Gateway {
    pub fn new(identity: Value) -> Self {
        Self {
            identity,
            session: None,
            sequence: None,
            identified: VecDeque::new(),
            has_been_ready: false,
            heartbeat: MIN_HEARTBEAT,
            awaits_ack: false,
        }
    }

    /// How long it is until the next Identify is allowed.
    pub fn identify_in(&self, now: Instant) -> Duration {
        let today = self.identified.iter().filter(|at| now - **at < Duration::from_hours(24));
        let pace = if today.count() < QUICK_IDENTIFIES { BETWEEN_IDENTIFIES } else { SLOWLY };
        self.identified.back().map_or(Duration::ZERO, |last| (*last + pace) - now)
    }

    /// Returns a dispatch's name and data.
    pub fn receive<'a>(
        &mut self,
        frame: &'a [u8],
        wire: &mut Wire,
    ) -> Result<Option<(String, &'a str)>, End> {
        let Payload { op, d, s, t } = serde_json::from_slice(frame)?;
        let data = d.map_or("null", RawValue::get);
        match op {
            op::DISPATCH => {
                self.sequence = s.or(self.sequence);
                match t.as_deref() {
                    Some("READY") => self.begin(serde_json::from_str(data)?, wire),
                    Some("RESUMED") => wire.ready(),
                    _ => {}
                }
                return Ok(t.map(|name| (name, data)));
            }
            op::HELLO => self.greet(&serde_json::from_str(data)?, wire),
            op::HEARTBEAT => wire.say(json!({ "op": op::HEARTBEAT, "d": self.sequence })),
            op::HEARTBEAT_ACK => self.awaits_ack = false,
            op::RECONNECT => {
                let failure = Failure::new("Discord asked for a new connection");
                return Err(Failure { retry: Retry::AtOnce, ..failure }.into());
            }
            op::INVALID_SESSION => {
                self.session.take_if(|_| data != "true");
                let retry = Retry::NotBefore(Duration::from_secs(1));
                return Err(Failure { retry, ..Failure::new("Discord ended the session") }.into());
            }
            _ => {}
        }
        Ok(None)
    }

    /// A connection that fails here is dropped with no close frame, which keeps its session.
    pub fn beat(&mut self, wire: &mut Wire) -> Result<(), End> {
        if std::mem::replace(&mut self.awaits_ack, true) {
            let failure = Failure::new("Discord did not acknowledge a heartbeat");
            return Err(Failure { state: State::Stale, ..failure }.into());
        }
        wire.say(json!({ "op": op::HEARTBEAT, "d": self.sequence }));
        wire.wake_in(self.heartbeat);
        Ok(())
    }

    pub fn closed(&mut self, code: u16, failure: Failure) -> End {
        let cause = match code {
            4004 => "the bot's token is wrong",
            4010 => "`shard` is not valid",
            4011 => "this bot is in so many guilds that it needs `shard`",
            4012 => "the gateway's version is not valid",
            4013 => "`intents` is not valid",
            4014 => "a privileged intent is not switched on in the Developer Portal",
            _ => {
                self.session.take_if(|_| matches!(code, 4003 | 4007 | 4009));
                return failure.into();
            }
        };
        End::Fatal(format!("{}: {cause}", failure.reason))
    }

    fn greet(&mut self, hello: &Hello, wire: &mut Wire) {
        self.heartbeat = Duration::from_millis(hello.heartbeat_interval.into()).max(MIN_HEARTBEAT);
        self.awaits_ack = false;
        wire.wake_in(self.heartbeat.mul_f64(rand::random()));
        if let Some(Session { session_id, .. }) = &self.session {
            let token = &self.identity["token"];
            let resume = json!({ "token": token, "session_id": session_id, "seq": self.sequence });
            return wire.say(json!({ "op": op::RESUME, "d": resume }));
        }
        self.sequence = None;
        if self.identified.len() == QUICK_IDENTIFIES {
            self.identified.pop_front();
        }
        self.identified.push_back(Instant::now());
        wire.say(json!({ "op": op::IDENTIFY, "d": self.identity }));
    }

    fn begin(&mut self, session: Session, wire: &mut Wire) {
        if std::mem::replace(&mut self.has_been_ready, true) {
            wire.bridge.lose("the session could not be resumed, so any events since are missing");
        }
        self.session = Some(session);
        wire.ready();
    }
}

#[test]
fn identifying_as_fast_as_allowed_stays_under_a_thousand_a_day() {
    let (mut gateway, start) = (Gateway::new(Value::Null), Instant::now());
    let mut now = start;
    while now - start < Duration::from_hours(24) {
        gateway.identified.push_back(now);
        now += gateway.identify_in(now);
    }
    assert!((900..1000).contains(&gateway.identified.len()));
}
