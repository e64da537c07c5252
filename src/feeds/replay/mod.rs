//! A venue from a capture, in place of the network.

mod capture;

use std::{path::Path, time::Duration};

use anyhow::{Context, ensure};
use tokio::{
    task::spawn_blocking,
    time::{Instant, sleep},
};

use self::capture::{Capture, Recorded};
use super::{
    demand::{Wanted, Wants},
    intake::Intake,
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
        playback: Playback,
        wanted: Wanted,
        intake: Intake,
        status: Status,
    ) -> anyhow::Result<Self> {
        Capture::open(&playback.path).with_context(|| cannot_replay(&playback.path))?;
        Ok(Self { playback, wanted, intake, status })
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
            self.wanted.until(Wants::has_listeners).await;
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
                if !self.wanted.now().has_listeners() {
                    break self.status.idle();
                }
            }
        }
    }

    async fn play_lap(&mut self) -> anyhow::Result<()> {
        let path = self.playback.path.clone();
        let mut capture = spawn_blocking(move || Capture::open(&path)).await??;
        let mut start = None;
        loop {
            let (frames, goes_on);
            (capture, frames, goes_on) = spawn_blocking(move || {
                let mut frames = Vec::new();
                let goes_on = capture.read_batch(&mut frames);
                (capture, frames, goes_on)
            })
            .await?;
            for recorded in frames {
                let start = *start.get_or_insert_with(|| (Instant::now(), recorded.time));
                self.play_frame(&recorded, start).await;
            }
            self.flush().await;
            if !goes_on? {
                ensure!(start.is_some(), NO_FRAMES);
                return Ok(());
            }
        }
    }

    /// `start` is when the lap's first frame was played, and when it was recorded.
    async fn play_frame(&mut self, recorded: &Recorded, start: (Instant, f64)) {
        if let Some(speed) = self.playback.speed {
            let seconds = ((recorded.time - start.1) / 1000.0 / speed).max(0.0);
            let due = Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX);
            if due > start.0.elapsed() {
                self.flush().await;
                sleep(due.saturating_sub(start.0.elapsed())).await;
            }
        }
        // What a frame meant for the recorder's connection means nothing here.
        self.intake.take(&recorded.frame);
        if let Some(complaint) = self.intake.take_complaint() {
            self.status.warn(State::Live, &format!("line {}: {complaint}", recorded.line_number));
        }
    }

    async fn flush(&mut self) {
        let Some(published) = self.intake.publish() else { return };
        match self.playback.speed {
            Some(_) => published.eased().await,
            None => published.cleared().await,
        }
    }
}

fn cannot_replay(path: &Path) -> String {
    format!("cannot replay {}", path.display())
}
