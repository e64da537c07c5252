//! The WebSocket subprotocols under `esegece.com`.

/// Names under `esegece.com` that are other protocols, and never an application's own name.
const OTHER_PROTOCOLS: [&str; 7] =
    ["broker", "files", "presence", "webrtc", "apprtc", "socketio", "rtcmulticonnection"];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Dialect<'a> {
    Default,
    Dataset { table: Option<&'a str> },
}

impl<'a> Dialect<'a> {
    /// The dialect of a subprotocol, which may start with the application's own name.
    pub fn of(subprotocol: &'a str) -> Option<Self> {
        let labels = match subprotocol.strip_suffix("esegece.com")? {
            "" => return Some(Self::Default),
            prefix => prefix.strip_suffix('.')?,
        };
        let (name, last) = labels.rsplit_once('.').unzip();
        match last.unwrap_or(labels) {
            "dataset" => Some(Self::Dataset { table: name }),
            label if OTHER_PROTOCOLS.contains(&label) => None,
            _ => Some(Self::Default),
        }
    }
}
