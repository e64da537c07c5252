//! The browser client and its example, which are built into the hub.

use std::sync::Arc;

use axum::{Router, http::header, routing::get};

use crate::core::Core;

const SCRIPT: &str = "text/javascript; charset=utf-8";

/// Each path, its type and its text.
type Files = [(&'static str, &'static str, &'static str)];

const CLIENT: &Files =
    &[("/client/wirehub.js", SCRIPT, include_str!("../../../web/dist/wirehub.js"))];
const QUOTES: &Files = &[
    ("/client/quotes", "text/html; charset=utf-8", include_str!("../../../web/quotes.html")),
    ("/client/quotes.css", "text/css; charset=utf-8", include_str!("../../../web/quotes.css")),
    ("/client/quotes.js", SCRIPT, include_str!("../../../web/dist/quotes.js")),
];

pub fn routes(core: &Core) -> Router<Arc<Core>> {
    let example = if core.tables.stored("quotes").is_some() { QUOTES } else { &[] };
    CLIENT.iter().chain(example).fold(Router::new(), |router, &(path, content_type, text)| {
        let headers = [
            (header::CONTENT_TYPE, content_type),
            (header::CACHE_CONTROL, "no-cache"),
            (header::CONTENT_SECURITY_POLICY, "default-src 'self'; frame-ancestors 'none'"),
        ];
        router.route(path, get((headers, text)))
    })
}
