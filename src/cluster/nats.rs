//! The connection to NATS, and the thread that serves it.

use std::{sync::Arc, time::Duration};

use anyhow::{Context, anyhow};
use async_nats::{Client, ConnectOptions, Event, ServerAddr, connection::State, jetstream};
use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::{
    runtime::Handle,
    sync::{Notify, watch},
};
use wirehub_protocols::Refusal;

use super::{NodeId, unavailable};
use crate::config::cluster::ClusterConfig;

/// A link that answers none of three pings is given up.
const PING_EVERY: Duration = Duration::from_secs(2);
const DIAGNOSE_EVERY: Duration = Duration::from_secs(5);
/// How long one request waits for JetStream, before it is tried again or fails.
pub const REQUEST_PATIENCE: Duration = Duration::from_secs(2);
/// Readers run on the connection's own thread, so only one turn's input ever waits for them.
const SUBSCRIPTION_CAPACITY: usize = 1 << 20;
/// Room in a NATS message for its headers and our own.
const ENVELOPE_BYTES: usize = 4096;

pub struct Nats {
    pub client: Client,
    pub jetstream: jetstream::Context,
    name: String,
    replicas: Option<usize>,
    thread: Handle,
    /// For a look at a server that this node is not connected to.
    probe: (ConnectOptions, Vec<ServerAddr>),
    link: Arc<Link>,
}

#[derive(Default)]
struct Link {
    /// How many times NATS may have dropped something. It also signals each reconnection.
    losses: watch::Sender<u64>,
    last_error: Mutex<Option<String>>,
    has_failed_to_connect: Notify,
}

impl Nats {
    /// `None` if no server is configured. The connection is made, and made again, in the background.
    pub(super) fn connect(config: &ClusterConfig, id: NodeId) -> anyhow::Result<Option<Arc<Self>>> {
        let Some(servers) = config.nats_url.as_ref().map(|servers| servers.0.clone()) else {
            return Ok(None);
        };
        let link = Arc::new(Link::default());
        let listener = link.clone();
        let login = config.nats_options().map_err(|problem| anyhow!(problem.cause))?;
        let probe = (login.clone().connection_timeout(REQUEST_PATIENCE), servers.clone());
        let diagnosis = link.clone().diagnose(probe.0.clone(), servers.clone());
        let options = login
            .name(format!("{} {id}", config.name))
            .no_echo()
            .retry_on_initial_connect()
            .connection_timeout(REQUEST_PATIENCE)
            .reconnect_delay_callback(|attempts| {
                Duration::from_millis(50 * attempts.saturating_sub(1).min(10) as u64)
            })
            .ping_interval(PING_EVERY)
            .request_timeout(Some(REQUEST_PATIENCE))
            .subscription_capacity(SUBSCRIPTION_CAPACITY)
            .event_callback(move |event| {
                listener.hear(event);
                std::future::ready(())
            });

        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let (thread, (sender, made)) = (runtime.handle().clone(), std::sync::mpsc::channel());
        std::thread::Builder::new().name("cluster".into()).spawn(move || {
            runtime.block_on(async {
                let with_jetstream = |client: Client| {
                    let mut jetstream = jetstream::new(client.clone());
                    jetstream.set_timeout(REQUEST_PATIENCE);
                    (client, jetstream)
                };
                _ = sender.send(options.connect(servers).await.map(with_jetstream));
                diagnosis.await
            })
        })?;
        let (client, jetstream) = made.recv()?.context("cannot use cluster.nats_url")?;
        let (name, replicas) = (config.name.clone(), config.replicas.map(|it| it.get().into()));
        Ok(Some(Arc::new(Self { client, jetstream, name, replicas, thread, probe, link })))
    }

