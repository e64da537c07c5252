//! `/api/breakers`: an admin sees the circuits, holds one open, or resets it.

use std::sync::Arc;

use axum::{
    Json, Router,
    extract::{Path, State},
    http::StatusCode,
    routing::{get, post},
};

use super::{ApiError, Visitor};
use crate::{core::Core, upstream::breaker::Report};

pub fn routes() -> Router<Arc<Core>> {
    Router::new()
        .route("/api/breakers", get(list))
        .route("/api/breakers/{key}/{action}", post(control))
}

async fn list(
    State(core): State<Arc<Core>>,
    visitor: Visitor,
) -> Result<Json<Vec<Report>>, ApiError> {
    core.access.check_admin(visitor.identified()?)?;
    Ok(Json(core.breakers.reports()))
}

async fn control(
    State(core): State<Arc<Core>>,
    visitor: Visitor,
    Path((key, action)): Path<(String, String)>,
) -> Result<Json<Report>, ApiError> {
    let admin = visitor.identified()?;
    core.access.check_admin(admin)?;
    let not_found = |cause: String| ApiError::new(StatusCode::NOT_FOUND, cause);
    let breaker = core
        .breakers
        .find(&key)
        .ok_or_else(|| not_found(format!("no circuit is named {key:?}")))?;
    match action.as_str() {
        "open" => breaker.hold_open(),
        "reset" => breaker.reset(),
        _ => return Err(not_found(format!("expected `open` or `reset`, not {action:?}"))),
    }
    tracing::info!(admin = ?admin.subject.as_deref(), key, action, "a circuit was set by hand");
    Ok(Json(breaker.report()))
}
