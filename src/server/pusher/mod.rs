//! Pusher's routes: the WebSocket at `/app/{key}`, and the HTTP API under `/apps/{id}/`.

mod api;
mod members;
mod webhooks;

use std::{collections::HashMap, sync::Arc};

use axum::{
    Extension, Router,
    extract::{Path, Query, State},
    response::Response,
    routing::{any, get},
};
use wirehub_protocols::pusher::{self, Pusher, Rejection};

use super::{Connection, Peer, Upgrade};
use crate::{
    access::{Grant, Identity},
    broker::presence::{Presence, Realm, Rules},
    client::{Arrival, Client},
    config::pusher::AppConfig,
    core::Core,
    telemetry::ProtocolName,
};

/// An application, as this hub serves it.
struct Tenant {
    app: Arc<pusher::App>,
    is_enabled: bool,
    /// What all its connections are to access: its key is no credential of the hub's.
    identity: Arc<Identity>,
    realm: Arc<dyn Realm>,
}

#[derive(Default)]
struct Tenants {
    by_id: HashMap<String, Arc<Tenant>>,
    by_key: HashMap<String, Arc<Tenant>>,
}

type Parameters = Query<Vec<(String, String)>>;

pub fn routes(core: &Arc<Core>) -> anyhow::Result<Router<Arc<Core>>> {
    members::register(core);
    let mut tenants = Tenants::default();
    for config in &core.config.pusher.apps {
        let tenant = Arc::new(Tenant::start(core, config)?);
        let settings = tenant.app.settings();
        tenants.by_id.insert(settings.id.clone(), tenant.clone());
        tenants.by_key.insert(settings.key.clone(), tenant.clone());
    }
    Ok(Router::new()
        .route("/app/", get(connect))
        .route("/app/{*key}", get(connect))
        .route("/apps/{id}/{*route}", any(api::handle))
        .layer(Extension(Arc::new(tenants))))
}

async fn connect(
    State(core): State<Arc<Core>>,
    Extension(tenants): Extension<Arc<Tenants>>,
    Extension(Peer(peer)): Extension<Peer>,
    key: Option<Path<String>>,
    Query(query): Parameters,
    upgrade: Upgrade,
) -> Response {
    let version = query.iter().find(|(name, _)| name == "protocol").map(|(_, value)| &**value);
    let arrival = |identity| Arrival { protocol: ProtocolName::Pusher, peer, identity };
    let tenant = match tenants.admit(key.as_ref().map_or("", |key| key), version) {
        Ok(tenant) => tenant.clone(),
        Err(rejection) => return upgrade.serve(arrival(None), rejection),
    };
    let (arrival, framing) = (arrival(Some(tenant.identity.clone())), upgrade.framing());
    upgrade.accept(move |link| {
        let mut client = Client::new(core, arrival, framing);
        if client.enter(tenant.realm.clone()) {
            Connection::new(client, Pusher::new(tenant.app.clone())).spawn(link);
        } else {
            Connection::new(client, Rejection::OverQuota).spawn(link);
        }
    })
}

impl Tenant {
    fn start(core: &Core, config: &AppConfig) -> anyhow::Result<Self> {
        let app = Arc::new(pusher::App::new(core.config.pusher.settings(config)));
        let anonymous = || Some(core.config.auth.anonymous.as_ref()?.subscribe.clone());
        let subscribe = config.public_channels().or_else(anonymous).unwrap_or_default();
        let webhooks = config.webhook_url.as_ref().map(|url| webhooks::start(core, &app, &url.0));
        let rules = Rules {
            max_connections: app.limits().connections,
            max_members: app.limits().presence_members,
            announce_counts: app.settings().subscription_count,
            observer: webhooks.transpose()?,
        };
        Ok(Self {
            app,
            is_enabled: config.is_enabled(),
            identity: Identity::anonymous(Grant { subscribe, ..Grant::default() }),
            realm: Presence::add_realm(&core.broker, rules),
        })
    }
}

impl Tenants {
    fn admit(&self, key: &str, version: Option<&str>) -> Result<&Arc<Tenant>, Rejection> {
        let key = key.trim_end_matches('/');
        match self.by_key.get(key) {
            Some(tenant) if tenant.is_enabled => pusher::check_version(version).map(|()| tenant),
            Some(_) => Err(Rejection::Disabled),
            None if key.contains('/') => Err(Rejection::UnknownPath),
            None => Err(Rejection::UnknownKey),
        }
    }
}
