//! A venue from a capture, in place of the network.

use std::{path::Path, time::Duration};

use anyhow::{Context, ensure};
use tokio::{
    task::spawn_blocking,
    time::{Instant, sleep},
};

use super::{
    capture::{Capture, Event, Recorded},
    demand::Wanted,
    intake::{Desk, Intake},
    market::News,
    venue::{Decoder, Venue},
};
use crate::{
    config::feeds::Playback,
    upstream::status::{State, Status},
};

/// Between the first subscription and the first frame, so that subscriptions that were made
/// together all hear the start.
const LEAD_IN: Duration = Duration::from_millis(250);

/// A capture has no time for the step from its end to its start, and may have none inside it.
const BETWEEN_PACED_LAPS: Duration = Duration::from_millis(100);

const NO_FRAMES: &str = "it holds no frame from the venue";

pub struct Replay {
    venue: &'static dyn Venue,
    playback: Playback,
    wanted: Wanted,
    intake: Intake,
    status: Status,
}

/// Reads a whole capture, to find its first fault.
pub fn check(path: &Path) -> anyhow::Result<()> {
    let read_all = || {
        let mut capture = Capture::open(path)?;
        let mut frames = Vec::new();
        while capture.read_batch(&mut frames)? {
            frames.truncate(1);
        }
        ensure!(!frames.is_empty(), NO_FRAMES);
        Ok(())
    };
    read_all().with_context(|| cannot_replay(path))
}

impl Replay {
    /// Fails now if the capture cannot be opened, and not at the first subscriber.
    pub fn new(
        venue: &'static dyn Venue,
        playback: Playback,
        wanted: Wanted,
        intake: Intake,
        status: Status,
    ) -> anyhow::Result<Self> {
        Capture::open(&playback.path).with_context(|| cannot_replay(&playback.path))?;
        Ok(Self { venue, playback, wanted, intake, status })
    }

    pub async fn run(mut self) {
        match self.play().await {
            Ok(()) => self.status.report(State::Down, "the replay has ended"),
            // Without the path, because any subscriber may read this.
            Err(cause) => self.status.warn(State::Down, &format!("the capture is bad: {cause:#}")),
        }
    }

    async fn play(&mut self) -> anyhow::Result<()> {
        loop {
            self.wanted.listeners().await;
            sleep(LEAD_IN).await;
            self.status.report(State::Live, "replaying a capture");
            loop {
                self.play_lap().await?;
                if !self.playback.repeat {
                    return Ok(());
                }
                if self.playback.speed.is_some() {
                    sleep(BETWEEN_PACED_LAPS).await;
                }
                if !self.wanted.has_listeners() {
                    break self.status.idle();
                }
            }
        }
    }

    async fn play_lap(&mut self) -> anyhow::Result<()> {
        let path = self.playback.path.clone();
        let mut capture = spawn_blocking(move || Capture::open(&path)).await??;
        let mut decoder = self.venue.decoder(None);
        self.intake.with(|desk| desk.market.rewind());
        // When the lap's first line was played, and when it was recorded.
        let mut start = None;
        loop {
            let (lines, goes_on);
            (capture, lines, goes_on) = spawn_blocking(move || {
                let mut lines = Vec::new();
                let goes_on = capture.read_batch(&mut lines);
                (capture, lines, goes_on)
            })
            .await?;
            let mut rest = &lines[..];
            while let Some(first) = rest.first() {
                let start = *start.get_or_insert_with(|| (Instant::now(), first.time));
                let wait = self.wait_for(first, start);
                if !wait.is_zero() {
                    sleep(wait).await;
                }
                let later = rest[1..].iter().position(|it| !self.wait_for(it, start).is_zero());
                let due;
                (due, rest) = rest.split_at(later.map_or(rest.len(), |index| index + 1));
                self.play_together(due, &mut *decoder).await;
            }
            if !goes_on? {
                ensure!(start.is_some(), NO_FRAMES);
                return Ok(());
            }
        }
    }

    fn wait_for(&self, line: &Recorded, start: (Instant, f64)) -> Duration {
        let Some(speed) = self.playback.speed else { return Duration::ZERO };
        let seconds = ((line.time - start.1) / 1000.0 / speed).max(0.0);
        let due = Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX);
        due.saturating_sub(start.0.elapsed())
    }

    async fn play_together(&mut self, lines: &[Recorded], decoder: &mut dyn Decoder) {
        let ((), published) = self.intake.batch(|desk| {
            for line in lines {
                desk.market.now = line.time as u64;
                if let Err(cause) = play_event(self.venue, &line.event, decoder, desk) {
                    desk.complain(&cause);
                }
                if let Some(complaint) = desk.take_complaint() {
                    let number = line.line_number;
                    self.status.warn(State::Live, &format!("line {number}: {complaint}"));
                }
            }
        });
        match (published, self.playback.speed) {
            (Some(published), Some(_)) => published.eased().await,
            (Some(published), None) => published.cleared().await,
            (None, _) => {}
        }
    }
}

fn play_event(
    venue: &dyn Venue,
    event: &Event,
    decoder: &mut dyn Decoder,
    desk: &mut Desk,
) -> anyhow::Result<()> {
    match event {
        // What a frame meant for the recorder's connection means nothing here.
        Event::Frame(frame) => drop(desk.take(venue, decoder, frame)),
        Event::Fetched { target, body } => {
            if let Some(snapshot) = venue.read_snapshot(target, body.as_bytes())? {
                desk.market.join_book(&snapshot.symbol, snapshot.position, &snapshot.sides)?;
            }
        }
        Event::Lost(keys) => {
            keys.iter().for_each(|key| desk.market.tell_book(key, News::LINK_LOST))
        }
    }
    Ok(())
}

fn cannot_replay(path: &Path) -> String {
    format!("cannot replay {}", path.display())
}
