//! `/api/breakers`: an admin sees the circuits, holds one open, or resets it. Each node has its own.

use std::sync::Arc;

use axum::{
    Json, Router,
    extract::{Path, State},
    http::StatusCode,
    routing::{get, post},
};
use serde_json::Value;

use super::{ApiError, admin::Administrator};
use crate::{
    admin::{self, Question},
    core::Core,
};

pub fn routes() -> Router<Arc<Core>> {
    Router::new()
        .route("/api/breakers", get(list))
        .route("/api/breakers/{key}/{action}", post(control))
}

async fn list(
    State(core): State<Arc<Core>>,
    _: Administrator,
) -> Result<Json<Vec<Value>>, ApiError> {
    Ok(Json(admin::ask_all(&core, Question::Breakers).await?.items))
}

async fn control(
    State(core): State<Arc<Core>>,
    admin: Administrator,
    Path((key, action)): Path<(String, String)>,
) -> Result<Json<Value>, ApiError> {
    let not_found = |cause: String| ApiError::new(StatusCode::NOT_FOUND, cause);
    let (is_held_open, deed) = match action.as_str() {
        "open" => (true, "hold a circuit open"),
        "reset" => (false, "reset a circuit"),
        _ => return Err(not_found(format!("expected `open` or `reset`, not {action:?}"))),
    };
    admin.log(deed, &key);
    let question = Question::SetBreaker { key: key.clone(), is_held_open };
    let report = admin::ask_all(&core, question).await?.complete()?.into_iter().next();
    report.map(Json).ok_or_else(|| not_found(format!("no circuit is named {key:?}")))
}
