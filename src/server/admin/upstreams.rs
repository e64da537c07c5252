//! `/api/admin/feeds` and `/api/admin/bridges`. Every node of a cluster knows how all of them are doing.

use std::sync::Arc;

use axum::{Json, Router, extract::State, routing::get};
use serde_json::{Value, json};

use super::Administrator;
use crate::core::Core;

pub fn routes() -> Router<Arc<Core>> {
    let list = |role| {
        get(async move |State(core): State<Arc<Core>>, _: Administrator| {
            Json(json!({ "items": records(&core, role) }))
        })
    };
    Router::new()
        .route("/api/admin/feeds", list("feed"))
        .route("/api/admin/bridges", list("bridge"))
}

pub fn records(core: &Core, role: &str) -> Vec<Value> {
    let reports = core.upstreams.reports().into_iter().map(|report| json!(report));
    let record = |report: Value| {
        // A status channel calls it `down`, which on a dashboard would be an alarm.
        let idleness = report["reason"].as_str().and_then(|reason| reason.strip_prefix("idle: "));
        json!({
            "name": report["name"],
            "kind": report["kind"],
            "node": report["node"],
            "state": idleness.map_or(report["state"].as_str(), |_| Some("idle")),
            "reason": idleness.or(report["reason"].as_str()),
            "lastError": report["last_error"],
        })
    };
    reports.filter(|report| report["role"] == role).map(record).collect()
}
