//! Takes up a changed configuration while the hub runs: all of it that can be, or none.

use std::sync::Arc;

use crate::{config::Config, core::Core, feeds, roster::Changes, server::Entrance};

/// The keys that a reload applies, with all that is under them. A list's items have no index here.
const LIVE_KEYS: &[&str] = &[
    "auth",
    "bridges",
    "feeds",
    "limits",
    "proxies",
    "pusher.apps.enabled",
    "pusher.apps.secret",
    "pusher.apps.subscribe",
    "server.allowed_origins",
    "tls.certificate",
    "tls.key",
];

type Load = Arc<dyn Fn() -> anyhow::Result<Config> + Send + Sync>;

pub struct Reloader {
    core: Arc<Core>,
    entrance: Arc<Entrance>,
    load: Load,
    /// The last that was applied. [`Core::config`] stays as it was at the start.
    applied: Arc<Config>,
}

impl Reloader {
    pub fn new(entrance: &Arc<Entrance>, load: Load) -> Self {
        let core = &entrance.core;
        Self { core: core.clone(), entrance: entrance.clone(), load, applied: core.config.clone() }
    }

    /// Reads the configuration again, and logs what came of it.
    pub async fn reload(&mut self) {
        match self.try_reload().await {
            Ok(new) => {
                // TLS cannot be turned on or off, only given another certificate.
                let keeps_tls = new.tls.is_some() == self.core.config.tls.is_some();
                let is_live = |key: &&str| is_live(key) && (keeps_tls || !key.starts_with("tls."));
                let changed = new.written.differences(&self.applied.written);
                let changed: Vec<_> = changed.filter(is_live).collect();
                // An app that is removed has stopped.
                let running =
                    self.core.config.written.without_removed(&new.written, "pusher.apps", "id");
                let waiting = new.written.differences(&running);
                let keys: Vec<_> = waiting.filter(|key| !is_live(key)).collect();
                if !keys.is_empty() {
                    tracing::warn!(?keys, "these keys have changed, but need a restart");
                }
                tracing::info!(?changed, "reloaded the configuration");
                self.applied = new;
            }
            Err(error) => {
                let cause = format!("{error:#}");
                tracing::error!(?cause, "cannot reload the configuration; the old settings stay");
            }
        }
    }

    async fn try_reload(&mut self) -> anyhow::Result<Arc<Config>> {
        let (core, load) = (&self.core, self.load.clone());
        let read = move || {
            let new = load()?;
            feeds::check(&new.feeds)?;
            anyhow::Ok(Arc::new(new))
        };
        // First all that can fail, which must change nothing.
        let new = tokio::task::spawn_blocking(read).await??;
        let (access, guards) = (new.access_settings()?, new.guards());
        let upstreams = Changes::prepare(core, &new)?;

        // Then the changes, none of which can fail.
        core.broker.set_limits(&new.limits);
        core.set_limits(new.limits.clone());
        self.entrance.reload(&new);
        // Guarded for as long as they run.
        core.reload_access(access, &guards).await;
        upstreams.apply().await;
        core.access.release_guards(&guards);
        Ok(new)
    }
}

fn is_live(key: &str) -> bool {
    let steps = || key.split(['.', '[']).filter(|step| !step.ends_with(']'));
    LIVE_KEYS.iter().any(|live| steps().take(live.split('.').count()).eq(live.split('.')))
}
