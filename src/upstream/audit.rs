//! The log's record of calls that move money.

use crate::{access::Identity, telemetry::AUDIT};

pub fn trade_call(caller: &Identity, method: &str, stage: &str, detail: &str) {
    let caller = caller.subject.as_deref().unwrap_or("(anonymous)");
    tracing::info!(target: AUDIT, ?caller, method, ?detail, "audit: trade call {stage}");
}
