//! Fuzzing the venues' decoders, and captures. See [`crate::fuzzing`].

use std::io::{Cursor, Read};

use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::Bytes;
use flate2::{
    Compression,
    read::{DeflateEncoder, GzEncoder},
};

pub use super::{account::fuzzing::account, calls::fuzzing::calls};
use super::{
    capture::{Capture, Event, Recorded},
    market::Market,
    topic::Topic,
    venues,
};
use crate::{
    config::feeds::VenueKind,
    fuzzing::{assert_json, pieces},
};

/// A feed's `kind`, then frames. A piece may instead be `GET TARGET BODY`, a fetched book, or
/// `SUB CHANNEL`. All that the feed makes of them must be JSON.
pub fn venues(input: &[u8]) {
    let mut pieces = pieces(input);
    let Some(kind) = pieces.next().and_then(venue_named) else { return };
    let (venue, mut market) = (venues::of(kind), Market::new("feed", true));
    let mut decoder = venue.decoder(None);
    for piece in pieces {
        let text = String::from_utf8_lossy(piece);
        if let Some((target, body)) = text.strip_prefix("GET ").and_then(|it| it.split_once(' ')) {
            if let Ok(Some(snapshot)) = venue.read_snapshot(target, body.as_bytes()) {
                _ = market.join_book(&snapshot.symbol, snapshot.position, &snapshot.sides);
            }
        } else if let Some(channel) = text.strip_prefix("SUB ") {
            _ = Topic::parse(channel).map(|topic| {
                match &topic {
                    Topic::Raw(name) => drop(venue.stream(name)),
                    Topic::Symbol(key, view) => drop(venue.streams(key, view.data())),
                    Topic::Status | Topic::TickerTable => {}
                }
                market.want([topic].into())
            });
        } else {
            _ = decoder.decode(&packed_for(kind, piece), &mut market);
        }
        let made = market.finish_batch().drain(..);
        made.filter(|message| !message.channel.as_str().starts_with("feed.raw."))
            .for_each(|message| assert_json(&message.payload));
    }
}

/// A capture file. Its frames must be those that a general JSON parser finds.
pub fn capture(input: &[u8]) {
    #[derive(serde::Deserialize)]
    struct Line {
        ws: Option<String>,
    }

    let Ok(mut capture) = Capture::new(Cursor::new(input.to_vec())) else { return };
    let mut frames = Vec::new();
    while capture.read_batch(&mut frames).unwrap_or(false) {}
    if input.starts_with(&[0x1f, 0x8b]) {
        return;
    }
    let lines = Vec::from_iter(input.split(|byte| *byte == b'\n'));
    for Recorded { line_number, event, .. } in frames {
        let line = lines[line_number as usize - 1].trim_ascii_end();
        let line = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line);
        let Line { ws } = serde_json::from_slice(line).expect("only JSON is taken");
        if let (Event::Frame(frame), Some(text)) = (event, ws) {
            assert_eq!(frame, text);
        }
    }
}

pub(super) fn venue_named(name: &[u8]) -> Option<VenueKind> {
    VenueKind::named(str::from_utf8(name).ok()?)
}

/// Chance would never get past a checksum, so what a venue compresses is written plainly: all of
/// HTX's frame, and what stands between backticks in Bittrex's.
pub(super) fn packed_for(kind: VenueKind, frame: &[u8]) -> Bytes {
    let read = |encoder: &mut dyn Read| {
        let mut packed = Vec::new();
        encoder.read_to_end(&mut packed).expect("memory can be read");
        packed
    };
    let pack_odd = |(index, part): (usize, &[u8])| match index % 2 {
        0 => part.to_vec(),
        _ => {
            BASE64_STANDARD.encode(read(&mut DeflateEncoder::new(part, Compression::none()))).into()
        }
    };
    match kind {
        VenueKind::Htx if frame.starts_with(b"{") => {
            read(&mut GzEncoder::new(frame, Compression::none())).into()
        }
        VenueKind::Bittrex => {
            frame.split(|byte| *byte == b'`').enumerate().flat_map(pack_odd).collect()
        }
        _ => Bytes::copy_from_slice(frame),
    }
}
