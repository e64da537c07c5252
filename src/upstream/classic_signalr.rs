//! Classic SignalR's negotiation, for the bridge and for Bittrex.

use serde::Deserialize;
use serde_json::json;

/// The minor version of the protocol.
#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "String")]
pub struct Version(pub u8);

/// The answer to `negotiate`.
#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct Negotiation {
    connection_token: String,
    pub protocol_version: Option<Version>,
    pub try_web_sockets: Option<bool>,
}

type Query = Vec<(&'static str, String)>;

impl Version {
    pub const LATEST: Self = Self(5);

    /// The query of `negotiate`.
    pub fn query(self, hub: &str) -> Query {
        let hubs = json!([{ "name": hub }]).to_string();
        vec![("clientProtocol", format!("1.{}", self.0)), ("connectionData", hubs)]
    }
}

impl Negotiation {
    /// The query of `connect` and `start`.
    pub fn query(self, asked: Version, hub: &str) -> Query {
        let mut query = self.protocol_version.unwrap_or(asked).query(hub);
        query.extend([
            ("transport", "webSockets".into()),
            ("connectionToken", self.connection_token),
        ]);
        query
    }
}

impl TryFrom<String> for Version {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        match text.as_bytes() {
            [b'1', b'.', minor @ b'2'..=b'5'] => Ok(Self(minor - b'0')),
            _ => Err(r#"expected "1.2", "1.3", "1.4" or "1.5""#),
        }
    }
}
