//! HTTP on the hub's one port: its routes, and hyper's settings.

use std::sync::Arc;

use axum::{
    Router,
    extract::{DefaultBodyLimit, State},
    http::{StatusCode, header},
    middleware,
    response::IntoResponse,
    routing::{get, post},
};
use hyper::{server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use tower::ServiceExt;

use super::{
    ApiError, Peer, admin, api, backup, breakers, call, console, gate, history, listener::Listener,
    pusher, signalr, sockets,
};
use crate::core::Core;

/// Room for a long token in the URL and again in a header.
const MAX_HEAD_BYTES: usize = 64 * 1024;

pub fn router(core: &Arc<Core>) -> anyhow::Result<Router> {
    Ok(Router::new()
        .merge(sockets::routes(core))
        .merge(signalr::routes(core)?)
        .merge(pusher::routes(core)?)
        .merge(super::apprtc::routes(core))
        .merge(call::routes(core)?)
        .merge(breakers::routes())
        .merge(admin::routes(core))
        .merge(console::routes())
        .route("/api/publish", post(api::publish))
        .route("/api/publish/batch", post(api::publish_batch))
        .route("/api/subscribe", get(api::subscribe))
        .route("/api/history", get(history::page))
        .route("/api/backup", get(backup::download))
        .route("/healthz", get("ok\n"))
        .route("/readyz", get(readiness))
        .route("/metrics", get(metrics))
        .fallback(async || ApiError::new(StatusCode::NOT_FOUND, "there is nothing at this path"))
        .method_not_allowed_fallback(async || {
            ApiError::new(StatusCode::METHOD_NOT_ALLOWED, "this path does not take this method")
        })
        .layer(middleware::from_fn(super::traced::layer))
        .layer(DefaultBodyLimit::disable()) // The gate has its own.
        .layer(middleware::from_fn_with_state(gate::Gate::new(core), gate::admit))
        .with_state(core.clone()))
}

pub async fn serve(mut listener: Listener, router: Router, core: Arc<Core>) {
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new())
        .max_buf_size(MAX_HEAD_BYTES)
        // Some native WebSocket clients compare header names by case.
        .title_case_headers(true);
    loop {
        let (socket, peer) = listener.accept().await;
        http.header_read_timeout(core.limits().handshake_timeout());
        let router = router.clone();
        let service = service_fn(move |mut request: hyper::Request<_>| {
            request.extensions_mut().insert(Peer(peer));
            router.clone().oneshot(request)
        });
        tokio::spawn(http.serve_connection(TokioIo::new(socket), service).with_upgrades());
    }
}

async fn readiness(State(core): State<Arc<Core>>) -> Result<&'static str, ApiError> {
    core.broker.store.check()?;
    core.cluster.as_ref().map(|cluster| cluster.check()).transpose()?;
    Ok("ready\n")
}

async fn metrics() -> Result<impl IntoResponse, ApiError> {
    let text = crate::telemetry::prometheus_text().await;
    let text = text.map_err(|error| ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, error))?;
    Ok(([(header::CONTENT_TYPE, "text/plain; version=0.0.4")], text))
}
