//! Pusher's routes: the WebSocket at `/app/{key}`, and the HTTP API under `/apps/{id}/`.

mod api;
mod members;
mod webhooks;

use std::{collections::HashMap, sync::Arc};

use axum::{
    Extension, Router,
    extract::{Path, Query, State},
    http::{HeaderMap, Uri},
    response::Response,
    routing::{any, get},
};
use wirehub_protocols::{
    Refusal,
    pusher::{self, Pusher, Rejection},
};

use super::{Connection, Peer, Upgrade, visitor};
use crate::{
    access::{Caller, Identity},
    broker::presence::{Local, Realm, Rules},
    client::{Arrival, Client},
    cluster::presence::Realms,
    config::pusher::AppConfig,
    core::Core,
    telemetry::ProtocolName,
};

/// An application, as this hub serves it.
struct Tenant {
    app: Arc<pusher::App>,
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
    let shared = core.cluster.as_ref().map(Realms::start);
    for config in &core.config.pusher.apps {
        let tenant = Arc::new(Tenant::start(core, config, shared.as_deref())?);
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
    (uri, headers): (Uri, HeaderMap),
    upgrade: Upgrade,
) -> Response {
    let version = query.iter().find(|(name, _)| name == "protocol").map(|(_, value)| &**value);
    let arrival = |identity| Arrival { protocol: ProtocolName::Pusher, peer, identity };
    let caller =
        visitor::describe(&core, Caller::new(ProtocolName::Pusher.name(), peer), &uri, &headers);
    let (tenant, identity) =
        match tenants.admit(&core, key.as_ref().map_or("", |key| key), version, &caller).await {
            Ok(admitted) => admitted,
            Err(rejection) => return upgrade.serve(arrival(None), rejection),
        };
    let (arrival, framing) = (arrival(Some(identity)), upgrade.framing());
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
    fn start(core: &Core, config: &AppConfig, shared: Option<&Realms>) -> anyhow::Result<Self> {
        let app = Arc::new(pusher::App::new(core.config.pusher.settings(config)));
        core.access.adopt(app.clone());
        let webhooks = config.webhook_url.as_ref().map(|url| webhooks::start(core, &app, &url.0));
        let rules = Rules {
            max_connections: app.limits().connections,
            max_members: app.limits().presence_members,
            announce_counts: app.settings().subscription_count,
            observer: webhooks.transpose()?,
        };
        let realm: Arc<dyn Realm> = match shared {
            Some(realms) => realms.add(&app.settings().id, &core.broker, rules),
            None => Local::start(&core.broker, rules),
        };
        core.broker.presence.add_realm(realm.clone());
        Ok(Self { app, realm })
    }
}

impl Tenants {
    async fn admit(
        &self,
        core: &Core,
        key: &str,
        version: Option<&str>,
        caller: &Caller,
    ) -> Result<(Arc<Tenant>, Arc<Identity>), Rejection> {
        let key = key.trim_end_matches('/');
        let unknown =
            if key.contains('/') { Rejection::UnknownPath } else { Rejection::UnknownKey };
        let tenant = self.by_key.get(key).ok_or(unknown)?;
        let who = core.access.app_client(&tenant.app).ok_or(Rejection::Disabled)?;
        pusher::check_version(version)?;
        match core.access.log_in(None, None, Some(&who), caller).await {
            Ok(identity) => Ok((tenant.clone(), identity)),
            Err(Refusal::Unavailable(_)) => Err(Rejection::Undecided),
            Err(_) => Err(Rejection::Refused),
        }
    }
}
