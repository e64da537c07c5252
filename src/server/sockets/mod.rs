//! The WebSocket routes that are chosen by path or subprotocol, and what sgc and Dataset have
//! besides over HTTP.

mod fallback;
mod login;
mod rows;
mod web;

use std::sync::Arc;

use axum::{
    Extension, Router,
    extract::{FromRequestParts, Query},
    http::{StatusCode, header, request::Parts},
    response::{IntoResponse, Response},
    routing::get,
};
use fallback::Streams;
use serde::Deserialize;
use wirehub_protocols::{
    echo::Echo,
    mqtt,
    sgc::{Choice, Dialect, Sgc},
    stomp,
};

use super::{ApiError, Upgrade, Visitor, console};
use crate::{core::Core, telemetry::ProtocolName};

/// The protocols that are served here.
#[derive(Clone, Copy)]
enum Spoken {
    Sgc,
    Dataset,
    Stomp,
    Mqtt,
}

/// What a path may speak. Where that is one protocol, a subprotocol is optional.
type Protocols = &'static [Spoken];

const BY_SUBPROTOCOL: Protocols = &[Spoken::Mqtt, Spoken::Stomp, Spoken::Dataset, Spoken::Sgc];

const SGC_PATHS: [(&str, Protocols); 3] =
    [("/ws", BY_SUBPROTOCOL), ("/sgc", &[Spoken::Sgc]), ("/dataset", &[Spoken::Dataset])];
const OTHER_PATHS: [(&str, Protocols); 2] =
    [("/stomp", &[Spoken::Stomp]), ("/mqtt", &[Spoken::Mqtt])];

/// A request on one of those paths.
struct Approach {
    core: Arc<Core>,
    visitor: Visitor,
    upgrade: Option<Upgrade>,
    /// Present if the request asks for Server-Sent Events.
    streams: Option<Streams>,
    options: DatasetOptions,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct DatasetOptions {
    table: Option<String>,
    plain: bool,
}

pub fn routes(core: &Core) -> Router<Arc<Core>> {
    let mut router = Router::new().route("/", get(root));
    for (path, protocols) in SGC_PATHS.into_iter().chain(OTHER_PATHS) {
        router = router.route(path, get(async move |approach: Approach| approach.serve(protocols)));
    }
    if core.config.server.echo {
        router = router.route("/echo", get(echo));
    }
    (router.merge(login::routes()).merge(fallback::routes()))
        .layer(Extension(Streams::default()))
        .merge(rows::routes())
        .merge(web::routes(core))
}

async fn root(approach: Approach) -> Result<Response, ApiError> {
    if approach.upgrade.is_none() && approach.streams.is_none() {
        return Ok(console::page());
    }
    approach.serve(BY_SUBPROTOCOL)
}

async fn echo(visitor: Visitor, upgrade: Upgrade) -> Response {
    upgrade.serve(visitor.arrival(ProtocolName::Echo), Echo)
}

impl Approach {
    fn serve(mut self, protocols: Protocols) -> Result<Response, ApiError> {
        let Some(upgrade) = self.upgrade.take() else {
            return self.serve_without_socket(protocols);
        };
        let agreed =
            protocols.iter().find_map(|&it| Some((it, it.subprotocol(upgrade.offered())?)));
        let (spoken, subprotocol) = match (agreed, protocols) {
            (Some((spoken, subprotocol)), _) => (spoken, Some(subprotocol)),
            (None, &[only]) if upgrade.offered().is_empty() => (only, None),
            (None, _) => {
                let cause = "Sec-WebSocket-Protocol names nothing that this path speaks: \
                    offer mqtt, v12.stomp, esegece.com or dataset.esegece.com";
                return Err(ApiError::new(StatusCode::BAD_REQUEST, cause));
            }
        };
        if let Some(Dialect::Dataset { table: Some(table) }) =
            subprotocol.as_deref().and_then(Dialect::of)
        {
            self.options.table = Some(table.into());
        }
        let upgrade = upgrade.with_subprotocol(subprotocol);
        let name = spoken.name();
        Ok(match spoken {
            Spoken::Mqtt => {
                upgrade.serve(self.visitor.arrival(name), self.core.config.mqtt.protocol())
            }
            Spoken::Stomp => upgrade.serve(self.visitor.arrival(name), stomp::Stomp::new()),
            Spoken::Sgc | Spoken::Dataset => {
                let sgc = self.sgc(spoken)?;
                upgrade.serve(self.visitor.arrival(name), sgc)
            }
        })
    }

    fn serve_without_socket(self, protocols: Protocols) -> Result<Response, ApiError> {
        if let (Some(streams), Some(&spoken @ (Spoken::Sgc | Spoken::Dataset))) =
            (&self.streams, protocols.last())
        {
            let sgc = self.sgc(spoken)?;
            return Ok(streams.serve(self.core, self.visitor.arrival(spoken.name()), sgc));
        }
        let error = ApiError::new(StatusCode::UPGRADE_REQUIRED, "this path speaks WebSocket");
        Ok(([(header::UPGRADE, "websocket")], error).into_response())
    }

    fn sgc(&self, spoken: Spoken) -> Result<Sgc, ApiError> {
        self.visitor.welcome(&self.core)?;
        if !matches!(spoken, Spoken::Dataset) {
            return Ok(Sgc::default());
        }
        let DatasetOptions { table, plain } = &self.options;
        Ok(Sgc::dataset(Choice {
            table: self.core.tables.find(table.as_deref()),
            is_named: table.is_some(),
            is_plain: *plain,
        }))
    }
}

impl FromRequestParts<Arc<Core>> for Approach {
    type Rejection = Response;

    async fn from_request_parts(parts: &mut Parts, core: &Arc<Core>) -> Result<Self, Response> {
        let visitor = Visitor::from_request_parts(parts, core).await;
        let options = Query::try_from_uri(&parts.uri)
            .map_err(|error| ApiError::new(StatusCode::BAD_REQUEST, error.body_text()));
        let accepted = parts.headers.get(header::ACCEPT).and_then(|value| value.to_str().ok());
        let wants_events = accepted.is_some_and(|types| types.contains("text/event-stream"));
        Ok(Self {
            core: core.clone(),
            visitor: visitor.map_err(IntoResponse::into_response)?,
            upgrade: Option::from_request_parts(parts, core).await?,
            streams: parts.extensions.remove().filter(|_| wants_events),
            options: options.map_err(IntoResponse::into_response)?.0,
        })
    }
}

impl Spoken {
    fn name(self) -> ProtocolName {
        match self {
            Self::Sgc => ProtocolName::Sgc,
            Self::Dataset => ProtocolName::Dataset,
            Self::Stomp => ProtocolName::Stomp,
            Self::Mqtt => ProtocolName::Mqtt,
        }
    }

    fn subprotocol(self, offered: &[String]) -> Option<String> {
        let preferred =
            |ours: &[&str]| ours.iter().find_map(|ours| offered.iter().find(|offer| offer == ours));
        let chosen = match self {
            Self::Mqtt => preferred(mqtt::SUBPROTOCOLS),
            Self::Stomp => preferred(stomp::SUBPROTOCOLS),
            Self::Dataset => offered
                .iter()
                .find(|offer| matches!(Dialect::of(offer), Some(Dialect::Dataset { .. }))),
            Self::Sgc => offered.iter().find(|offer| Dialect::of(offer) == Some(Dialect::Default)),
        };
        chosen.cloned()
    }
}

/// A bearer's secret: 128 random bits.
fn unguessable() -> String {
    format!("{:032x}", rand::random::<u128>())
}
