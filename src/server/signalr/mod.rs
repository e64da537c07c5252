//! SignalR's HTTP side: negotiation, and the requests of its three transports.

mod negotiate;
mod polling;
mod refresh;
mod remote;
mod sessions;
mod websocket;

use std::{borrow::Cow, net::SocketAddr, sync::Arc};

use axum::{
    Extension, Router,
    extract::FromRequestParts,
    http::{HeaderMap, StatusCode, header, request::Parts},
    response::Response,
    routing::{get, post},
};
use bytes::Bytes;
use wirehub_protocols::{Framing, signalr::Transport};

use self::sessions::{Carrier, Sessions};
use super::{ApiError, Link, Upgrade, Visitor, pipe};
use crate::{access::Identity, core::Core};

pub fn routes(core: &Arc<Core>) -> anyhow::Result<Router<Arc<Core>>> {
    let transports = get(receive).post(send).delete(stop);
    Ok(Router::new()
        .route("/signalr/negotiate", post(negotiate::negotiate))
        .route("/signalr/refresh", post(refresh::refresh))
        .route("/signalr", transports.clone())
        .route("/signalr/", transports)
        .layer(Extension(Arc::new(Sessions::new(core.clone())))))
}

/// A request with a right to be here: SignalR has no login of its own.
struct Visit {
    peer: SocketAddr,
    identity: Arc<Identity>,
    query: String,
}

impl Visit {
    fn parameter(&self, wanted: &str) -> Option<Cow<'_, str>> {
        let mut pairs = url::form_urlencoded::parse(self.query.as_bytes());
        pairs.find(|(name, _)| name == wanted).map(|(_, value)| value)
    }
}

impl FromRequestParts<Arc<Core>> for Visit {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, core: &Arc<Core>) -> Result<Self, ApiError> {
        let visitor = Visitor::from_request_parts(parts, core).await?;
        let identity = visitor.identified()?.clone();
        Ok(Self {
            peer: visitor.peer,
            identity,
            query: parts.uri.query().unwrap_or_default().into(),
        })
    }
}

/// A `GET` is a WebSocket if it upgrades, an event stream if it accepts one, and otherwise a poll.
async fn receive(
    Extension(sessions): Extension<Arc<Sessions>>,
    visit: Visit,
    upgrade: Option<Upgrade>,
    headers: HeaderMap,
) -> Result<Response, ApiError> {
    let mut accepted = headers.get_all(header::ACCEPT).iter().filter_map(|line| line.to_str().ok());
    match upgrade {
        Some(upgrade) => websocket::connect(&sessions, visit, upgrade).await,
        None if accepted.any(|types| types.to_ascii_lowercase().contains("text/event-stream")) => {
            open_event_stream(&sessions, &visit).await
        }
        None => polling::poll(&sessions, &visit).await,
    }
}

async fn open_event_stream(sessions: &Arc<Sessions>, visit: &Visit) -> Result<Response, ApiError> {
    match sessions.find(visit).await? {
        (id, Carrier::Unclaimed { .. }) => {
            let (pipe, ends) = pipe::pipe();

            let registration = sessions.claim(id, Carrier::EventStream(ends.input))?;
            let connection =
                sessions.connection(visit, Transport::ServerSentEvents, Framing::EventStream);
            connection.spawn(Link::bare(pipe));
            Ok(pipe::event_stream(ends.output, registration))
        }
        (_, Carrier::EventStream(..)) => Err(sessions::already_open()),
        _ => Err(sessions::other_transport()),
    }
}

async fn send(
    Extension(sessions): Extension<Arc<Sessions>>,
    visit: Visit,
    body: Bytes,
) -> Result<(), ApiError> {
    let input = match sessions.find(&visit).await?.1 {
        Carrier::EventStream(input) => input,
        Carrier::Polling(polls) => polls.input.clone(),
        Carrier::WebSocket | Carrier::Stateful(_) => {
            let cause = "this connection sends over its WebSocket";
            return Err(ApiError::new(StatusCode::METHOD_NOT_ALLOWED, cause));
        }
        Carrier::Unclaimed { .. } => {
            let cause = "open an event stream or poll before sending";
            return Err(ApiError::new(StatusCode::BAD_REQUEST, cause));
        }
    };
    input.send(body).await.map_err(|_| sessions::unknown())?;
    // A client may stop as soon as it has the answer, so the body must have been acted on by then.
    // It has been once the connection takes what follows it.
    if input.send(Bytes::new()).await.is_ok() {
        _ = input.reserve_many(input.max_capacity()).await;
    }
    Ok(())
}

async fn stop(
    Extension(sessions): Extension<Arc<Sessions>>,
    visit: Visit,
) -> Result<StatusCode, ApiError> {
    let (id, Carrier::Polling(polls)) = sessions.find(&visit).await? else {
        return Err(ApiError::new(StatusCode::BAD_REQUEST, "only long polling ends with DELETE"));
    };
    sessions.remove(id);
    polls.stop();
    Ok(StatusCode::ACCEPTED)
}
