//! The console's files, which are built into the hub. `docs/console.md` describes it.

use std::sync::Arc;

use axum::{
    Router,
    extract::Path,
    http::{StatusCode, header},
    response::{IntoResponse, Response},
    routing::get,
};

use super::ApiError;
use crate::core::Core;

/// Nothing inline, nothing from elsewhere, and no string may become markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";

/// The name and the text of each of some files in one folder of `web/`.
macro_rules! embed {
    ($folder:literal: $($name:literal),+) => {
        &[$(($name, include_str!(concat!("../../web/", $folder, "/", $name)))),+]
    };
}

const FILES: [&[(&str, &str)]; 3] = [
    embed!("console": "icon.svg", "frame.css", "widgets.css", "pages.css"),
    embed!("vendor/uplot": "uPlot.iife.min.js", "uPlot.min.css"),
    embed!("dist/console":
        "api.js", "chart.js", "dom.js", "format.js", "listing.js", "main.js", "market.js",
        "pulse.js", "snippets.js", "tail.js", "widgets.js", "pages/channels.js",
        "pages/connection.js", "pages/connections.js", "pages/links.js", "pages/nodes.js",
        "pages/overview.js", "pages/start.js", "pages/tables.js"
    ),
];

pub fn routes() -> Router<Arc<Core>> {
    Router::new().route("/console/{*file}", get(file))
}

/// It holds nothing of the hub's, so it needs no token.
pub fn page() -> Response {
    respond("index.html", include_str!("../../web/console/index.html"))
}

async fn file(Path(wanted): Path<String>) -> Result<Response, ApiError> {
    let found = FILES.into_iter().flatten().find(|(name, _)| *name == wanted);
    let missing = || ApiError::new(StatusCode::NOT_FOUND, "the console has no such file");
    found.map(|(name, text)| respond(name, text)).ok_or_else(missing)
}

fn respond(name: &str, text: &'static str) -> Response {
    let content_type = match name.rsplit('.').next() {
        Some("html") => "text/html; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/javascript; charset=utf-8",
    };
    let headers = [
        (header::CONTENT_TYPE, content_type),
        (header::CACHE_CONTROL, "no-cache"),
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::REFERRER_POLICY, "no-referrer"),
    ];
    (headers, text).into_response()
}
