//! Writes a capture.

use std::{
    fs::File,
    io::{self, BufWriter, Write},
    path::Path,
};

use base64::{Engine, prelude::BASE64_STANDARD};
use flate2::{Compression, write::GzEncoder};
use serde::Serialize;

/// It writes as it is told, so only a process that does nothing else should have one.
pub struct Recorder {
    file: Sink,
    /// Of the venue's.
    pub frames: u64,
    /// The first write that failed, after which nothing is written.
    pub failure: Option<io::Error>,
    /// The keys of the books that went with a connection, for the next `open` line.
    lost: Vec<String>,
}

enum Sink {
    Plain(BufWriter<File>),
    Gzip(Box<BufWriter<GzEncoder<File>>>),
}

#[derive(Serialize)]
struct Line<'a> {
    t: u64,
    #[serde(flatten)]
    event: Event<'a>,
}

#[derive(Serialize)]
#[serde(untagged)]
enum Event<'a> {
    Opened {
        open: &'a str,
        #[serde(skip_serializing_if = "Vec::is_empty")]
        lost: Vec<String>,
    },
    Sent {
        sent: &'a str,
    },
    Text {
        ws: &'a str,
    },
    Binary {
        ws_b64: String,
    },
    Fetched {
        http: &'a str,
        body: &'a str,
    },
}

impl Recorder {
    /// In gzip if the name says so. It never replaces a file.
    pub fn create(path: &Path) -> io::Result<Self> {
        let file = File::create_new(path)?;
        let file = if path.extension().is_some_and(|extension| extension == "gz") {
            Sink::Gzip(Box::new(BufWriter::new(GzEncoder::new(file, Compression::default()))))
        } else {
            Sink::Plain(BufWriter::new(file))
        };
        Ok(Self { file, frames: 0, failure: None, lost: Vec::new() })
    }

    pub fn opened(&mut self, time: u64, path: &str) {
        let lost = std::mem::take(&mut self.lost);
        self.write(time, Event::Opened { open: path, lost });
    }

    pub fn lost(&mut self, key: &str) {
        self.lost.push(key.to_owned());
    }

    pub fn sent(&mut self, time: u64, frame: &str) {
        self.write(time, Event::Sent { sent: frame });
    }

    pub fn heard(&mut self, time: u64, frame: &[u8]) {
        self.frames += 1;
        let binary = |_| Event::Binary { ws_b64: BASE64_STANDARD.encode(frame) };
        self.write(time, str::from_utf8(frame).map_or_else(binary, |ws| Event::Text { ws }));
    }

    pub fn fetched(&mut self, time: u64, target: &str, body: &[u8]) {
        self.write(time, Event::Fetched { http: target, body: &String::from_utf8_lossy(body) });
    }

    /// So that a recorder that is killed leaves what it had.
    pub fn flush(&mut self) {
        self.attempt(|file| file.flush());
    }

    pub fn finish(self) -> io::Result<()> {
        self.failure.map_or(Ok(()), Err)?;
        match self.file {
            Sink::Plain(mut file) => file.flush(),
            Sink::Gzip(file) => file.into_inner()?.finish().map(drop),
        }
    }

    fn write(&mut self, t: u64, event: Event<'_>) {
        self.attempt(|file| {
            serde_json::to_writer(&mut *file, &Line { t, event })?;
            file.write_all(b"\n")
        });
    }

    fn attempt(&mut self, write: impl FnOnce(&mut dyn Write) -> io::Result<()>) {
        if self.failure.is_none() {
            self.failure = match &mut self.file {
                Sink::Plain(file) => write(file).err(),
                Sink::Gzip(file) => write(file).err(),
            };
        }
    }
}
