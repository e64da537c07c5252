//! Logs, metrics and traces. All three belong to the process, and do nothing until it starts them.

mod export;
mod instrument;
mod logs;
mod metrics;
mod process;
mod span;

pub use export::{Exporters, prometheus_text};
pub use instrument::{Metric, Tally, Timer};
pub use logs::{AUDIT, start_logs};
pub use metrics::{Counter, Metrics, ProtocolName};
pub use span::{Span, SpanKind};
