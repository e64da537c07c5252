//! Traces through HTTP: a span for each request that publishes or calls, and its `traceparent`.

use axum::{
    extract::Request,
    http::{HeaderMap, Method},
    middleware::Next,
    response::Response,
};
use reqwest::RequestBuilder;
use wirehub_protocols::{Message, trace::TraceContext};

use crate::telemetry::{Span, SpanKind};

tokio::task_local! {
    static CURRENT: Current;
}

struct Current {
    context: Option<TraceContext>,
    /// The trace came with the request, rather than starting here.
    is_inherited: bool,
}

pub async fn layer(request: Request, next: Next) -> Response {
    let Some(name) = span_name(&request) else { return next.run(request).await };
    let parent = parent(request.headers());
    let is_inherited = parent.is_some();

    let mut span = Span::start(name, SpanKind::Server, parent);
    span.set("http.request.method", || "POST");
    span.set("url.path", || request.uri().path().to_owned());
    let current = Current { context: span.context().cloned(), is_inherited };
    let response = CURRENT.scope(current, next.run(request)).await;
    span.set("http.response.status_code", || i64::from(response.status().as_u16()));
    if response.status().is_server_error() {
        span.fail("server_error");
    }
    response
}

/// The place in its trace of the request that is being answered.
pub fn current() -> Option<TraceContext> {
    CURRENT.try_with(|current| current.context.clone()).ok()?
}

/// Gives `message` the trace that its request came with, unless it has one of its own.
pub fn stamp(message: &mut Message) {
    _ = CURRENT.try_with(|current| {
        if let Current { context: Some(context), is_inherited: true } = current
            && TraceContext::of(message).is_none()
        {
            context.stamp(message);
        }
    });
}

/// Makes a request of the hub's own a part of `trace`.
pub fn pass_on(request: RequestBuilder, trace: Option<&TraceContext>) -> RequestBuilder {
    let headers = trace.into_iter().flat_map(TraceContext::headers);
    headers.fold(request, |request, (name, value)| request.header(name, value))
}

fn parent(headers: &HeaderMap) -> Option<TraceContext> {
    let values = |name| {
        let values = headers.get_all(name).iter();
        values.map(move |value| (name, value.to_str().unwrap_or("invalid")))
    };
    TraceContext::from_headers(values(TraceContext::PARENT).chain(values(TraceContext::STATE)))
}

fn span_name(request: &Request) -> Option<&'static str> {
    match request.uri().path() {
        _ if request.method() != Method::POST => None,
        "/api/publish" => Some("POST /api/publish"),
        "/api/publish/batch" => Some("POST /api/publish/batch"),
        "/api/call" => Some("POST /api/call"),
        path if path.starts_with("/api/") => Some("POST /api/*"),
        path if path.starts_with("/apps/") => Some("POST /apps/{id}/*"),
        _ => None,
    }
}
