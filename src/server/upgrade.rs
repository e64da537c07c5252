//! The WebSocket handshake, which ends by taking the socket out of hyper.

use std::sync::Arc;

use axum::{
    extract::{FromRequestParts, OptionalFromRequestParts},
    http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header, request::Parts},
    response::{IntoResponse, Response},
};
use base64::{Engine, prelude::BASE64_STANDARD};
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio_tungstenite::tungstenite::handshake::derive_accept_key;
use wirehub_protocols::{
    Framing, Protocol,
    websocket::{Decoder, DeflateAgreement, negotiate_deflate},
};

use super::{ApiError, Connection, Link, Socket};
use crate::{
    client::{Arrival, Client},
    core::Core,
};

/// A valid request for a WebSocket. As an `Option`, it is `None` where none was asked for.
pub struct Upgrade {
    core: Arc<Core>,
    pending: OnUpgrade,
    accept_key: String,
    offered: Vec<String>,
    subprotocol: Option<String>,
    deflate: Option<DeflateAgreement>,
}

impl Upgrade {
    /// The subprotocols that the client offers, in its order.
    pub fn offered(&self) -> &[String] {
        &self.offered
    }

    /// Agrees to one of [`Self::offered`].
    pub fn with_subprotocol(self, subprotocol: Option<String>) -> Self {
        Self { subprotocol, ..self }
    }

    /// Declines compression, for a connection whose framing is already settled.
    pub fn without_deflate(self) -> Self {
        Self { deflate: None, ..self }
    }

    pub fn framing(&self) -> Framing {
        self.deflate
            .as_ref()
            .map_or(Framing::WebSocket, |terms| Framing::Deflate { window_bits: terms.window_bits })
    }

    /// Accepts, and serves `protocol` on the socket.
    pub fn serve(self, arrival: Arrival, protocol: impl Protocol + 'static) -> Response {
        let (core, framing) = (self.core.clone(), self.framing());
        self.accept(move |link| {
            Connection::new(Client::new(core, arrival, framing), protocol).spawn(link)
        })
    }

    /// Accepts, and hands the socket over once the response has been written.
    pub fn accept(self, hand_over: impl FnOnce(Link<Socket>) + Send + 'static) -> Response {
        let decoder = Decoder::new(self.core.limits().message_bytes.get(), self.deflate.is_some());
        let pending = self.pending;
        // A task of its own, so that none of this stays with the connection.
        tokio::spawn(async move {
            if let Ok(Ok(parts)) =
                pending.await.map(|upgraded| upgraded.downcast::<TokioIo<Socket>>())
            {
                hand_over(Link::websocket(parts.io.into_inner(), decoder, &parts.read_buf));
            }
        });

        let fields = [
            (header::CONNECTION, Some("Upgrade".to_owned())),
            (header::UPGRADE, Some("websocket".to_owned())),
            (header::SEC_WEBSOCKET_ACCEPT, Some(self.accept_key)),
            (header::SEC_WEBSOCKET_PROTOCOL, self.subprotocol),
            (header::SEC_WEBSOCKET_EXTENSIONS, self.deflate.map(|terms| terms.response)),
        ];
        let present = fields
            .into_iter()
            .filter_map(|(name, value)| Some((name, HeaderValue::try_from(value?).ok()?)));
        (StatusCode::SWITCHING_PROTOCOLS, present.collect::<HeaderMap>()).into_response()
    }
}

impl OptionalFromRequestParts<Arc<Core>> for Upgrade {
    type Rejection = Response;

    async fn from_request_parts(
        parts: &mut Parts,
        core: &Arc<Core>,
    ) -> Result<Option<Self>, Response> {
        let headers = &parts.headers;
        let lists = |name, token| items(headers, name).any(|item| item.eq_ignore_ascii_case(token));
        if !lists(header::UPGRADE, "websocket") {
            return Ok(None);
        }
        let bad_request = |cause| ApiError::new(StatusCode::BAD_REQUEST, cause).into_response();
        if !lists(header::SEC_WEBSOCKET_VERSION, "13") {
            let error = ApiError::new(
                StatusCode::UPGRADE_REQUIRED,
                "only WebSocket version 13 is spoken here",
            );
            return Err(([(header::SEC_WEBSOCKET_VERSION, "13")], error).into_response());
        }
        let key = headers
            .get(header::SEC_WEBSOCKET_KEY)
            .filter(|key| BASE64_STANDARD.decode(key).is_ok_and(|nonce| nonce.len() == 16))
            .ok_or_else(|| bad_request("Sec-WebSocket-Key must be 16 bytes in base64"))?;
        let pending = (parts.extensions.remove::<OnUpgrade>())
            .filter(|_| parts.method == Method::GET && lists(header::CONNECTION, "upgrade"))
            .ok_or_else(|| {
                bad_request("a WebSocket needs an HTTP/1.1 GET with `Connection: Upgrade`")
            })?;
        let mut offers =
            items(headers, header::SEC_WEBSOCKET_EXTENSIONS).filter(|_| core.config.server.deflate);
        Ok(Some(Self {
            core: core.clone(),
            pending,
            accept_key: derive_accept_key(key.as_bytes()),
            offered: items(headers, header::SEC_WEBSOCKET_PROTOCOL).map(str::to_owned).collect(),
            subprotocol: None,
            deflate: offers.find_map(negotiate_deflate),
        }))
    }
}

impl FromRequestParts<Arc<Core>> for Upgrade {
    type Rejection = Response;

    async fn from_request_parts(parts: &mut Parts, core: &Arc<Core>) -> Result<Self, Response> {
        <Self as OptionalFromRequestParts<_>>::from_request_parts(parts, core).await?.ok_or_else(
            || {
                let error =
                    ApiError::new(StatusCode::UPGRADE_REQUIRED, "this path speaks WebSocket");
                ([(header::UPGRADE, "websocket")], error).into_response()
            },
        )
    }
}

/// The items of a header that is a list, over all its lines.
fn items(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = &str> {
    let lines = headers.get_all(name).into_iter().filter_map(|line| line.to_str().ok());
    lines.flat_map(|line| line.split(',')).map(str::trim).filter(|item| !item.is_empty())
}
