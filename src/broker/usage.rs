//! The broker's metrics: its traffic, and how much it keeps.

use std::sync::Arc;

use super::Broker;
use crate::telemetry::Metric;

type Family = (&'static str, &'static str, fn(&Broker) -> u64);

const FAMILIES: [Family; 11] = [
    ("messages_published_total", "Messages published.", |it| it.traffic.published.get()),
    ("messages_delivered_total", "Messages queued for subscribers.", |it| {
        it.traffic.delivered.get()
    }),
    ("delivered_bytes_total", "Bytes queued for subscribers.", |it| {
        it.traffic.delivered_bytes.get()
    }),
    ("retained_values", "Retained values.", |it| it.retained.usage().0),
    ("retained_bytes", "The size of the retained values.", |it| it.retained.usage().1),
    ("history_channels", "Channels that have history.", |it| it.history.room.channels()),
    ("history_memory_bytes", "History in memory.", |it| it.history.room.memory_bytes()),
    ("history_disk_bytes", "History of durable channels.", |it| it.history.room.disk_bytes()),
    ("queues", "Queues and sessions.", |it| it.queues.usage().0),
    ("queue_bytes", "The size of the messages in queues and sessions.", |it| it.queues.usage().1),
    ("store_failed", "1 once the disk has failed.", |it| it.store.check().is_err().into()),
];

impl Broker {
    pub fn observe(self: &Arc<Self>) {
        for (name, help, value) in FAMILIES {
            Metric::new(name, help).read(self, value);
        }
    }
}
