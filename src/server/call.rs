//! `POST /api/call`: a remote procedure call over plain HTTP.

use std::sync::Arc;

use axum::{Json, Router, extract::State, http::StatusCode, routing::post};
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use tokio::sync::oneshot;
use wirehub_protocols::rpc::CallError;

use super::{ApiError, Visitor, endpoint};
use crate::core::Core;

pub fn routes(core: &Arc<Core>) -> anyhow::Result<Router<Arc<Core>>> {
    endpoint::register(core)?;
    Ok(Router::new().route("/api/call", post(call)))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Call {
    method: String,
    #[serde(default)]
    params: Box<RawValue>,
}

#[derive(Serialize)]
struct Answer {
    result: Box<RawValue>,
}

async fn call(
    State(core): State<Arc<Core>>,
    visitor: Visitor,
    body: Bytes,
) -> Result<Json<Answer>, ApiError> {
    let caller = visitor.identified()?;
    let Call { method, params } = serde_json::from_slice(&body).map_err(|error| {
        ApiError::new(StatusCode::BAD_REQUEST, format!("malformed call: {error}"))
    })?;
    let (sender, outcome) = oneshot::channel();
    core.start_call(caller, &method, params, |outcome| drop(sender.send(outcome)))?;
    let outcome =
        outcome.await.map_err(|_| CallError::Failed("the hub is shutting down".into()))?;
    Ok(Json(Answer { result: outcome? }))
}

impl From<CallError> for ApiError {
    fn from(error: CallError) -> Self {
        let status = match error {
            CallError::Refused(refusal) => return refusal.into(),
            CallError::UnknownMethod(_) => StatusCode::NOT_FOUND,
            CallError::InvalidParams(_) => StatusCode::BAD_REQUEST,
            CallError::TimedOut { .. } => StatusCode::GATEWAY_TIMEOUT,
            CallError::Failed(_) => StatusCode::BAD_GATEWAY,
            CallError::Answered { .. } => StatusCode::UNPROCESSABLE_ENTITY,
        };
        Self::new(status, error)
    }
}
