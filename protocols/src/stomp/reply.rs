//! The hub's own frames: CONNECTED, RECEIPT and ERROR.

use super::{handshake::MIN_HEART_BEAT_MILLIS, version::Version};
use crate::{CloseReason, FrameKind, Hub};

pub fn connected(version: Version, hub: &mut dyn Hub) {
    let mut frame = format!(
        "CONNECTED\nversion:{}\nsession:{}\nserver:wirehub/{}\n",
        version.name(),
        hub.connection(),
        env!("CARGO_PKG_VERSION"),
    );
    if version != Version::V10 {
        frame += &format!("heart-beat:{MIN_HEART_BEAT_MILLIS},{MIN_HEART_BEAT_MILLIS}\n");
    }
    frame += "\n\0";
    hub.send(FrameKind::Text, frame.as_bytes());
}

pub fn receipt(id: &str, version: Version, hub: &mut dyn Hub) {
    let mut frame = Vec::with_capacity(32 + id.len());
    frame.extend_from_slice(b"RECEIPT\n");
    version.write_header("receipt-id", id, &mut frame);
    frame.extend_from_slice(b"\n\0");
    hub.acknowledge(FrameKind::Text, &frame);
}

/// `version` is none before CONNECTED, when the client cannot know how to read an escape.
pub fn error(
    reason: &CloseReason,
    receipt: Option<&str>,
    version: Option<Version>,
    hub: &mut dyn Hub,
) {
    let text = reason.to_string().replace(char::is_control, " ");
    let mut frame = b"ERROR\n".to_vec();
    let mut header = |name, value: &str| {
        version.unwrap_or(Version::V10).write_header(name, value, &mut frame);
    };
    header("message", &text);
    if let Some(receipt) = receipt {
        header("receipt-id", receipt);
    }
    if version.is_none() {
        header("version", &Version::ALL.map(Version::name).join(","));
    }
    header("content-type", "text/plain");
    header("content-length", &text.len().to_string());
    frame.extend_from_slice(format!("\n{text}\0").as_bytes());
    hub.send(FrameKind::Text, &frame);
}
