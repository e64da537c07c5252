//! What is particular to an exchange. A venue touches no socket, file or clock, so live, replayed
//! and tested traffic all take one path.

use bytes::Bytes;
use url::Url;
use wirehub_protocols::Message;

/// An upstream stream, by the venue's own name.
pub type Stream = Box<str>;

pub trait Venue: Sync {
    fn limits(&self) -> Limits;

    /// Where to connect, given the configured base if there is one.
    fn address(&self, base: Option<&Url>) -> Url;

    /// What `channel` (spelled without the feed's name) stands for, or why it is none of ours.
    fn route(&self, channel: &str) -> Result<Route, String>;

    /// The frame that makes `request`.
    fn encode(&self, request: &Request) -> String;

    /// A decoder whose messages are on the channels of the feed named `feed`.
    fn decoder(&self, feed: &str) -> Box<dyn Decoder>;
}

pub trait Decoder: Send {
    /// Appends the messages of one whole frame to `out`. Those appended before an error are good.
    fn decode(&mut self, frame: &Bytes, out: &mut Vec<Message>) -> anyhow::Result<Heard>;
}

/// What a venue allows one connection.
#[derive(Debug, Clone, Copy)]
pub struct Limits {
    pub streams: usize,
    /// Frames from the client, pings and pongs included.
    pub frames_a_second: usize,
    pub streams_a_request: usize,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Route {
    /// The one spelling under which the channel is published, without the feed's name.
    pub channel: String,
    /// What must be open upstream for the channel to flow.
    pub stream: Option<Stream>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Request {
    pub id: u64,
    pub change: Change,
    pub streams: Vec<Stream>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Change {
    Subscribe,
    Unsubscribe,
}

/// What a frame means for the connection.
#[derive(Debug, PartialEq, Eq)]
pub enum Heard {
    Data,
    Accepted {
        id: u64,
    },
    /// With no `id`, this answers the oldest open request.
    Refused {
        id: Option<u64>,
        reason: String,
    },
    /// The server is about to stop; another will take a new connection.
    GoingAway,
}
