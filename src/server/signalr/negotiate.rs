//! `POST /signalr/negotiate`.

use std::sync::Arc;

use axum::{Extension, Json};
use serde_json::{Value, json};

use super::{
    Visit,
    refresh::with_lifetime,
    sessions::{SessionId, Sessions},
};
use crate::server::ApiError;

pub(super) async fn negotiate(
    Extension(sessions): Extension<Arc<Sessions>>,
    visit: Visit,
) -> Result<Json<Value>, ApiError> {
    let core = &sessions.core;
    core.admission.check(visit.peer.ip(), &visit.identity, &core.limits())?;
    let version = visit.parameter("negotiateVersion").map_or(Ok(0), |text| text.parse::<u64>());
    let Ok(version) = version.map(|version| version.min(1)) else {
        return Ok(Json(json!({ "error": "negotiateVersion must be a whole number, such as 1" })));
    };
    let stateful = visit
        .parameter("useStatefulReconnect")
        .is_some_and(|text| text.eq_ignore_ascii_case("true"));
    let id = sessions.reserve(visit.identity.clone(), stateful).to_string();

    let mut answer = json!({
        "negotiateVersion": version,
        "connectionId": id,
        "availableTransports": [
            { "transport": "WebSockets", "transferFormats": ["Text", "Binary"] },
            { "transport": "ServerSentEvents", "transferFormats": ["Text"] },
            { "transport": "LongPolling", "transferFormats": ["Text", "Binary"] },
        ],
    });
    // From version 1 on, applications may show the `connectionId`, so it must open nothing.
    if version == 1 {
        answer["connectionId"] = SessionId::random().to_string().into();
        answer["connectionToken"] = id.into();
    }
    if stateful {
        answer["useStatefulReconnect"] = true.into();
    }
    Ok(Json(with_lifetime(answer, &visit.identity)))
}
