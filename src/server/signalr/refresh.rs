//! `POST /signalr/refresh`: a fresh token for a connection that stays open.

use std::sync::Arc;

use axum::{Extension, Json, http::HeaderMap};
use serde_json::{Value, json};
use wirehub_protocols::Refusal;

use super::{
    Visit,
    sessions::{Sessions, time_left},
};
use crate::{access::Identity, server::ApiError};

const CONNECTION_TOKEN: &str = "x-signalr-connection-token";

pub(super) async fn refresh(
    Extension(sessions): Extension<Arc<Sessions>>,
    visit: Visit,
    headers: HeaderMap,
) -> Result<Json<Value>, ApiError> {
    let id = headers.get(CONNECTION_TOKEN).and_then(|value| value.to_str().ok());
    let id = id.ok_or_else(|| Refusal::Invalid("X-SignalR-Connection-Token is missing".into()))?;
    let (id, _) = sessions.take_over(id, &visit.identity).await?;
    if sessions.has_ended(id) {
        let cause = "go on: the connection has ended, or holds what the new token does not allow";
        return Err(Refusal::Forbidden(cause.into()).into());
    }
    Ok(Json(with_lifetime(json!({}), &visit.identity)))
}

/// Tells the client by when to refresh.
pub fn with_lifetime(mut answer: Value, who: &Identity) -> Value {
    if who.expires_at.is_some() {
        answer["tokenLifetimeSeconds"] = time_left(who).as_secs().clamp(1, i32::MAX as u64).into();
    }
    answer
}
