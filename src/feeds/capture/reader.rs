//! Reads a capture, without holding the file in memory.

use std::{
    fs::File,
    io::{self, BufRead, BufReader, Read},
    path::Path,
};

use anyhow::{Context, anyhow, bail, ensure};
use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::Bytes;
use flate2::bufread::MultiGzDecoder;
use serde::{Deserialize, de::IgnoredAny};

use crate::{
    config::text::unmarked, feeds::intake::BATCH_BYTES, upstream::socket::MAX_FRAME_BYTES,
};

const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];

/// Room for the longest frame or snapshot, escaped.
const MAX_LINE_BYTES: usize = 8 * MAX_FRAME_BYTES;

pub struct Capture {
    reader: Box<dyn BufRead + Send>,
    line: Vec<u8>,
    line_number: u64,
}

#[derive(Debug, PartialEq)]
pub struct Recorded {
    pub line_number: u64,
    /// Unix milliseconds on the recorder's clock.
    pub time: f64,
    pub event: Event,
}

#[derive(Debug, PartialEq)]
pub enum Event {
    /// From the venue.
    Frame(Bytes),
    Fetched {
        target: String,
        body: String,
    },
    /// The books with these keys went with a connection.
    Lost(Vec<String>),
}

#[derive(Deserialize)]
#[serde(expecting = "an object")]
struct Line {
    t: f64,
    ws: Option<String>,
    ws_b64: Option<String>,
    open: Option<IgnoredAny>,
    sent: Option<IgnoredAny>,
    http: Option<String>,
    body: Option<String>,
    lost: Option<Vec<String>>,
}

impl Capture {
    pub fn open(path: &Path) -> io::Result<Self> {
        Self::new(File::open(path)?)
    }

    pub fn new(file: impl Read + Send + 'static) -> io::Result<Self> {
        let mut file = BufReader::with_capacity(BATCH_BYTES, file);
        check_encoding(file.fill_buf()?)?;
        let reader: Box<dyn BufRead + Send> = if file.fill_buf()?.starts_with(&GZIP_MAGIC) {
            Box::new(BufReader::with_capacity(BATCH_BYTES, MultiGzDecoder::new(file)))
        } else {
            Box::new(file)
        };
        Ok(Self { reader, line: Vec::new(), line_number: 0 })
    }

    /// Appends about a batch of frames, and returns whether the file goes on. The frames before a
    /// bad line are appended too.
    pub fn read_batch(&mut self, frames: &mut Vec<Recorded>) -> anyhow::Result<bool> {
        let mut bytes = 0;
        while bytes < BATCH_BYTES {
            self.line_number += 1;
            match self.read_line(frames).with_context(|| format!("line {}", self.line_number))? {
                0 => return Ok(false),
                length => bytes += length,
            }
        }
        Ok(true)
    }

    /// Returns the line's length, which is 0 at the end of the file.
    fn read_line(&mut self, frames: &mut Vec<Recorded>) -> anyhow::Result<usize> {
        self.line.clear();
        let mut bounded = self.reader.by_ref().take(MAX_LINE_BYTES as u64 + 1);
        let length = bounded.read_until(b'\n', &mut self.line).context("cut short or damaged")?;
        ensure!(length <= MAX_LINE_BYTES, "longer than {MAX_LINE_BYTES} bytes");
        // The text of a gzip file starts only here.
        if self.line_number == 1 {
            check_encoding(&self.line)?;
        }
        let text = unmarked(&self.line).trim_ascii_end();
        if text.is_empty() {
            return Ok(length);
        }
        if let Some((time, frame)) = read_as_usual(text) {
            frames.push(Recorded {
                line_number: self.line_number,
                time,
                event: Event::Frame(frame),
            });
            return Ok(length);
        }
        let line: Line = serde_json::from_slice(text)
            // serde_json's own line number is always 1.
            .map_err(|cause| {
                anyhow!(cause.to_string().replace(" at line 1 column ", " at column "))
            })?;
        let time = line.t;
        let event = match line {
            Line { ws: Some(text), .. } => Event::Frame(text.into()),
            Line { ws_b64: Some(base64), .. } => Event::Frame(
                BASE64_STANDARD.decode(base64).context("`ws_b64` is not base64")?.into(),
            ),
            Line { http: Some(target), body, .. } => {
                Event::Fetched { target, body: body.context("`http` has no `body`")? }
            }
            Line { lost: Some(keys), .. } => Event::Lost(keys),
            _ if line.open.or(line.sent).is_some() => return Ok(length),
            _ => bail!("expected one of `ws`, `ws_b64`, `open`, `sent` and `http`"),
        };
        frames.push(Recorded { line_number: self.line_number, time, event });
        Ok(length)
    }
}

