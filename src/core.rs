//! What every connection and request shares.

use std::sync::Arc;

use arc_swap::{ArcSwap, Guard};
use dashmap::DashMap;
use foldhash::fast::RandomState;
use tokio::{sync::watch, time::Instant};
use wirehub_protocols::{Authority, Channel, ConnectionId, Message, Pattern, Refusal};

use crate::{
    access::{Access, Caller, Identity, Revocations},
    admin::Admin,
    admission::Admission,
    bridges::Buffers,
    broker::{Broker, Outbox},
    cluster::{Cluster, SharedRevocations},
    config::{Config, Limits},
    roster::Upstreams,
    store::Store,
    tables::Tables,
    telemetry::{Metric, Metrics},
    upstream::{breaker::Breakers, pace::Paces, rest::Rests},
};

pub struct Core {
    /// As it was at the start. What a reload can change is asked of its owner, as [`Self::limits`] is.
    pub config: Arc<Config>,
    pub access: Access,
    pub admin: Admin,
    pub admission: Admission,
    pub broker: Arc<Broker>,
    pub cluster: Option<Arc<Cluster>>,
    pub shared_revocations: Option<Arc<SharedRevocations>>,
    pub tables: Tables,
    pub metrics: Arc<Metrics>,
    pub breakers: Arc<Breakers>,
    pub rests: Rests,
    pub paces: Paces,
    pub bridges: Buffers,
    pub upstreams: Upstreams,
    pub connections: DashMap<ConnectionId, Arc<Outbox>, RandomState>,
    /// Turns true at shutdown, once the connections have closed. Work that should be finished first
    /// holds a receiver, and the hub waits a little for those to be dropped.
    pub last_call: watch::Sender<bool>,
    limits: ArcSwap<Limits>,
}

impl Core {
    pub fn new(config: Config) -> anyhow::Result<Arc<Self>> {
        // A cluster keeps everything in JetStream, so its nodes may share a file and have no disk.
        let folder =
            config.server.data_dir.as_deref().filter(|_| config.cluster.nats_url.is_none());
        let store = Store::open(folder)?;
        Self::with_store(config, store)
    }

    pub fn with_store(config: Config, store: Store) -> anyhow::Result<Arc<Self>> {
        let revocations = Revocations::load(&store)?;
        let access = Access::new(config.access_settings()?, config.guards(), revocations);
        let broker = Broker::open(&config, store, Box::new(access.listening_depth()))?;
        let cluster = Cluster::join(&config, &broker)?;
        let breakers = Breakers::new(config.breaker.clone());
        let admission = Admission::default();
        admission.set_limits(&config.limits);
        Ok(Arc::new(Self {
            admission,
            shared_revocations: (cluster.as_ref()).map(|cluster| {
                SharedRevocations::start(cluster, &access.revocations, &broker.store)
            }),
            tables: Tables::open(&config, &broker, cluster.as_ref())?,
            rests: Rests::new(breakers.clone()),
            paces: Paces::default(),
            breakers,
            admin: Admin::new(),
            bridges: Buffers::default(),
            upstreams: Upstreams::default(),
            limits: ArcSwap::from_pointee(config.limits.clone()),
            config: Arc::new(config),
            access,
            broker,
            cluster,
            metrics: Arc::default(),
            connections: DashMap::default(),
            last_call: watch::Sender::new(false),
        }))
    }

    /// Declares the metrics of the hub and its parts.
    pub fn observe(self: &Arc<Self>) {
        Metric::new("queued_bytes", "Bytes that wait to be sent to connections.")
            .read(self, |it| {
                it.connections.iter().map(|outbox| outbox.waiting_bytes()).sum::<usize>()
            });
        self.metrics.observe();
        self.broker.observe();
        self.breakers.observe();
        self.cluster.iter().for_each(Cluster::observe);
    }

    /// The limits in force, for a short look.
    pub fn limits(&self) -> Guard<Arc<Limits>> {
        self.limits.load()
    }

    pub fn set_limits(&self, limits: Limits) {
        self.admission.set_limits(&limits);
        self.limits.store(Arc::new(limits));
    }

    /// The spelling under which `spelled` is published, if `who` may hear it.
    pub fn hearable(
        &self,
        who: &Identity,
        authority: Authority,
        spelled: &Channel,
    ) -> Result<Channel, Refusal> {
        // A grant may use either spelling. Its refusal comes first, so as to tell nothing of a feed.
        let (access, resolved) = (&self.access, self.broker.resolve(spelled));
        access.check_subscribe(who, authority, spelled).or_else(|refusal| match &resolved {
            Ok(channel) if access.check_subscribe(who, authority, channel).is_ok() => Ok(()),
            _ => Err(refusal),
        })?;
        resolved
    }

    /// [`Self::hearable`] with the application's consent, for one request to read a channel.
    pub async fn readable(
        &self,
        who: &Identity,
        caller: &Caller,
        spelled: &Channel,
    ) -> Result<Channel, Refusal> {
        let channel = self.hearable(who, Authority::Grant, spelled)?;
        self.access.consent(who, &Pattern::Exact(channel.clone()), caller, Instant::now()).await?;
        Ok(channel)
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
            .and_then(|()| self.bridges.admit(message))
            .inspect_err(|refusal| self.metrics.note_refusal(who, refusal))
    }
}
