//! Who is behind an HTTP request.

use std::{net::SocketAddr, sync::Arc};

use axum::{
    extract::FromRequestParts,
    http::{StatusCode, header, request::Parts},
};
use base64::{Engine, prelude::BASE64_STANDARD};
use wirehub_protocols::Refusal;

use super::ApiError;
use crate::{access::Identity, client::Arrival, core::Core, telemetry::ProtocolName};

/// The address that a request came from, as an extension of the request.
#[derive(Debug, Clone, Copy)]
pub struct Peer(pub SocketAddr);

/// A request's sender. Wrong credentials are refused with 401 before a handler sees one.
pub struct Visitor {
    pub peer: SocketAddr,
    /// `None` without credentials, on a hub with no anonymous access.
    pub identity: Option<Arc<Identity>>,
}

impl Visitor {
    /// For a route or protocol that has no later login.
    pub fn identified(&self) -> Result<&Arc<Identity>, Refusal> {
        self.identity.as_ref().ok_or(Refusal::NoCredentials)
    }

    /// Like [`Self::identified`], for one who is about to connect and would find room.
    pub fn welcome(&self, core: &Core) -> Result<(), Refusal> {
        core.admission.check(self.peer.ip(), self.identified()?, &core.limits())
    }

    pub fn count_publications(&self, core: &Core, count: usize) -> Result<(), Refusal> {
        let who = self.identified()?;
        core.admission
            .publish(self.peer.ip(), who, count)
            .inspect_err(|refusal| core.metrics.note_refusal(who, refusal))
    }

    pub fn arrival(self, protocol: ProtocolName) -> Arrival {
        Arrival { protocol, peer: self.peer, identity: self.identity }
    }
}

impl FromRequestParts<Arc<Core>> for Visitor {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, core: &Arc<Core>) -> Result<Self, ApiError> {
        let Some(&Peer(peer)) = parts.extensions.get() else {
            return Err(ApiError::new(
                StatusCode::INTERNAL_SERVER_ERROR,
                "the request has no peer address",
            ));
        };
        let (user, secret) = presented_credentials(parts)?.unzip();
        let identity =
            match core.access.log_in(user.flatten().as_deref(), secret.as_deref(), None).await {
                Err(Refusal::NoCredentials) => None,
                identity => Some(identity?),
            };
        Ok(Self { peer, identity })
    }
}

/// A token, or a user name and a password.
type Presented = (Option<String>, Vec<u8>);

fn presented_credentials(parts: &Parts) -> Result<Option<Presented>, Refusal> {
    let Some(authorization) = parts.headers.get(header::AUTHORIZATION) else {
        let mut query =
            url::form_urlencoded::parse(parts.uri.query().unwrap_or_default().as_bytes());
        let token = query.find(|(name, _)| name == "access_token");
        return Ok(token.map(|(_, token)| (None, token.as_bytes().to_vec())));
    };
    let presented = match authorization.to_str().unwrap_or_default().split_once(' ') {
        Some((scheme, token)) if scheme.eq_ignore_ascii_case("bearer") => {
            Some((None, token.into()))
        }
        Some((scheme, pair)) if scheme.eq_ignore_ascii_case("basic") => basic(pair),
        _ => None,
    };
    let expected = "Authorization must be `Bearer TOKEN`, or Basic";
    presented.map(Some).ok_or_else(|| Refusal::BadCredentials(expected.into()))
}

fn basic(encoded: &str) -> Option<Presented> {
    let pair = String::from_utf8(BASE64_STANDARD.decode(encoded.trim()).ok()?).ok()?;
    pair.split_once(':').map(|(user, password)| (Some(user.into()), password.into()))
}
