//! HTTP on the hub's one port: its routes, and hyper's settings.

use std::{net::SocketAddr, pin::pin, sync::Arc};

use axum::{
    Router,
    extract::DefaultBodyLimit,
    http::{StatusCode, header},
    middleware,
    response::IntoResponse,
    routing::{get, post},
};
use hyper::{server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::{net::TcpStream, sync::watch};
use tower::ServiceExt;

use super::{
    ApiError, Peer, admin, api, backup, breakers, call, console,
    entrance::{Entered, Entrance},
    gate, history,
    listener::Listener,
    pusher, signalr, sockets,
};
use crate::{config::Port, core::Core};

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
        .route("/readyz", get(super::readiness::report))
        .route("/metrics", get(metrics))
        .fallback(async || ApiError::new(StatusCode::NOT_FOUND, "there is nothing at this path"))
        .method_not_allowed_fallback(async || {
            ApiError::new(StatusCode::METHOD_NOT_ALLOWED, "this path does not take this method")
        })
        .layer(middleware::from_fn(super::traced::layer))
        .layer(DefaultBodyLimit::disable()) // The gate has its own.
        .layer(middleware::from_fn_with_state(core.clone(), super::drain::refuse_more))
        .layer(middleware::from_fn_with_state(core.clone(), gate::admit))
        .with_state(core.clone()))
}

pub async fn serve(
    mut listener: Listener,
    entrance: Arc<Entrance>,
    router: Router,
    stop: watch::Sender<bool>,
) {
    let mut stopping = stop.subscribe();
    while let Some((stream, peer)) = unless_stopped(&mut stopping, listener.accept()).await {
        tokio::spawn(serve_socket(
            stream,
            peer,
            entrance.clone(),
            router.clone(),
            stop.subscribe(),
        ));
    }
}

async fn serve_socket(
    stream: TcpStream,
    peer: SocketAddr,
    entrance: Arc<Entrance>,
    router: Router,
    mut stopping: watch::Receiver<bool>,
) -> Option<()> {
    let entering = entrance.enter(Port::Http, stream, peer);
    let Entered { socket, peer, waiting: _counted } =
        unless_stopped(&mut stopping, entering).await??;
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new())
        .max_buf_size(MAX_HEAD_BYTES)
        // Some native WebSocket clients compare header names by case.
        .title_case_headers(true);
    http.header_read_timeout(entrance.core.limits().handshake_timeout());
    let service = service_fn(move |mut request: hyper::Request<_>| {
        let sender = entrance.sender(peer, request.headers());
        request.extensions_mut().insert(Peer(sender));
        router.clone().oneshot(request)
    });
    let mut serving = pin!(http.serve_connection(TokioIo::new(socket), service).with_upgrades());
    if unless_stopped(&mut stopping, serving.as_mut()).await.is_none() {
        serving.as_mut().graceful_shutdown();
        _ = serving.await;
    }
    Some(())
}

async fn unless_stopped<T>(
    stopping: &mut watch::Receiver<bool>,
    work: impl Future<Output = T>,
) -> Option<T> {
    tokio::select! {
        biased;
        done = work => Some(done),
        _ = stopping.wait_for(|stop| *stop) => None,
    }
}

async fn metrics() -> Result<impl IntoResponse, ApiError> {
    let text = crate::telemetry::prometheus_text().await;
    let text = text.map_err(|error| ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, error))?;
    Ok(([(header::CONTENT_TYPE, "text/plain; version=0.0.4")], text))
}
