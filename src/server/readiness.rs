//! `GET /readyz`: whether a balancer should send clients here.

use std::sync::Arc;

use axum::{
    Json,
    extract::State,
    http::StatusCode,
    response::{IntoResponse, Response},
};
use wirehub_protocols::CloseReason;

use crate::{admission::Stage, core::Core};

pub async fn report(State(core): State<Arc<Core>>) -> Response {
    let reasons = reasons_against(&core);
    if reasons.is_empty() {
        return "ready\n".into_response();
    }
    let status = StatusCode::SERVICE_UNAVAILABLE;
    let error = serde_json::json!({
        "code": status.as_u16(), "message": reasons.join("; "), "reasons": reasons,
    });
    (status, Json(serde_json::json!({ "error": error }))).into_response()
}

fn reasons_against(core: &Core) -> Vec<String> {
    let reasons = [
        core.admission.has_reached(Stage::Unready).then(|| CloseReason::ShuttingDown.to_string()),
        core.broker.store.check().err().map(|refusal| refusal.to_string()),
        core.cluster
            .as_ref()
            .and_then(|cluster| Some(cluster.check_readiness().err()?.to_string())),
    ];
    reasons.into_iter().flatten().collect()
}
