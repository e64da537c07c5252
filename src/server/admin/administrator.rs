//! The proof that a request is an administrator's.

use std::{fmt::Debug, net::SocketAddr, sync::Arc};

use axum::{
    extract::FromRequestParts,
    http::{HeaderMap, header, request::Parts},
};
use wirehub_protocols::Refusal;

use crate::{
    access::{Identity, is_own_origin},
    core::Core,
    server::{ApiError, Visitor},
    telemetry::AUDIT,
};

pub struct Administrator {
    pub identity: Arc<Identity>,
    peer: SocketAddr,
}

impl Administrator {
    /// Records what this administrator wants done to `target`. That comes before the deed, which may
    /// take effect although its answer is an error, or nobody waits for it.
    pub fn log(&self, deed: &str, target: impl Debug) {
        let (admin, peer) = (self.identity.subject.as_deref(), self.peer);
        tracing::info!(target: AUDIT, ?admin, %peer, on = ?target, "an administrator asked to {deed}");
    }
}

impl FromRequestParts<Arc<Core>> for Administrator {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, core: &Arc<Core>) -> Result<Self, ApiError> {
        let visitor = Visitor::from_request_parts(parts, core).await?;
        let identity = visitor.identified()?.clone();
        core.access.check_admin(&identity)?;
        // There no token stands between a page and the hub. The gate has checked the host's name,
        // but lets every loopback origin in.
        if core.config.is_open_for_trying && is_from_another_origin(&parts.headers) {
            let cause = "administer the hub from another origin's page without a token";
            return Err(Refusal::Forbidden(cause.into()).into());
        }
        Ok(Self { identity, peer: visitor.peer })
    }
}

/// A browser sends no `Origin` with a plain GET, but does say whose page it comes from.
fn is_from_another_origin(headers: &HeaderMap) -> bool {
    let text = |name: &str| headers.get(name).map(|value| value.to_str().unwrap_or_default());
    let host = text(header::HOST.as_str()).unwrap_or_default();
    !text(header::ORIGIN.as_str()).is_none_or(|origin| is_own_origin(origin, host))
        || !matches!(text("sec-fetch-site"), None | Some("same-origin" | "none"))
}
