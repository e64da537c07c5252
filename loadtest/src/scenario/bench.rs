//! What every scenario works with: the server, the measurements, and the start of a report.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};

use super::share;
use crate::{
    audience::{Audience, Tally},
    check::{Check, Sequences},
    client::Target,
    options::{ChannelOptions, CrowdOptions, ServerOptions},
    plan::Plan,
    process::{Process, Usage},
    progress::Progress,
    report::{Joins, Report, ServerUse},
};

/// Open files that the harness needs besides its subscribers' sockets, roughly.
const SPARE_FILES: u64 = 32;

pub struct Bench {
    name: String,
    open_files: u64,
    pub target: Arc<Target>,
    pub crowd: CrowdOptions,
    pub process: Option<Process>,
    pub progress: Progress,
}

/// A stretch of time that is being measured.
pub struct Window {
    started: Instant,
    server: Option<Usage>,
    busy: Vec<Duration>,
}

impl Bench {
    pub fn new(
        name: &str,
        server: ServerOptions,
        crowd: CrowdOptions,
        open_files: u64,
    ) -> Result<Self> {
        server.check()?;
        crate::secrets::remember(&server);
        let process = server.pid.map(Process::find).transpose()?;
        let target = Arc::new(Target::resolve(server)?);
        Ok(Self {
            name: name.into(),
            open_files,
            target,
            crowd,
            process,
            progress: Progress::new(),
        })
    }

    pub fn check_room_for(&self, subscribers: usize) -> Result<()> {
        let open_files = self.open_files;
        ensure!(
            subscribers as u64 + SPARE_FILES <= open_files,
            "{subscribers} subscribers do not fit the limit of {open_files} open files (ulimit -Hn)"
        );
        Ok(())
    }

    pub fn usage(&self) -> Option<Usage> {
        self.process.as_ref()?.usage()
    }

    pub fn plan(&self, options: &ChannelOptions) -> Plan {
        let private = self.target.options.client_events && !options.prefix.starts_with("private-");
        let prefix = format!("{}{}", if private { "private-" } else { "" }, options.prefix);
        let plan =
            Plan::new(&prefix, self.crowd.subscribers, options.channels, options.size as usize);
        Plan { wildcards: options.wildcards, ..plan }
    }

    pub async fn join_plan(&self, plan: &Arc<Plan>) -> Result<(Audience, Report)> {
        let member = |index| (plan.subscriptions_of(index), Sequences::new(plan.clone(), index));
        let (audience, mut report) = self.join(plan.subscribers, plan.channels, member).await?;
        report.payload_bytes = Some(plan.payload.size());
        Ok((audience, report))
    }

    /// The report says what joining cost.
    pub async fn join<C: Check + Send + 'static>(
        &self,
        subscribers: usize,
        channels: usize,
        member: impl FnMut(usize) -> (Vec<String>, C),
    ) -> Result<(Audience, Report)> {
        self.check_room_for(subscribers)?;
        let before = self.usage();
        let (audience, joining) =
            Audience::join(&self.target, &self.progress, subscribers, member).await?;
        let server = before.zip(self.usage()).map(|(before, after)| {
            let mut server = ServerUse {
                resident_bytes_before: before.resident_bytes,
                cpu_ns_per_join: after.cpu_since(before).as_nanos() as f64 / subscribers as f64,
                ..ServerUse::default()
            };
            server.weigh(after, subscribers);
            server
        });
        let mut report = Report {
            scenario: self.name.clone(),
            url: self.target.shown().into(),
            protocols: self.target.options.protocol.clone(),
            subscribers,
            channels,
            joins: Joins::new(subscribers as u64, joining.took, &joining.latencies),
            timeline: joining.timeline,
            server,
            ..Report::default()
        };
        report.harness.subscribers_busy = busiest(&audience, &[], joining.took);
        Ok((audience, report))
    }

    pub fn open_window(&self, audience: &Audience) -> Window {
        Window { server: self.usage(), busy: audience.threads.busy(), started: Instant::now() }
    }

    /// Puts what happened in `window` into `report`.
    pub fn close_window(&self, window: Window, audience: &Audience, report: &mut Report) {
        let (elapsed, usage) = (window.started.elapsed(), self.usage());
        let tally = audience.take_tally();
        let each = |total: f64| (tally.deliveries > 0).then(|| total / tally.deliveries as f64);
        report.seconds = elapsed.as_secs_f64();
        report.deliveries = tally.deliveries;
        report.deliveries_per_second = tally.deliveries as f64 / report.seconds;
        report.wire_bytes_per_delivery = each(tally.bytes as f64);
        report.latency_ms = tally.latencies.percentiles();
        report.harness.subscribers_busy = busiest(audience, &window.busy, elapsed);
        if let (Some(server), Some((before, after))) =
            (&mut report.server, window.server.zip(usage))
        {
            let cpu = after.cpu_since(before);
            server.cpu_ns_per_delivery = each(cpu.as_nanos() as f64);
            server.cores_busy = share(cpu, elapsed);
        }
        note_faults(tally, report);
    }
}

pub fn note_faults(tally: Tally, report: &mut Report) {
    report.faults += tally.faults;
    report
        .failures
        .extend(tally.disconnection.map(|why| format!("a subscriber was cut off: {why}")));
}

fn busiest(audience: &Audience, before: &[Duration], elapsed: Duration) -> f64 {
    let before = before.iter().copied().chain(std::iter::repeat(Duration::ZERO));
    let busy = audience.threads.busy().into_iter().zip(before).map(|(now, before)| now - before);
    share(busy.max().unwrap_or_default(), elapsed).min(1.0)
}
