//! WebRTC signalling: AppRTC's room server, and the ways into its relay.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use axum::{
    Extension, Json, Router,
    extract::{FromRequestParts, Path},
    http::{StatusCode, header, request::Parts},
    response::Response,
    routing::{get, post},
};
use bytes::Bytes;
use rand::distr::{Alphanumeric, SampleString};
use serde_json::{Value, json};
use wirehub_protocols::{
    Authority, CloseReason, Refusal,
    apprtc::{Collider, Peer, RoomError, Rooms},
};

use super::{ApiError, Upgrade, Visitor};
use crate::{
    access::{self, Identity},
    cluster::rooms::RoomDirectory,
    config::Port,
    core::Core,
    telemetry::ProtocolName,
};

const RELAY_PATH: &str = "/apprtc";
const CLIENT_ID_LENGTH: usize = 8;
const SWEEP_EVERY: Duration = Duration::from_secs(1);

/// A request from someone whom the hub admits.
struct Caller {
    core: Arc<Core>,
    rooms: Arc<Rooms>,
    who: Arc<Identity>,
    arrival: access::Caller,
    /// Where the caller reaches the hub, over HTTP.
    base: String,
}

type Ids = Path<(String, String)>;
type Answer = Result<Json<Value>, ApiError>;

pub fn routes(core: &Core) -> Router<Arc<Core>> {
    let Some(config) = &core.config.apprtc else { return Router::new() };
    let rooms = match &core.cluster {
        Some(cluster) => swept(config.rooms().listed_in(RoomDirectory::start(cluster))),
        None => Arc::new(config.rooms()),
    };
    Router::new()
        .route("/params", get(async |caller: Caller| Json(caller.params(None))))
        .route("/join/{room}", post(join))
        .route("/message/{room}/{client}", post(message))
        .route("/leave/{room}/{client}", post(leave))
        .route(RELAY_PATH, get(socket))
        .route(&format!("{RELAY_PATH}/{{room}}/{{client}}"), post(relay).delete(dismiss))
        .layer(Extension(rooms))
}

/// A room that has ended must be free for other nodes, though no request comes here to notice.
fn swept(rooms: Rooms) -> Arc<Rooms> {
    let rooms = Arc::new(rooms);
    let to_sweep = rooms.clone();
    tokio::spawn(async move {
        loop {
            tokio::time::sleep(SWEEP_EVERY).await;
            to_sweep.sweep(Instant::now());
        }
    });
    rooms
}

async fn join(caller: Caller, Path(room): Path<String>) -> Answer {
    let client = Alphanumeric.sample_string(&mut rand::rng(), CLIENT_ID_LENGTH);
    let peer = caller.admit(&room, &client)?;
    // Joining brings the signals that are waiting.
    caller.core.readable(&caller.who, &caller.arrival, &peer.channel).await?;
    let joined = match caller.rooms.join(&peer, Instant::now()) {
        Ok(joined) => joined,
        Err(error) => return Ok(refused(&error)),
    };
    if let Some(listed) =
        caller.core.cluster.as_ref().and_then(|it| it.claims.settled_if_possible())
    {
        listed.await?;
    }
    let mut params = caller.params(Some(&room));
    params["client_id"] = client.into();
    params["is_initiator"] = joined.is_initiator.to_string().into();
    params["messages"] = joined.signals.into();
    Ok(Json(json!({ "result": "SUCCESS", "params": params })))
}

async fn message(caller: Caller, Path((room, client)): Ids, body: Bytes) -> Answer {
    let (peer, signal) = (caller.admit(&room, &client)?, signal_in(&body)?);
    match caller.rooms.post(&peer, signal, Instant::now()) {
        Ok(true) => caller.publish(&peer, signal).await?,
        Ok(false) => {}
        Err(error) => return Ok(refused(&error)),
    }
    Ok(Json(json!({ "result": "SUCCESS" })))
}

async fn leave(caller: Caller, Path((room, client)): Ids) -> Result<(), ApiError> {
    caller.rooms.leave(&caller.admit(&room, &client)?, Instant::now());
    Ok(())
}

async fn socket(
    Extension(rooms): Extension<Arc<Rooms>>,
    visitor: Visitor,
    upgrade: Upgrade,
) -> Result<Response, ApiError> {
    visitor.identified()?;
    let subprotocol =
        upgrade.offered().iter().find(|offer| *offer == "apprtc.esegece.com").cloned();
    let arrival = visitor.arrival(ProtocolName::AppRtc);
    Ok(upgrade.with_subprotocol(subprotocol).serve(arrival, Collider::new(rooms)))
}

