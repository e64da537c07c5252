//! The first exchange, which is JSON whichever format it picks.

use super::{
    QUOTED_CHARS, Transport,
    json_format::{self, SEPARATOR},
    wire::Format,
};
use crate::json;

pub struct Agreed {
    pub format: Format,
    pub stateful: bool,
}

pub fn read(request: &[u8], transport: Transport) -> Result<Agreed, String> {
    #[derive(serde::Deserialize)]
    struct Request {
        protocol: String,
        version: i64,
    }

    let Request { protocol, version } = json_format::read_object(request)
        .map_err(|cause| format!("malformed SignalR handshake: {cause:.QUOTED_CHARS$}"))?;
    let format = match protocol.to_ascii_lowercase().as_str() {
        "json" => Format::Json,
        "messagepack" if transport == Transport::ServerSentEvents => {
            return Err("Server-Sent Events cannot carry the protocol 'messagepack'".into());
        }
        "messagepack" => Format::MessagePack,
        _ => {
            return Err(format!(
                "the protocol '{protocol:.64}' is not supported: use 'json' or 'messagepack'"
            ));
        }
    };
    if !matches!(version, 1 | 2) {
        return Err(format!("version {version} of the protocol is not supported: use 1 or 2"));
    }
    Ok(Agreed { format, stateful: version == 2 && transport == Transport::StatefulWebSocket })
}

pub fn answer(error: Option<&str>) -> Vec<u8> {
    let mut out = vec![b'{'];
    if let Some(error) = error {
        json::write_member("error", error, &mut out);
    }
    out.extend_from_slice(&[b'}', SEPARATOR]);
    out
}
