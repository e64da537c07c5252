//! A CEX.IO socket, which carries calls as well as account events. Both of its APIs work alike.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::value::RawValue;
use tokio::{
    sync::{mpsc, oneshot},
    time::{Instant, timeout_at},
};
use url::Url;

use super::{
    Account, Keys,
    session::{Dialect, Handle, Out, Reach, Session, read},
};
use crate::{clock, config::feeds::VenueKind, feeds::venues, upstream::supervisor::Failure};

const EVENTS: &[&str] = &["executionReport", "orderCancelReject", "account_update"];
const LEGACY_EVENTS: &[&str] = &["order", "tx", "balance", "obalance"];
const PING_EVERY: Duration = Duration::from_secs(5);

/// An answer's `data`, or the venue's error.
type Answer = Result<Box<RawValue>, String>;

/// The way to make calls on one socket.
pub struct Line {
    session: Handle,
    pending: Arc<Pending>,
}

/// One call's hold on the socket.
struct Call<'a> {
    line: &'a Line,
    oid: String,
}

pub struct Connected<'a> {
    call: Call<'a>,
    frames: mpsc::Sender<(String, Instant)>,
}

pub struct Asked<'a> {
    connected: Connected<'a>,
    answer: oneshot::Receiver<Answer>,
}

#[derive(Default)]
pub(super) struct Pending {
    by_oid: Mutex<HashMap<String, oneshot::Sender<Answer>>>,
    calls: AtomicU64,
}

pub(super) struct Cexio {
    pub url: Url,
    /// `None` on the public socket.
    pub keys: Option<Arc<Keys>>,
    pub pending: Arc<Pending>,
    /// `None` in the legacy API, where it is the server that pings.
    pub ping_at: Option<Instant>,
}

#[derive(Deserialize)]
struct Frame<'a> {
    #[serde(default)]
    e: String,
    #[serde(default)]
    oid: serde_json::Value,
    ok: Option<String>,
    #[serde(borrow)]
    data: Option<&'a RawValue>,
}

impl Account<'_> {
    pub fn offer_cexio(&mut self) -> anyhow::Result<Option<Line>> {
        let is_legacy = self.venue == VenueKind::CexioLegacy;
        let events = if is_legacy { LEGACY_EVENTS } else { EVENTS };
        let mut url = venues::of(self.venue).address(self.network, "", &[]);
        url.set_path(url.clone().path().trim_end_matches("-public"));
        let url = self.network.account_url.clone().unwrap_or(url);
        let pending = Arc::<Pending>::default();
        let ping_at = (!is_legacy).then(Instant::now);
        let dialect = |keys| Cexio { url, keys: Some(keys), pending: pending.clone(), ping_at };
        Ok(self.offer(events, dialect)?.map(|session| Line { session, pending }))
    }

    /// For market calls, so that an anonymous client never touches the login.
    pub fn public_cexio(&mut self) -> anyhow::Result<Line> {
        let url = venues::of(self.venue).address(self.network, "", &[]);
        let (pending, ping_at) = (Arc::<Pending>::default(), Some(Instant::now()));
        let dialect = Cexio { url, keys: None, pending: pending.clone(), ping_at };
        let name = format!("{}.calls", self.feed);
        Ok(Line { session: Session::start(self, &name, dialect)?, pending })
    }
}

impl Line {
    /// Waits for the connection, until an attempt fails or the deadline comes.
    pub async fn connected(&self, deadline: Instant) -> Result<Connected<'_>, String> {
        let mut reach = self.session.reach.clone();
        let mut last = reach.borrow_and_update().clone();
        self.session.count_users(1);
        let number = self.pending.calls.fetch_add(1, Relaxed);
        let call = Call { line: self, oid: format!("{}_{number}", clock::unix_millis()) };
        if !matches!(last, Reach::Up(_)) {
            _ = timeout_at(deadline, reach.changed()).await;
            last = reach.borrow().clone();
        }
        match last {
            Reach::Up(frames) => Ok(Connected { call, frames }),
            Reach::Down(reason) => Err(reason),
            Reach::Awaited => Err("there is no connection to the venue yet".into()),
        }
    }
}

impl<'a> Connected<'a> {
    /// `data` is JSON. After an error, nothing has been sent.
    pub fn ask(self, name: &str, data: &str, deadline: Instant) -> Result<Asked<'a>, String> {
        let (Call { line, oid }, (sender, answer)) = (&self.call, oneshot::channel());
        line.pending.by_oid.lock().insert(oid.clone(), sender);
        let frame = format!(r#"{{"e":"{name}","oid":"{oid}","data":{data}}}"#);
        self.frames.try_send((frame, deadline)).map_err(|_| "the connection is lost or stuck")?;
        Ok(Asked { connected: self, answer })
    }
}

impl Asked<'_> {
    /// `None` if the connection ends first.
    pub async fn answer(mut self) -> Option<Answer> {
        tokio::select! {
            answer = &mut self.answer => answer.ok(),
            () = self.connected.frames.closed() => self.answer.try_recv().ok(),
        }
    }
}

impl Drop for Call<'_> {
    fn drop(&mut self) {
        self.line.pending.by_oid.lock().remove(&self.oid);
        self.line.session.count_users(-1);
    }
}

impl Dialect for Cexio {
    fn server(&self) -> &Url {
        &self.url
    }

    async fn begin(&mut self, out: &mut Out) -> Result<Url, Failure> {
        self.ping_at = self.ping_at.map(|_| Instant::now() + PING_EVERY);
        out.is_logged_in = self.keys.is_none();
        let login = |keys| venues::cexio::login(keys, clock::unix_millis() / 1000);
        out.frames.extend(self.keys.as_deref().map(login));
        Ok(self.url.clone())
    }

    fn hear(&mut self, text: &str, out: &mut Out) -> Result<(), Failure> {
        let frame: Frame = read(text)?;
        match (frame.e.as_str(), frame.oid.as_str()) {
            ("connected" | "pong", _) => {}
            ("ping", _) => out.frames.push(r#"{"e":"pong"}"#.into()),
            ("disconnected" | "disconnecting", _) => {
                return Err(Failure::new("the venue has ended the connection"));
            }
            ("auth", _) => {
                let refused = |cause| Failure::new(format!("the login was refused: {cause:?}"));
                out.is_logged_in = frame.answer().map_err(refused).map(|_| true)?;
            }
            (name, oid) => match oid.and_then(|oid| self.pending.by_oid.lock().remove(oid)) {
                Some(caller) => _ = caller.send(frame.answer()),
                // An answer that comes after its caller was left in doubt is news for the account too.
                None if self.keys.is_some() => out.events.push((name.into(), text.into())),
                None => {}
            },
        }
        Ok(())
    }

    async fn tick(&mut self, now: Instant, out: &mut Out) -> Result<(), Failure> {
        if let Some(ping_at) = self.ping_at.as_mut().filter(|at| now >= **at) {
            *ping_at = now + PING_EVERY;
            out.frames.push(r#"{"e":"ping"}"#.into());
        }
        Ok(())
    }
}

impl Frame<'_> {
    fn answer(&self) -> Answer {
        let data = self.data.unwrap_or(RawValue::NULL);
        let members: HashMap<String, serde_json::Value> =
            serde_json::from_str(data.get()).unwrap_or_default();
        match members.get("error").filter(|error| !error.is_null()) {
            Some(error) => Err(error.as_str().map_or_else(|| error.to_string(), str::to_owned)),
            None if self.ok.as_deref() == Some("error") => Err(data.to_string()),
            None => Ok(data.to_owned()),
        }
    }
}
