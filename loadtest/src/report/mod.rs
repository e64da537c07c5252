//! What a run found. This is also the form of `--json`.

mod chart;
mod html;
mod summary;
mod units;
mod verdict;

use std::{
    io::{self, Write},
    time::Duration,
};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

pub use self::units::{bytes, figure, nanos, percent};
use crate::{
    check::Faults,
    dialect::Protocol,
    latency::{Latencies, Percentiles},
    options::ReportOptions,
    process::Usage,
    progress::Timeline,
};

/// Shares are from 0 to 1.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Report {
    pub scenario: String,
    pub passed: bool,
    pub failures: Vec<String>,
    pub warnings: Vec<String>,
    pub url: String,
    pub protocols: Vec<Protocol>,
    pub subscribers: usize,
    pub channels: usize,
    pub payload_bytes: Option<usize>,
    pub joins: Joins,
    pub publishing: Option<Publishing>,
    pub seconds: f64,
    pub deliveries: u64,
    pub deliveries_per_second: f64,
    /// WebSocket frames as sent, compressed or not, without TLS and TCP.
    pub wire_bytes_per_delivery: Option<f64>,
    pub faults: Faults,
    pub latency_ms: Option<Percentiles>,
    pub server: Option<ServerUse>,
    pub harness: HarnessUse,
    pub churn: Option<Joins>,
    pub stalled: Option<Stalled>,
    pub hot: Option<Neighbour>,
    pub durable: Option<Durability>,
    pub decoding: Option<Decoding>,
    pub timeline: Timeline,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Joins {
    pub count: u64,
    pub per_second: f64,
    pub latency_ms: Option<Percentiles>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Publishing {
    pub protocol: Protocol,
    pub pace: String,
    pub messages: u64,
    pub messages_per_second: f64,
    /// The share of the time for which the server made the publisher wait.
    pub held_back: f64,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct ServerUse {
    pub cpu_ns_per_delivery: Option<f64>,
    pub cpu_ns_per_join: f64,
    pub cores_busy: f64,
    pub bytes_per_connection: f64,
    pub resident_bytes_before: u64,
    pub resident_bytes_joined: u64,
    pub dropping: Option<Dropping>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Dropping {
    pub cpu_ns_per_drop: f64,
    pub resident_bytes_after: u64,
    /// The share of its growth that the server gave back within `seconds_waited`.
    pub memory_returned: f64,
    pub seconds_waited: f64,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct HarnessUse {
    pub bottleneck: bool,
    /// The share of the time for which the busiest thread of subscribers had work.
    pub subscribers_busy: f64,
    pub publisher_busy: f64,
    /// How late the publisher woke for its schedule, on average.
    pub publisher_late_ms: f64,
}

/// What became of the subscribers who stopped reading.
#[derive(Debug, Serialize, Deserialize)]
pub struct Stalled {
    pub subscribers: usize,
    pub disconnected: usize,
    pub reason: Option<String>,
}

/// The hot channel beside the one that was measured.
#[derive(Debug, Serialize, Deserialize)]
pub struct Neighbour {
    pub subscribers: usize,
    pub deliveries_per_second: f64,
    pub held_back: f64,
    /// The quiet channel's latency before the hot one began.
    pub quiet_alone_ms: Option<Percentiles>,
}

/// Acknowledged messages beside the syncs that the disk can do one after another.
#[derive(Debug, Serialize, Deserialize)]
pub struct Durability {
    pub messages_per_second: f64,
    pub syncs_per_second: f64,
    pub ratio: f64,
}

/// The venues' frames that the server's feeds took in.
#[derive(Debug, Serialize, Deserialize)]
pub struct Decoding {
    pub frames: u64,
    pub frames_per_second: f64,
    /// For each second of the server's CPU, whatever it was spent on.
    pub frames_per_core_second: Option<f64>,
}

impl Report {
    pub fn is_clean(&self) -> bool {
        self.failures.is_empty() && self.faults == Faults::default()
    }

    pub fn print(&self, options: &ReportOptions) -> Result<()> {
        let text =
            if options.json { serde_json::to_string(self)? + "\n" } else { summary::table(self) };
        io::stdout().write_all(text.as_bytes())?;
        let Some(path) = &options.html else { return Ok(()) };
        std::fs::write(path, html::page(self))
            .with_context(|| format!("cannot write {}", path.display()))
    }
}

impl Joins {
    pub fn new(count: u64, took: Duration, latencies: &Latencies) -> Self {
        let per_second = count as f64 / took.as_secs_f64().max(1e-6);
        Self { count, per_second, latency_ms: latencies.percentiles() }
    }
}

impl ServerUse {
    /// Takes the server's memory with all of its `connections` open.
    pub fn weigh(&mut self, usage: Usage, connections: usize) {
        self.resident_bytes_joined = usage.resident_bytes;
        let growth = usage.resident_bytes.saturating_sub(self.resident_bytes_before);
        self.bytes_per_connection = growth as f64 / connections as f64;
    }
}
