//! Who is behind an HTTP request.

use std::{net::SocketAddr, sync::Arc};

use axum::{
    extract::FromRequestParts,
    http::{HeaderMap, StatusCode, Uri, header, request::Parts},
};
use base64::{Engine, prelude::BASE64_STANDARD};
use wirehub_protocols::Refusal;

use super::ApiError;
use crate::{
    access::{Caller, Identity},
    client::Arrival,
    core::Core,
    telemetry::ProtocolName,
};

/// What a hook is told as the protocol of any HTTP request.
const HTTP: &str = "http";

/// The address that a request came from, as an extension of the request.
#[derive(Debug, Clone, Copy)]
pub struct Peer(pub SocketAddr);

/// A request's sender. Wrong credentials are refused with 401 before a handler sees one.
pub struct Visitor {
    pub peer: SocketAddr,
    /// Only a request without credentials can have a refusal here: it may yet log in another way.
    pub identity: Result<Arc<Identity>, Refusal>,
}

impl Visitor {
    /// For a route or protocol that has no later login.
    pub fn identified(&self) -> Result<&Arc<Identity>, Refusal> {
        self.identity.as_ref().map_err(Refusal::clone)
    }

    pub fn caller(&self) -> Caller {
        Caller::new(HTTP, self.peer)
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
        Arrival { protocol, peer: self.peer, identity: self.identity.ok() }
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
        let caller = describe(core, Caller::new(HTTP, peer), &parts.uri, &parts.headers);
        let identity =
            core.access.log_in(user.flatten().as_deref(), secret.as_deref(), None, &caller).await;
        let identity = if secret.is_some() { Ok(identity?) } else { identity };
        Ok(Self { peer, identity })
    }
}

/// Adds what an application's hook may want of a request, without the credentials that the hub reads.
pub fn describe(core: &Core, caller: Caller, uri: &Uri, headers: &HeaderMap) -> Caller {
    if !core.access.asks_to_connect() {
        return caller;
    }
    let query = url::form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes());
    let headers = headers.keys().filter(|name| *name != header::AUTHORIZATION).map(|name| {
        let lines =
            headers.get_all(name).iter().map(|line| String::from_utf8_lossy(line.as_bytes()));
        let separator = if name == header::COOKIE { "; " } else { ", " };
        (name.to_string(), Vec::from_iter(lines).join(separator))
    });
    // sgc's logins follow in the path.
    let path = ["/sgc/auth/", "/sgc/req/"].iter().fold(uri.path(), |path, login| {
        path.find(login).map_or(path, |start| &path[..start + login.len()])
    });
    Caller {
        path: Some(path.into()),
        query: query.into_owned().filter(|(name, _)| name != "access_token").collect(),
        headers: headers.collect(),
        ..caller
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