async fn relay(
    caller: Caller,
    Path((room, client)): Ids,
    body: Bytes,
) -> Result<&'static str, ApiError> {
    let (peer, signal) = (caller.admit(&room, &client)?, signal_in(&body)?);
    let is_heard = (caller.rooms.relay(&peer, signal, Instant::now()))
        .map_err(|error| ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, error))?;
    if is_heard {
        caller.publish(&peer, signal).await?;
    }
    Ok("OK\n")
}

async fn dismiss(caller: Caller, Path((room, client)): Ids) -> Result<&'static str, ApiError> {
    let socket = caller.rooms.dismiss(&caller.admit(&room, &client)?, Instant::now());
    if let Some(outbox) = socket.and_then(|id| caller.core.connections.get(&id)) {
        outbox.close(CloseReason::Goodbye);
    }
    Ok("OK\n")
}

impl Caller {
    /// A room takes the grants both to subscribe to its channel and to publish there.
    fn admit(&self, room: &str, client: &str) -> Result<Peer, Refusal> {
        let peer = self.rooms.peer(room, client)?;
        self.core.hearable(&self.who, Authority::Grant, &peer.channel)?;
        self.core.admit(&self.who, Authority::Grant, &peer.message(""))?;
        self.rooms.check(&peer)?;
        Ok(peer)
    }

    async fn publish(&self, from: &Peer, signal: &str) -> Result<(), Refusal> {
        self.core.broker.publish(&mut vec![from.message(signal)]).accepted().await
    }

    /// AppRTC's clients expect several of these as JSON inside strings.
    fn params(&self, room: Option<&str>) -> Value {
        // ICE servers may come with a password, which is only for those who may enter a room.
        let config = self.core.config.apprtc.iter().filter(|_| room.is_some());
        let ice_servers: Vec<_> = config.flat_map(|config| &config.ice_servers).collect();
        let pc_config = json!({
            "iceServers": ice_servers, "bundlePolicy": "max-bundle", "rtcpMuxPolicy": "require",
        });
        let relay = format!("{}{RELAY_PATH}", self.base);
        let mut params = json!({
            "wss_url": relay.replacen("http", "ws", 1),
            "wss_post_url": relay,
            "pc_config": pc_config.to_string(),
            "pc_constraints": r#"{"optional":[]}"#,
            "offer_options": "{}",
            "media_constraints": r#"{"audio":true,"video":true}"#,
            "is_loopback": "false",
            "version_info": json!({ "wirehub": env!("CARGO_PKG_VERSION") }).to_string(),
            "ice_server_url": "",
            "ice_server_transports": "",
            "error_messages": [],
            "warning_messages": [],
        });
        if let Some(room) = room {
            params["room_id"] = room.into();
            params["room_link"] = format!("{}/r/{room}", self.base).into();
        }
        params
    }
}

impl FromRequestParts<Arc<Core>> for Caller {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, core: &Arc<Core>) -> Result<Self, ApiError> {
        let visitor = Visitor::from_request_parts(parts, core).await?;
        let who = visitor.identified()?.clone();
        let configured = core.config.apprtc.as_ref().and_then(|config| config.public_url.as_ref());
        let host = parts.headers.get(header::HOST).and_then(|host| host.to_str().ok());
        let scheme = if core.config.has_tls(Port::Http) { "https" } else { "http" };
        let base = (configured.map(|url| url.0.clone()))
            .or_else(|| Some(format!("{scheme}://{}", host?)))
            .ok_or_else(|| ApiError::new(StatusCode::BAD_REQUEST, "the request has no Host"))?;
        let rooms = parts.extensions.remove().expect("`routes` adds the rooms to each request");
        Ok(Self { core: core.clone(), rooms, who, arrival: visitor.caller(), base })
    }
}

fn signal_in(body: &[u8]) -> Result<&str, Refusal> {
    let signal = std::str::from_utf8(body).ok().filter(|signal| !signal.is_empty());
    signal.ok_or_else(|| Refusal::Invalid("the body must be a signal, as text".into()))
}

/// The room server's refusals have the status 200.
fn refused(error: &RoomError) -> Json<Value> {
    let result = match error {
        RoomError::Full => "FULL",
        RoomError::DuplicateClient => "DUPLICATE_CLIENT",
        RoomError::UnknownRoom => "UNKNOWN_ROOM",
        RoomError::UnknownClient => "UNKNOWN_CLIENT",
        RoomError::Refused(_) => "ERROR",
    };
    let params = json!({ "messages": [], "error_messages": [error.to_string()] });
    Json(json!({ "result": result, "params": params }))
}
