//! Counters, and their Prometheus text. None is labelled by channel: clients choose those names.

use std::{
    fmt::Write,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use wirehub_protocols::{CloseReason, Refusal};

use crate::{access::Identity, broker::Traffic, clock};

#[derive(Default)]
pub struct Counter(AtomicU64);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ProtocolName {
    Sgc,
    Dataset,
    Stomp,
    Mqtt,
    SignalR,
    Pusher,
    EventStream,
    Echo,
    AppRtc,
}

const PROTOCOL_LABELS: [&str; 9] =
    ["sgc", "dataset", "stomp", "mqtt", "signalr", "pusher", "sse", "echo", "apprtc"];

#[derive(Default)]
pub struct Metrics {
    opened: [Counter; PROTOCOL_LABELS.len()],
    closed: [Counter; PROTOCOL_LABELS.len()],
    slow_consumers: Counter,
    refused: Counter,
    pub feed_frames: Counter,
    /// The Unix second in which a refusal was last logged.
    refusal_logged_at: AtomicU64,
}

impl Counter {
    pub fn add(&self, amount: usize) {
        self.0.fetch_add(amount as u64, Relaxed);
    }

    fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

impl ProtocolName {
    pub fn label(self) -> &'static str {
        PROTOCOL_LABELS[self as usize]
    }
}

impl Metrics {
    pub fn count_open(&self, protocol: ProtocolName) {
        self.opened[protocol as usize].add(1);
    }

    pub fn count_close(&self, protocol: ProtocolName) {
        self.closed[protocol as usize].add(1);
    }

    pub fn count_reason(&self, reason: &CloseReason) {
        self.slow_consumers.add(usize::from(matches!(reason, CloseReason::SlowConsumer { .. })));
    }

    /// Some protocols cannot tell a publisher of a refusal, so it is counted, and logged once a second.
    pub fn note_refusal(&self, who: &Identity, refusal: &Refusal) {
        self.refused.add(1);
        let second = clock::unix_millis() / 1000;
        if self.refusal_logged_at.swap(second, Relaxed) != second {
            let (subject, total) = (who.subject.as_deref(), self.refused.get());
            tracing::warn!(?subject, cause = ?refusal.to_string(), total, "refused a publication");
        }
    }

    pub fn to_prometheus(&self, traffic: &Traffic) -> String {
        let by_protocol = |value: &dyn Fn(usize) -> u64| {
            let labels = PROTOCOL_LABELS.iter().enumerate();
            labels
                .map(|(index, label)| (format!("{{protocol=\"{label}\"}}"), value(index)))
                .collect()
        };
        let plain = |counter: &Counter| vec![(String::new(), counter.get())];
        let open_now =
            |index: usize| self.opened[index].get().saturating_sub(self.closed[index].get());
        let families = [
            ("connections", "Open connections.", by_protocol(&open_now)),
            (
                "connections_opened_total",
                "Connections opened.",
                by_protocol(&|index| self.opened[index].get()),
            ),
            (
                "slow_consumers_total",
                "Connections closed for falling behind.",
                plain(&self.slow_consumers),
            ),
            ("messages_published_total", "Messages published.", plain(&traffic.published)),
            ("feed_frames_total", "Frames that feeds have decoded.", plain(&self.feed_frames)),
            ("messages_refused_total", "Publications refused.", plain(&self.refused)),
            (
                "messages_delivered_total",
                "Messages queued for subscribers.",
                plain(&traffic.delivered),
            ),
            (
                "delivered_bytes_total",
                "Bytes queued for subscribers.",
                plain(&traffic.delivered_bytes),
            ),
        ];
        let mut text = String::new();
        for (name, help, samples) in families {
            let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
            _ = writeln!(text, "# HELP wirehub_{name} {help}\n# TYPE wirehub_{name} {kind}");
            for (labels, value) in samples {
                _ = writeln!(text, "wirehub_{name}{labels} {value}");
            }
        }
        text
    }
}
