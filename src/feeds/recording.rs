//! A live feed that writes its venue's traffic to a capture.

use std::{path::Path, sync::Arc};

use anyhow::{Context, Result, ensure};

use super::{capture::Recorder, intake::Intake, plan_market};
use crate::{
    config::feeds::{FeedConfig, Origin},
    core::Core,
    upstream::plan::Plan,
};

pub struct Recording {
    intake: Intake,
    /// The feed runs until this is dropped.
    _plan: Plan,
}

impl Recording {
    /// Records what the feed's pins need.
    pub fn start(core: &Arc<Core>, config: &FeedConfig, path: &Path) -> Result<Self> {
        ensure!(matches!(config.origin, Origin::Live(..)), "only a live feed can be recorded");
        let recorder =
            Recorder::create(path).with_context(|| format!("cannot create {}", path.display()))?;
        let (plan, intake) = plan_market(core, config, Some(recorder))?;
        plan.tasks.start();
        Ok(Self { intake, _plan: plan })
    }

    /// Writes out what has come, and returns how many frames that is so far, unless writing has failed.
    pub fn flush(&self) -> Option<u64> {
        self.intake.with(|desk| {
            let recorder = desk.recorder.as_mut()?;
            recorder.flush();
            recorder.failure.is_none().then_some(recorder.frames)
        })
    }

    /// Returns how many frames the capture holds.
    pub fn finish(self) -> Result<u64> {
        let recorder =
            self.intake.with(|desk| desk.recorder.take()).context("nothing was recorded")?;
        let frames = recorder.frames;
        recorder.finish().context("cannot write the capture").map(|()| frames)
    }
}
