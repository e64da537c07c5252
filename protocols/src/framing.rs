//! How a transport wraps each protocol frame.

use crate::websocket;

/// What a WebSocket calls a frame's bytes. A plain byte stream reads as `Binary`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum FrameKind {
    Text,
    Binary,
}

/// The wrapping that a connection's transport needs. It is applied once for all who share it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Framing {
    WebSocket,
    /// WebSocket with permessage-deflate, and a window of 9 to 15 bits.
    Deflate {
        window_bits: u8,
    },
    /// None: TCP, and the bodies of long polls.
    Bare,
    /// One unnamed Server-Sent Event a frame.
    EventStream,
    /// Server-Sent Events that the protocol writes whole, so that they can have an id.
    WholeEvents,
}

impl Framing {
    /// Appends `frame` to `out`, wrapped.
    pub fn write(self, kind: FrameKind, frame: &[u8], out: &mut Vec<u8>) {
        match self {
            Self::WebSocket => websocket::write_message(kind, frame, out),
            Self::Deflate { window_bits } => {
                websocket::write_compressed(kind, frame, window_bits, out)
            }
            Self::Bare | Self::WholeEvents => out.extend_from_slice(frame),
            Self::EventStream => write_event(frame, out),
        }
    }

    /// Appends the transport's own ping, if it has one.
    pub fn write_ping(self, out: &mut Vec<u8>) {
        match self {
            Self::WebSocket | Self::Deflate { .. } => websocket::write_ping(out),
            Self::EventStream | Self::WholeEvents => out.extend_from_slice(b":\r\n"),
            Self::Bare => {}
        }
    }

    pub fn is_websocket(self) -> bool {
        matches!(self, Self::WebSocket | Self::Deflate { .. })
    }
}

/// A line break of any kind starts a new `data:` line, so no text can forge a field or an event.
fn write_event(frame: &[u8], out: &mut Vec<u8>) {
    for line in frame.split(|byte| *byte == b'\n') {
        for line in line.strip_suffix(b"\r").unwrap_or(line).split(|byte| *byte == b'\r') {
            out.extend_from_slice(b"data: ");
            out.extend_from_slice(line);
            out.extend_from_slice(b"\r\n");
        }
    }
    out.extend_from_slice(b"\r\n");
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn line_breaks_stay_inside_their_event() {
        let mut out = Vec::new();
        Framing::EventStream.write(FrameKind::Text, b"a\r\n\nevent: x\rb", &mut out);
        assert_eq!(out, b"data: a\r\ndata: \r\ndata: event: x\r\ndata: b\r\n\r\n");
    }
}
