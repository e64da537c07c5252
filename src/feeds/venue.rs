//! What is particular to an exchange. A venue touches no socket, file or clock, so live, replayed
//! and tested traffic all take one path.

use std::time::Duration;

use bytes::Bytes;
use url::Url;

use super::{
    calls::keys::Keys,
    market::{Market, Sides},
    topic::Data,
};
use crate::{config::feeds::Network, upstream::rest};

/// An upstream stream, by the venue's own name.
pub type Stream = String;

pub trait Venue: Sync {
    fn rules(&self) -> Rules;

    /// The one spelling of the stream that a client calls `name`, or why there is no such stream.
    fn stream(&self, name: &str) -> Result<Stream, String>;

    /// Why the venue no longer sends a stream that it still accepts.
    fn retired(&self, _stream: &str) -> Option<&'static str> {
        None
    }

    /// What must be open upstream for the symbol with this key to have `data`. A book has one stream.
    fn streams(&self, key: &str, data: Data) -> Result<Vec<Stream>, String>;

    /// The stream that has every symbol's ticker.
    fn all_tickers(&self) -> Option<&'static str> {
        None
    }

    /// Streams of different lanes cannot share a connection.
    fn lane<'a>(&self, _stream: &'a str) -> &'a str {
        ""
    }

    /// A request before connecting, whose answer is the `negotiated` of the next two.
    fn negotiation(&self) -> Option<rest::Request> {
        None
    }

    fn address(&self, network: &Network, lane: &str, negotiated: &[u8]) -> Url;

    /// A request after connecting.
    fn confirmation(&self, _negotiated: &[u8]) -> Option<rest::Request> {
        None
    }

    /// The first frame of a feed with keys, where market data needs them.
    fn login(&self, _keys: &Keys, _unix_seconds: u64) -> Option<String> {
        None
    }

    /// The frames that make `request`. With none, it counts as accepted.
    fn encode(&self, request: &Request) -> Vec<String>;

    /// For one connection, or with no `lane` for a capture.
    fn decoder(&self, lane: Option<&str>) -> Box<dyn Decoder>;

    /// Whether a book is sent again and again, changed or not, so that silence is a fault.
    fn repeats_books(&self) -> bool {
        false
    }

    /// Asks for a book, where it does not come over the socket.
    fn snapshot_request(&self, _key: &str) -> Option<rest::Request> {
        None
    }

    /// Reads the answer to a GET of `target`, if that asks for a book.
    fn read_snapshot(&self, _target: &str, _body: &[u8]) -> anyhow::Result<Option<Snapshot>> {
        Ok(None)
    }

    /// Asks about the symbol of a silent stream, where the venue accepts any name.
    fn probe(&self, _stream: &str) -> Option<rest::Request> {
        None
    }

    /// Whether the answer to a probe or a snapshot request says that there is no such symbol.
    fn disowns(&self, _response: &rest::Response) -> bool {
        false
    }
}

pub trait Decoder: Send {
    /// Tells `market` what one whole frame says. What it was told before an error is good.
    fn decode(&mut self, frame: &Bytes, market: &mut Market) -> anyhow::Result<Heard>;
}

/// What a venue allows and expects.
#[derive(Clone, Copy)]
pub struct Rules {
    pub streams_a_connection: usize,
    pub streams_a_request: usize,
    /// From the client on one connection, pings and pongs included.
    pub frames_a_second: usize,
    /// What requests cost, on all connections and together with calls.
    pub quota: Option<&'static rest::Limits>,
    /// A frame that the client must send, and how often.
    pub heartbeat: Option<(&'static str, Duration)>,
    /// When to replace a connection, ahead of the venue's ending it.
    pub renew_after: Option<Duration>,
    /// Whether a subscription gets an answer.
    pub acknowledges: bool,
    /// Whether a book can tell that it has missed a change.
    pub shows_gaps: bool,
    pub rest: &'static rest::Limits,
}

pub struct Snapshot {
    pub symbol: String,
    pub position: u64,
    pub sides: Sides,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Request {
    pub id: u64,
    pub change: Change,
    /// In order, and never empty.
    pub streams: Vec<Stream>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Change {
    Subscribe,
    Unsubscribe,
    /// The stream is open, and its book needs a snapshot.
    Resubscribe,
}

/// What a frame means for the connection. An answer with no `id` is to the oldest open subscription.
#[derive(Debug, PartialEq, Eq)]
pub enum Heard {
    Data,
    Nothing,
    Accepted {
        id: Option<u64>,
    },
    Refused {
        id: Option<u64>,
        reason: String,
    },
    LoggedIn(Result<(), String>),
    /// The venue waits for this frame in return.
    Ping(String),
    /// The server is about to stop; another will take a new connection.
    GoingAway,
}

impl Rules {
    /// For what a venue does not document.
    pub const CAUTIOUS: Self = Self {
        streams_a_connection: 200,
        streams_a_request: 1,
        frames_a_second: 20,
        quota: None,
        heartbeat: None,
        renew_after: None,
        acknowledges: true,
        shows_gaps: true,
        rest: &rest::Limits {
            pool: "other",
            rates: &[rest::Rate { limit: 60, seconds: 60, header: None }],
        },
    };
}

/// `base` with `path` at its end, where it may have been all along.
pub fn at_path(base: &Url, path: &str) -> Url {
    let start = base.path().trim_end_matches('/');
    let start = start.strip_suffix(path.trim_end_matches('/')).unwrap_or(start);
    let mut url = base.clone();
    url.set_path(&format!("{start}{path}"));
    url
}

/// `base` without the paths of the venue's own `endpoints`, which are taken off its end in turn.
/// People configure the address that they know, and that may be one endpoint of several.
pub fn root_of(base: &Url, endpoints: &[&str]) -> Url {
    let mut path = base.path().trim_end_matches('/');
    for endpoint in endpoints {
        path = path.strip_suffix(endpoint).unwrap_or(path);
    }
    let mut url = base.clone();
    url.set_path(path);
    url
}

/// Parses JSON. Checking the UTF-8 once is quicker than checking each string.
pub fn parse<'a, T: serde::Deserialize<'a>>(json: &'a [u8]) -> anyhow::Result<T> {
    Ok(serde_json::from_str(str::from_utf8(json)?)?)
}
