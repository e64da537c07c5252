//! `POST /api/call`: a remote procedure call over plain HTTP.

use std::sync::Arc;

use axum::{
    Json, Router,
    extract::State,
    http::{StatusCode, header},
    response::{IntoResponse, Response},
    routing::post,
};
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use serde_json::{json, value::RawValue};
use tokio::sync::oneshot;
use wirehub_protocols::rpc::CallError;

use super::{ApiError, Visitor, endpoint, traced};
use crate::{config::text, core::Core};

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
) -> Result<Response, ApiError> {
    let caller = visitor.identified()?;
    let Call { method, params } =
        serde_json::from_slice(text::unmarked(&body)).map_err(|error| {
            ApiError::new(StatusCode::BAD_REQUEST, format!("malformed call: {error}"))
        })?;
    let (sender, outcome) = oneshot::channel();
    let finish = |outcome| drop(sender.send(outcome));
    let outcome = match core.start_call(caller, &method, params, traced::current(), finish) {
        Ok(()) => outcome
            .await
            .unwrap_or_else(|_| Err(CallError::OutcomeUnknown("the hub is shutting down".into()))),
        Err(error) => Err(error),
    };
    Ok(outcome.map_or_else(failure, |result| Json(Answer { result }).into_response()))
}

fn failure(error: CallError) -> Response {
    let status = match error {
        CallError::Refused(refusal) => return ApiError::from(refusal).into_response(),
        CallError::Answered { code, message, data } => {
            let data = data.map(|json| format!(r#","data":{json}"#)).unwrap_or_default();
            let body =
                format!(r#"{{"error":{{"code":{code},"message":{}{data}}}}}"#, json!(message));
            let headers = [(header::CONTENT_TYPE, "application/json")];
            return (StatusCode::UNPROCESSABLE_ENTITY, headers, body).into_response();
        }
        CallError::UnknownMethod(_) => StatusCode::NOT_FOUND,
        CallError::InvalidParams(_) => StatusCode::BAD_REQUEST,
        CallError::TimedOut { .. } | CallError::OutcomeUnknown(_) => StatusCode::GATEWAY_TIMEOUT,
        CallError::Failed(_) => StatusCode::BAD_GATEWAY,
    };
    ApiError::new(status, error).into_response()
}