    /// Runs `task` on the connection's thread. It then never runs while input is being read, and
    /// falling behind slows that reading instead of filling a buffer. It must not block.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.thread.spawn(task);
    }

    pub fn is_connected(&self) -> bool {
        self.client.connection_state() == State::Connected
    }

    pub fn check(&self) -> Result<(), Refusal> {
        if self.is_connected() {
            return Ok(());
        }
        Err(match &*self.link.last_error.lock() {
            Some(error) => unavailable(format_args!("not connected to NATS ({error})")),
            None => unavailable("not connected to NATS"),
        })
    }

    /// For a node that JetStream does not answer: its server may be cut off from the majority. If
    /// another has a JetStream leader, this reconnects, to a server that the library picks at random.
    pub async fn seek_majority(&self) {
        let (login, servers) = &self.probe;
        let has_leader = async |server: &ServerAddr| {
            let client = login.clone().connect(server).await.ok()?;
            jetstream::new(client).query_account().await.ok()
        };
        let probes =
            servers.iter().map(|it| tokio::time::timeout(REQUEST_PATIENCE, has_leader(it)));
        if servers.len() > 1
            && self.is_connected()
            && join_all(probes).await.iter().any(|probe| matches!(probe, Ok(Some(_))))
        {
            tracing::warn!("JetStream does not answer through this NATS server: trying another");
            _ = self.client.force_reconnect().await;
        }
    }

    /// Rises whenever NATS may have dropped something on its way to or from this node.
    pub fn losses(&self) -> u64 {
        *self.link.losses.borrow()
    }

    /// Changes with [`Self::losses`], and on each reconnection.
    pub fn watch(&self) -> watch::Receiver<u64> {
        self.link.losses.subscribe()
    }

    /// `rest` under this cluster's own prefix.
    pub fn subject(&self, rest: impl std::fmt::Display) -> String {
        format!("{}.{rest}", self.name)
    }

    pub fn stream_name(&self, kind: &str) -> String {
        format!("{}_{kind}", self.name)
    }

    /// The most bytes of ours that one NATS message takes.
    pub fn max_payload(&self) -> usize {
        let limit = self.client.max_payload();
        limit - ENVELOPE_BYTES.min(limit / 2)
    }

    pub fn check_size(&self, bytes: usize) -> Result<(), Refusal> {
        let limit = self.max_payload();
        if bytes <= limit {
            return Ok(());
        }
        Err(Refusal::OverLimit(format!(
            "the cluster takes at most {limit} bytes of this at once: raise NATS's max_payload"
        )))
    }

    /// How many copies a new stream has.
    pub fn replicas(&self) -> usize {
        let is_clustered = self.client.try_server_info().is_some_and(|it| it.cluster.is_some());
        self.replicas.unwrap_or(if is_clustered { 3 } else { 1 })
    }
}

impl Link {
    fn hear(&self, event: Event) {
        match event {
            Event::Connected => {
                tracing::info!("connected to NATS");
                *self.last_error.lock() = None;
                return self.losses.send_modify(|_| {});
            }
            Event::LameDuckMode | Event::Draining | Event::Closed => return,
            Event::Disconnected => self.note("the connection broke".into()),
            Event::SlowConsumer(_) => self.note("this node fell behind".into()),
            Event::ServerError(error) => self.note(error.to_string()),
            Event::ClientError(_) => self.has_failed_to_connect.notify_one(),
        }
        self.losses.send_modify(|count| *count += 1);
    }

    /// When it reconnects, the library tells only the kind of a failure. A first attempt tells why.
    async fn diagnose(self: Arc<Self>, login: ConnectOptions, servers: Vec<ServerAddr>) {
        loop {
            self.has_failed_to_connect.notified().await;
            if let Err(error) = login.clone().connect(&servers).await {
                self.note(error.to_string());
            }
            tokio::time::sleep(DIAGNOSE_EVERY).await;
        }
    }

    fn note(&self, error: String) {
        if self.last_error.lock().replace(error.clone()).as_ref() != Some(&error) {
            tracing::warn!(?error, "trouble with NATS");
        }
    }
}
