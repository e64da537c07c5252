//! What every connection and request shares.

use std::sync::Arc;

use dashmap::DashMap;
use foldhash::fast::RandomState;
use tokio::sync::watch;
use wirehub_protocols::{Authority, ConnectionId, Message, Refusal};

use crate::{
    access::{Access, Guards, Identity, Users, Verifier},
    broker::{Broker, Outbox},
    config::{Config, User},
    store::Store,
    tables::Tables,
    telemetry::Metrics,
};

pub struct Core {
    pub config: Config,
    pub access: Access,
    pub broker: Arc<Broker>,
    pub tables: Tables,
    pub metrics: Metrics,
    pub connections: DashMap<ConnectionId, Arc<Outbox>, RandomState>,
    /// Turns true at shutdown, once the connections have closed. Work that should be finished first
    /// holds a receiver, and the hub waits a little for those to be dropped.
    pub last_call: watch::Sender<bool>,
}

impl Core {
    pub fn new(config: Config) -> anyhow::Result<Arc<Self>> {
        let guards = Arc::new(Guards {
            feeds: config.feeds.iter().map(|feed| feed.name.to_string()).collect(),
            app_prefixes: config.pusher.prefixes(),
        });
        let auth = &config.auth;
        let secret = auth.jwt_secret.as_ref().map(|secret| secret.expose());
        let verifier = Verifier::new(secret, auth.jwt_public_key.as_ref().map(|key| &key.0))?;
        let users = Users::new(auth.users.iter().map(User::account));
        let access = Access::new(verifier, users, auth.anonymous.clone(), guards.clone());

        let store = Store::open(config.server.data_dir.as_deref())?;
        let broker = Arc::new(Broker::open(
            &config,
            store,
            Box::new(move |channel| guards.listening_depth(channel)),
        )?);
        Ok(Arc::new(Self {
            tables: Tables::open(&config, &broker)?,
            config,
            access,
            broker,
            metrics: Metrics::default(),
            connections: DashMap::default(),
            last_call: watch::Sender::new(false),
        }))
    }

    /// Every check that a publication must pass, whichever way it came in.
    pub fn admit(
        &self,
        who: &Identity,
        authority: Authority,
        message: &Message,
    ) -> Result<(), Refusal> {
        let allowed = self.access.check_publish(who, authority, &message.channel);
        allowed
            .and_then(|()| self.tables.admit(message))
            .and_then(|()| self.broker.admit(message))
            .inspect_err(|refusal| self.metrics.note_refusal(who, refusal))
    }
}