/// The time and frame of a line that is laid out as a recorder does it, and escapes only quotes.
/// A frame has one every few bytes, and a general parser stops at each.
fn read_as_usual(line: &[u8]) -> Option<(f64, Bytes)> {
    let (time, rest) = str::from_utf8(line).ok()?.strip_prefix(r#"{"t":"#)?.split_once(',')?;
    let escaped = rest.strip_prefix(r#""ws":""#)?.strip_suffix(r#""}"#)?;
    let mut frame = vec![0; escaped.len()];
    let (mut length, mut is_escaped, mut is_usual) = (0, false, true);
    for byte in escaped.bytes() {
        is_usual &= ((byte == b'"') == is_escaped) & (byte >= b' ');
        is_escaped = byte == b'\\';
        frame[length] = byte;
        length += usize::from(!is_escaped);
    }
    frame.truncate(length);
    (is_usual && !is_escaped).then_some((serde_json::from_str(time).ok()?, frame.into()))
}

fn check_encoding(start: &[u8]) -> io::Result<()> {
    match start {
        [0xFF, 0xFE, ..] | [0xFE, 0xFF, ..] | [0, b'{', ..] | [b'{', 0, ..] => {
            Err(io::Error::other("the file is UTF-16: save it as UTF-8"))
        }
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use std::io::{Cursor, Write};

    use flate2::{Compression, write::GzEncoder};

    use super::*;

    const GOOD: &str =
        "{\"t\":1,\"open\":\"/\"}\n{\"t\":2,\"ws\":\"a\"}\r\n\n{\"t\":3,\"ws_b64\":\"/w==\"}";

    fn read(file: impl Into<Vec<u8>>) -> (Vec<Recorded>, Result<bool, String>) {
        let mut frames = Vec::new();
        let outcome = Capture::new(Cursor::new(file.into())).unwrap().read_batch(&mut frames);
        (frames, outcome.map_err(|cause| format!("{cause:#}")))
    }

    fn gzip(text: &str) -> Vec<u8> {
        let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
        encoder.write_all(text.as_bytes()).unwrap();
        encoder.finish().unwrap()
    }

    #[test]
    fn plain_gzip_and_joined_gzip_files_give_the_venues_frames() {
        let joined = [gzip(&GOOD[..30]), gzip(&GOOD[30..])].concat();
        for file in [GOOD.into(), gzip(GOOD), joined] {
            let expected = vec![
                Recorded { line_number: 2, time: 2.0, event: Event::Frame("a".into()) },
                Recorded { line_number: 4, time: 3.0, event: Event::Frame(vec![0xff].into()) },
            ];
            assert_eq!(read(file), (expected, Ok(false)));
        }
    }

    #[test]
    fn the_short_cut_reads_a_frame_as_json_does_or_not_at_all() {
        let pieces = ["", "a", "é", "\"", "\\", "\\\"", "n", "\t"];
        for number in 0..pieces.len().pow(4) {
            let text = [1, 8, 64, 512].map(|unit| pieces[number / unit % 8]).concat();
            let line = format!(r#"{{"t":1.5,"ws":"{text}"}}"#);
            if let Some((time, frame)) = read_as_usual(line.as_bytes()) {
                let Line { t, ws, .. } = serde_json::from_str(&line).unwrap();
                assert_eq!((time, frame), (t, ws.unwrap().into()), "{line}");
            }
        }
        assert_eq!(read_as_usual(br#"{"t":2,"ws":"[\"a\"]"}"#), Some((2.0, r#"["a"]"#.into())));
    }

    #[test]
    fn a_bad_line_is_named_and_costs_nothing_before_it() {
        for (line, cause) in [
            (r#"{"t":4,"ws":"b"#, "EOF while parsing a string at column 14"),
            (r#"{"ws":"b"}"#, "missing field `t`"),
            (r#"{"t":4}"#, "expected one of `ws`"),
            (r#"{"t":4,"ws_b64":"?"}"#, "`ws_b64` is not base64"),
            (&"x".repeat(MAX_LINE_BYTES + 1), "longer than"),
        ] {
            let (frames, outcome) = read(format!("{GOOD}\n{line}"));
            assert_eq!(frames.len(), 2);
            let error = outcome.unwrap_err();
            assert!(error.starts_with(&format!("line 5: {cause}")), "{error}");
        }
    }

    #[test]
    fn a_gzip_file_that_is_cut_short_does_not_pass_for_whole() {
        let whole = gzip(&format!("{GOOD}\n"));
        for length in 2..whole.len() {
            assert!(read(&whole[..length]).1.unwrap_err().contains("cut short"), "{length}");
        }
    }
}
