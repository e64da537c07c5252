//! The WebSocket routes of the protocols that have no HTTP side of their own.

use std::sync::Arc;

use axum::{
    Router,
    extract::{Path, State},
    http::StatusCode,
    response::{IntoResponse, Response},
    routing::get,
};
use wirehub_protocols::{echo::Echo, mqtt, sgc, stomp};

use super::{ApiError, Upgrade, Visitor};
use crate::{core::Core, telemetry::ProtocolName};

const BY_SUBPROTOCOL: &[ProtocolName] =
    &[ProtocolName::Mqtt, ProtocolName::Stomp, ProtocolName::Dataset, ProtocolName::Sgc];

/// Each path, and what it may speak. Where that is one protocol, a subprotocol is optional.
const PATHS: [(&str, &[ProtocolName]); 5] = [
    ("/ws", BY_SUBPROTOCOL),
    ("/sgc", &[ProtocolName::Sgc]),
    ("/dataset", &[ProtocolName::Dataset]),
    ("/stomp", &[ProtocolName::Stomp]),
    ("/mqtt", &[ProtocolName::Mqtt]),
];

/// sgc's browser client logs in by appending this to whatever URL it was given.
const SGC_LOGIN: &str = "/sgc/auth/url/{user}/{password}";

pub fn routes(core: &Core) -> Router<Arc<Core>> {
    let mut router = Router::new().route("/", get(root));
    for (path, protocols) in PATHS {
        router = router.route(
            path,
            get(async move |State(core): State<Arc<Core>>, visitor, upgrade| {
                serve(&core, protocols, visitor, upgrade)
            }),
        );
    }
    for (path, protocols) in
        [("", BY_SUBPROTOCOL), ("/", BY_SUBPROTOCOL), PATHS[0], PATHS[1], PATHS[2]]
    {
        let log_in =
            async move |State(core): State<Arc<Core>>, Path(login), visitor: Visitor, upgrade| {
                let (user, password): (String, String) = login;
                let identity =
                    Some(core.access.log_in(Some(&user), Some(password.as_bytes()), None).await?);
                serve(&core, protocols, Visitor { identity, ..visitor }, upgrade)
            };
        router = router.route(&format!("{path}{SGC_LOGIN}"), get(log_in));
    }
    if core.config.server.echo { router.route("/echo", get(echo)) } else { router }
}

async fn root(
    State(core): State<Arc<Core>>,
    visitor: Visitor,
    upgrade: Option<Upgrade>,
) -> Result<Response, ApiError> {
    match upgrade {
        Some(upgrade) => serve(&core, BY_SUBPROTOCOL, visitor, upgrade),
        None => Ok(concat!("wirehub ", env!("CARGO_PKG_VERSION"), "\n").into_response()),
    }
}

async fn echo(visitor: Visitor, upgrade: Upgrade) -> Response {
    upgrade.serve(visitor.arrival(ProtocolName::Echo), Echo)
}

fn serve(
    core: &Core,
    protocols: &[ProtocolName],
    visitor: Visitor,
    upgrade: Upgrade,
) -> Result<Response, ApiError> {
    let agreed =
        protocols.iter().find_map(|&name| Some((name, subprotocol(name, upgrade.offered())?)));
    let (name, subprotocol) = match (agreed, protocols) {
        (Some((name, subprotocol)), _) => (name, Some(subprotocol)),
        (None, &[only]) if upgrade.offered().is_empty() => (only, None),
        (None, _) => {
            let cause = "Sec-WebSocket-Protocol names nothing that this path speaks: \
                offer mqtt, v12.stomp, esegece.com or dataset.esegece.com";
            return Err(ApiError::new(StatusCode::BAD_REQUEST, cause));
        }
    };
    let upgrade = upgrade.with_subprotocol(subprotocol);
    Ok(match name {
        ProtocolName::Mqtt => upgrade.serve(visitor.arrival(name), core.config.mqtt.protocol()),
        ProtocolName::Stomp => upgrade.serve(visitor.arrival(name), stomp::Stomp::new()),
        _ => {
            visitor.identified()?;
            upgrade.serve(visitor.arrival(name), sgc::Sgc::default())
        }
    })
}

fn subprotocol(name: ProtocolName, offered: &[String]) -> Option<String> {
    let preferred =
        |ours: &[&str]| ours.iter().find_map(|ours| offered.iter().find(|offer| offer == ours));
    let of_dialect =
        |dialect| offered.iter().find(|offer| sgc::Dialect::of(offer) == Some(dialect));
    let chosen = match name {
        ProtocolName::Mqtt => preferred(mqtt::SUBPROTOCOLS),
        ProtocolName::Stomp => preferred(stomp::SUBPROTOCOLS),
        ProtocolName::Dataset => of_dialect(sgc::Dialect::Dataset),
        _ => of_dialect(sgc::Dialect::Default),
    };
    chosen.cloned()
}
