//! The live line on standard error, and the samples behind it.

use std::{
    pin::pin,
    time::{Duration, Instant},
};

use indicatif::{HumanCount, ProgressBar, ProgressFinish};
use serde::{Deserialize, Serialize};

const FIRST_STEP: Duration = Duration::from_millis(100);
const MAX_SAMPLES: usize = 100;

/// Draws nothing unless standard error is a terminal.
pub struct Progress(ProgressBar);

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Timeline {
    /// What is counted: `deliveries` or `connections`.
    pub unit: String,
    /// Seconds since the start, and the count a second since the point before.
    pub points: Vec<(f64, f64)>,
}

impl Progress {
    pub fn new() -> Self {
        Self(ProgressBar::new_spinner().with_finish(ProgressFinish::AndClear))
    }

    /// Shows `text` until `work` is done.
    pub async fn show<T>(&self, text: &str, work: impl Future<Output = T>) -> T {
        self.every_step(work, |elapsed| format!("{text}, {} s", elapsed.as_secs())).await
    }

    /// Shows how fast `counter` rises until `work` is done.
    pub async fn watch<T>(
        &self,
        phase: &str,
        unit: &str,
        counter: impl Fn() -> u64,
        work: impl Future<Output = T>,
    ) -> (T, Timeline) {
        let (started, first) = (Instant::now(), counter());
        let (mut samples, mut step) = (vec![(0.0, 0)], FIRST_STEP.as_secs_f64());
        let line = |elapsed: Duration| {
            let (seconds, count) = (elapsed.as_secs_f64(), counter() - first);
            if samples.last().is_some_and(|(last, _)| seconds - last > step * 0.9) {
                samples.push((seconds, count));
            }
            if samples.len() > MAX_SAMPLES {
                samples = samples.iter().copied().step_by(2).collect();
                step *= 2.0;
            }
            let recent = samples[samples.len().saturating_sub(11)];
            let rate = HumanCount(rate(recent, (seconds, count)).1 as u64);
            format!("{phase}, {seconds:.0} s: {} {unit}, {rate} a second", HumanCount(count))
        };
        let output = self.every_step(work, line).await;
        if samples.len() == 1 {
            samples.push((started.elapsed().as_secs_f64(), counter() - first));
        }
        let points = samples.windows(2).map(|pair| rate(pair[0], pair[1])).collect();
        (output, Timeline { unit: unit.into(), points })
    }

    async fn every_step<T>(
        &self,
        work: impl Future<Output = T>,
        mut line: impl FnMut(Duration) -> String,
    ) -> T {
        let (started, mut work) = (tokio::time::Instant::now(), pin!(work));
        let mut steps = tokio::time::interval_at(started + FIRST_STEP, FIRST_STEP);
        steps.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Skip);
        loop {
            tokio::select! {
                output = &mut work => return output,
                _ = steps.tick() => {
                    self.0.set_message(line(started.elapsed()));
                    self.0.tick();
                }
            }
        }
    }
}

fn rate((start, before): (f64, u64), (end, after): (f64, u64)) -> (f64, f64) {
    (end, (after - before) as f64 / (end - start))
}
