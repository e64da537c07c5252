//! What every HTTP request passes first: the origin check, CORS, and limits on its body.

use std::sync::Arc;

use axum::{
    body::{Body, HttpBody},
    extract::{Request, State},
    http::{HeaderValue, Method, StatusCode, header},
    middleware::Next,
    response::{IntoResponse, Response},
};
use futures_util::StreamExt;
use percent_encoding::percent_decode_str;

use super::ApiError;
use crate::{config::Limits, core::Core};

pub async fn admit(State(core): State<Arc<Core>>, request: Request, next: Next) -> Response {
    let headers = request.headers();
    // A value that is not text matches nothing, rather than counting as absent.
    let text =
        |name| headers.get(name).map(|value: &HeaderValue| value.to_str().unwrap_or_default());
    if let Err(refusal) = core.access.check_origin(text(header::HOST), text(header::ORIGIN)) {
        return ApiError::from(refusal).into_response();
    }
    let origin = headers.get(header::ORIGIN).cloned();
    let mut response = if request.method() == Method::OPTIONS {
        preflight(&request)
    } else if percent_decode_str(request.uri().path()).decode_utf8().is_err() {
        // axum's own refusal would not have the shape of the hub's errors.
        ApiError::new(StatusCode::BAD_REQUEST, "the path is not UTF-8").into_response()
    } else {
        let limits = Arc::clone(&core.limits());
        match with_whole_body(request, &limits).await {
            Ok(request) => next.run(request).await,
            Err(error) => error.into_response(),
        }
    };

    let headers = response.headers_mut();
    headers.append(header::VARY, HeaderValue::from_static("Origin"));
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    if let Some(origin) = origin {
        // SignalR's client sends credentials, and browsers then refuse `*`.
        headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin);
        headers.insert(header::ACCESS_CONTROL_ALLOW_CREDENTIALS, HeaderValue::from_static("true"));
    }
    response
}

fn preflight(request: &Request) -> Response {
    let fixed = [
        (header::ACCESS_CONTROL_ALLOW_METHODS, "GET, POST, PUT, DELETE"),
        (header::ACCESS_CONTROL_MAX_AGE, "600"),
    ];
    let asked = request.headers().get(header::ACCESS_CONTROL_REQUEST_HEADERS);
    let allowed = asked.map(|names| [(header::ACCESS_CONTROL_ALLOW_HEADERS, names.clone())]);
    (StatusCode::NO_CONTENT, fixed, allowed, ()).into_response()
}

/// Reads the body here, so that no handler can be made to wait for one or to hold a large one.
async fn with_whole_body(request: Request, limits: &Limits) -> Result<Request, ApiError> {
    if request.body().is_end_stream() {
        return Ok(request);
    }
    let (parts, body) = request.into_parts();
    let limit = limits.message_bytes.get();
    let read = async {
        let (mut pieces, mut whole, mut length) = (body.into_data_stream(), Vec::new(), 0);
        // A body somewhat too large is read to its end, or the client would see a reset and no 413.
        while let Some(piece) = pieces.next().await.filter(|_| length <= limit.saturating_mul(16)) {
            let piece = piece
                .map_err(|_| ApiError::new(StatusCode::BAD_REQUEST, "the body was cut short"))?;
            length += piece.len();
            if length <= limit {
                whole.extend_from_slice(&piece);
            }
        }
        if length > limit {
            let cause = format!("the body is larger than the limit of {limit} bytes");
            return Err(ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, cause));
        }
        Ok(whole)
    };
    let whole = tokio::time::timeout(limits.handshake_timeout(), read).await.map_err(|_| {
        ApiError::new(StatusCode::REQUEST_TIMEOUT, "the body took too long to arrive")
    })??;
    Ok(Request::from_parts(parts, Body::from(whole)))
}
