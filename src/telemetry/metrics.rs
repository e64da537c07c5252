//! The metrics of connections and traffic. None is labelled by channel: clients choose those names.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use wirehub_protocols::{CloseReason, Refusal};

use super::{Metric, Tally};
use crate::{access::Identity, clock, named::named_enum};

#[derive(Default)]
pub struct Counter(AtomicU64);

named_enum! {
    /// As metrics, the admin API and an application's hook spell it.
    #[derive(Debug, Clone, Copy, PartialEq, Eq)]
    pub enum ProtocolName {
        Sgc = "sgc",
        Dataset = "dataset",
        Stomp = "stomp",
        Mqtt = "mqtt",
        SignalR = "signalr",
        Pusher = "pusher",
        EventStream = "sse",
        Echo = "echo",
        AppRtc = "apprtc",
    }
}

const CLOSE_REASONS: [&str; 8] = [
    "left",
    "slow_consumer",
    "token_expired",
    "timeout",
    "refused",
    "violation",
    "shutdown",
    "other",
];

const REFUSAL_CAUSES: [&str; 5] =
    ["credentials", "forbidden", "invalid", "over_limit", "unavailable"];

pub struct Metrics {
    opened: [Counter; ProtocolName::ALL.len()],
    closed: [Counter; ProtocolName::ALL.len()],
    slow_consumers: Counter,
    refused: Counter,
    close_reasons: Tally,
    refusal_causes: Tally,
    pub feed_frames: Counter,
    /// The Unix second in which a refusal was last logged.
    refusal_logged_at: AtomicU64,
}

impl Counter {
    pub fn add(&self, amount: usize) {
        self.0.fetch_add(amount as u64, Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

impl Default for Metrics {
    fn default() -> Self {
        Self {
            opened: Default::default(),
            closed: Default::default(),
            slow_consumers: Counter::default(),
            refused: Counter::default(),
            close_reasons: Metric::new("connections_closed_total", "Connections closed.")
                .tally("reason", &CLOSE_REASONS),
            refusal_causes: Metric::new("refusals_total", "Publications refused, by cause.")
                .tally("cause", &REFUSAL_CAUSES),
            feed_frames: Counter::default(),
            refusal_logged_at: AtomicU64::default(),
        }
    }
}

impl Metrics {
    /// Declares the metrics that are read from these counters.
    pub fn observe(self: &Arc<Self>) {
        let by_protocol = |value: fn(&Self, ProtocolName) -> u64| {
            move |metrics: &Self| {
                ProtocolName::ALL.iter().map(|&it| (it.name().into(), value(metrics, it))).collect()
            }
        };
        let open = by_protocol(Self::open_now);
        Metric::new("connections", "Open connections.").read_each(self, "protocol", open);
        let opened = by_protocol(|it, protocol| it.opened[protocol as usize].get());
        Metric::new("connections_opened_total", "Connections opened.")
            .read_each(self, "protocol", opened);
        Metric::new("slow_consumers_total", "Connections closed for falling behind.")
            .read(self, |it| it.slow_consumers.get());
        Metric::new("messages_refused_total", "Publications refused.")
            .read(self, |it| it.refused.get());
        Metric::new("feed_frames_total", "Frames that feeds have decoded.")
            .read(self, |it| it.feed_frames.get());
    }

    /// By protocol name.
    pub fn open_connections(&self) -> impl Iterator<Item = (&'static str, u64)> {
        ProtocolName::ALL.iter().map(|&protocol| (protocol.name(), self.open_now(protocol)))
    }

    fn open_now(&self, protocol: ProtocolName) -> u64 {
        self.opened[protocol as usize].get().saturating_sub(self.closed[protocol as usize].get())
    }

    pub fn count_open(&self, protocol: ProtocolName) {
        self.opened[protocol as usize].add(1);
    }

    pub fn count_close(&self, protocol: ProtocolName) {
        self.closed[protocol as usize].add(1);
    }

    pub fn count_reason(&self, reason: &CloseReason) {
        self.slow_consumers.add(usize::from(matches!(reason, CloseReason::SlowConsumer { .. })));
        let label = match reason {
            _ if reason.is_departure() => "left",
            CloseReason::SlowConsumer { .. } => "slow_consumer",
            CloseReason::TokenExpired => "token_expired",
            CloseReason::HandshakeTimeout | CloseReason::Silent => "timeout",
            CloseReason::Refused(_) => "refused",
            CloseReason::Violation(_)
            | CloseReason::WebSocket(_)
            | CloseReason::TooLarge { .. } => "violation",
            CloseReason::ShuttingDown => "shutdown",
            _ => "other",
        };
        self.close_reasons.add(label, 1);
    }

    /// Some protocols cannot tell a publisher of a refusal, so it is counted, and logged once a second.
    pub fn note_refusal(&self, who: &Identity, refusal: &Refusal) {
        self.refused.add(1);
        let cause = match refusal {
            Refusal::NoCredentials | Refusal::BadCredentials(_) => "credentials",
            Refusal::Forbidden(_) => "forbidden",
            Refusal::Invalid(_) => "invalid",
            Refusal::OverLimit(_) => "over_limit",
            Refusal::Unavailable(_) => "unavailable",
        };
        self.refusal_causes.add(cause, 1);
        let second = clock::unix_millis() / 1000;
        if self.refusal_logged_at.swap(second, Relaxed) != second {
            let (subject, total) = (who.subject.as_deref(), self.refused.get());
            tracing::warn!(?subject, cause = ?refusal.to_string(), total, "refused a publication");
        }
    }
}
