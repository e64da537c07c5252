//! Subscribers and publishers together: the heart of most scenarios.

use std::{sync::Arc, time::Duration};

use anyhow::{Result, ensure};
use tokio::time::{Instant, sleep, sleep_until};

use super::{
    Traffic,
    bench::{Bench, note_faults},
    share,
};
use crate::{
    audience::Audience,
    latency::Percentiles,
    options::{MAX_COUNT, TrafficOptions},
    plan::Plan,
    publish::{Pace, Publishers},
    report::{Publishing, Report},
};

/// How long to listen on after the last delivery, in case a duplicate follows it.
const AFTERMATH: Duration = Duration::from_millis(50);

pub struct Load {
    pub plan: Arc<Plan>,
    audience: Audience,
    publishers: Publishers,
    rhythm: Rhythm,
    report: Report,
}

#[derive(Clone, Copy)]
pub struct Rhythm {
    pub pace: Pace,
    pub burst: u32,
    pub warm_up: Duration,
}

impl From<&TrafficOptions> for Rhythm {
    fn from(options: &TrafficOptions) -> Self {
        Self { pace: options.pace(), burst: options.burst as u32, warm_up: options.warm_up }
    }
}

impl Load {
    pub async fn start(bench: &Bench, Traffic { channels, pacing }: &Traffic) -> Result<Self> {
        ensure!(!bench.crowd.duration.is_zero(), "--duration must be above 0");
        ensure!(
            channels.channels <= MAX_COUNT / usize::from(pacing.publishers),
            "--channels times --publishers may be at most {MAX_COUNT}"
        );
        let plan = Arc::new(Plan { publishers: pacing.publishers.into(), ..bench.plan(channels) });
        let joined = bench.join_plan(&plan).await?;
        Self::with_publishers(bench, plan, joined, pacing.into()).await
    }

    pub async fn with_publishers(
        bench: &Bench,
        plan: Arc<Plan>,
        (audience, report): (Audience, Report),
        rhythm: Rhythm,
    ) -> Result<Self> {
        let publishers = Publishers::connect(&bench.target, &plan, &audience.ledger).await?;
        Ok(Self { plan, audience, publishers, rhythm, report })
    }

    pub async fn warm_up(&mut self, bench: &Bench) {
        if !self.rhythm.warm_up.is_zero() {
            self.publish(bench, Some("warming up"), self.rhythm.warm_up).await;
        }
    }

    pub async fn measure(&mut self, bench: &Bench) -> Report {
        self.measure_as(bench, Some("measuring"), bench.crowd.duration).await
    }

    /// Without a `phase`, the progress line is left to someone else.
    pub async fn measure_as(
        &mut self,
        bench: &Bench,
        phase: Option<&str>,
        duration: Duration,
    ) -> Report {
        // After a failed warm-up, its own figures are the ones that explain the failure.
        if self.report.is_clean() {
            self.publish(bench, phase, duration).await;
        }
        sleep(AFTERMATH).await;
        note_faults(self.audience.take_tally(), &mut self.report);
        std::mem::take(&mut self.report)
    }

    /// The latency of the last spell of publishing.
    pub fn latency_so_far(&self) -> Option<Percentiles> {
        self.report.latency_ms.clone()
    }

    /// How many messages have been published on `subscriber`'s channels.
    pub fn owed_to(&self, subscriber: usize) -> u64 {
        self.plan.channels_of(subscriber).map(|channel| self.publishers.sent_on(channel)).sum()
    }

    async fn publish(&mut self, bench: &Bench, phase: Option<&str>, duration: Duration) {
        let Self { audience, publishers, rhythm: Rhythm { pace, burst, .. }, report, .. } = self;
        // What came before, such as the answers to subscriptions, is not part of the figures.
        note_faults(audience.take_tally(), report);
        let (ledger, window) = (&audience.ledger, bench.open_window(audience));
        let (earlier, end) = (ledger.published(), Instant::now() + duration);
        let work = async {
            let spell = publishers.run(*pace, *burst, duration, bench.target.options.timeout).await;
            if spell.error.is_none() {
                // A schedule lasts its whole time, however early in it the last message is due.
                sleep_until(end).await;
            }
            spell
        };
        let spell = if let Some(phase) = phase {
            let watched =
                bench.progress.watch(phase, "deliveries", || ledger.delivered(), work).await;
            report.timeline = watched.1;
            watched.0
        } else {
            work.await
        };
        bench.close_window(window, audience, report);

        let messages = ledger.published() - earlier;
        let took = spell.took.max(duration);
        report.faults.lost = ledger.outstanding();
        report.failures.extend(spell.error.map(|error| format!("the publisher failed: {error:#}")));
        report.harness.publisher_busy = share(spell.busy, took);
        report.harness.publisher_late_ms = spell.overslept.as_secs_f64() * 1e3;
        report.publishing = Some(Publishing {
            protocol: bench.target.options.publisher_protocol(),
            pace: describe(*pace, *burst),
            messages,
            messages_per_second: messages as f64 / took.as_secs_f64().max(1e-6),
            held_back: share(spell.held_back, took),
        });
    }
}

fn describe(pace: Pace, burst: u32) -> String {
    let pace = match pace {
        Pace::Rate(rate) => format!("{} a second", crate::report::figure(rate)),
        Pace::FlatOut => "flat out".into(),
        Pace::Lockstep => "in lockstep".into(),
        Pace::Once => return "one on each channel".into(),
    };
    if burst == 1 { pace } else { format!("{pace}, {burst} at a time") }
}
