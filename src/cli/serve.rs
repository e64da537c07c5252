//! `wirehub serve`.

use std::{io::Write, num::NonZeroU16, path::PathBuf, sync::Arc};

use super::{
    banner,
    signals::{Order, Signals},
};
use crate::{
    config::{Config, Override, telemetry::LogFormat},
    core::Core,
    reload::Reloader,
    roster::{self, Upstreams},
    server::Server,
    store::Store,
    telemetry,
};

#[derive(clap::Args)]
pub struct Serve {
    /// The configuration file. Without one, the hub is open to this machine alone
    #[arg(short, long, value_name = "FILE", env = "WIREHUB_CONFIG")]
    config: Option<PathBuf>,
    /// The address to listen on [default: 127.0.0.1:8080]
    #[arg(long, value_name = "ADDRESS")]
    listen: Option<String>,
    /// The folder for stored data
    #[arg(long, value_name = "FOLDER")]
    data_dir: Option<PathBuf>,
    /// Worker threads [default: the number of cores]
    #[arg(long, value_name = "COUNT")]
    threads: Option<NonZeroU16>,
    /// A log level, or a list such as warn,wirehub::feeds=debug
    #[arg(long, value_name = "FILTER", env = "WIREHUB_LOG", default_value = "info")]
    log: String,
    /// The form of log lines [default: text]
    #[arg(long, value_name = "FORMAT", env = "WIREHUB_LOG_FORMAT")]
    log_format: Option<LogFormat>,
}

impl Serve {
    pub fn run(self) -> anyhow::Result<()> {
        let config = self.load()?;
        telemetry::start_logs(&self.log, self.log_format.unwrap_or(config.telemetry.log_format))?;
        let _exporters = telemetry::Exporters::start(&config.telemetry)?;
        match rlimit::increase_nofile_limit(u64::MAX) {
            Ok(limit) => tracing::debug!(limit, "raised the open-file limit"),
            Err(error) => tracing::warn!(%error, "cannot raise the open-file limit"),
        }
        let folder = config.server.data_dir.as_deref().filter(|folder| Store::exists(folder));
        if let Some(folder) = folder.filter(|_| config.cluster.nats_url.is_some()) {
            tracing::warn!(
                ?folder,
                "a cluster does not use this store: `wirehub cluster import` copies it in"
            );
        }
        if !config.has_access_settings() {
            tracing::warn!(
                "no client can connect: the configuration has no [auth] and no Pusher app"
            );
        }

        let mut runtime = tokio::runtime::Builder::new_multi_thread();
        if let Some(threads) = config.server.threads {
            runtime.worker_threads(threads.get().into());
        }
        runtime.enable_all().build()?.block_on(serve(self, config))
    }

    fn load(&self) -> anyhow::Result<Config> {
        Ok(roster::load_config(self.config.as_deref(), self.overrides()?)?)
    }

    fn overrides(&self) -> anyhow::Result<Vec<Override>> {
        // A path on the command line is relative to the working folder, not to the file.
        let data_dir = self.data_dir.as_ref().map(std::path::absolute).transpose()?;
        let flags = [
            ("--listen", "server.listen", self.listen.clone()),
            ("--data-dir", "server.data_dir", data_dir.map(|path| path.display().to_string())),
            ("--threads", "server.threads", self.threads.map(|threads| threads.to_string())),
        ];
        let given = flags.into_iter().filter_map(|(flag, key, value)| Some((flag, key, value?)));
        Ok(given
            .map(|(flag, key, value)| Override { source: flag.into(), key: key.into(), value })
            .collect())
    }
}

async fn serve(command: Serve, config: Config) -> anyhow::Result<()> {
    let mut signals = Signals::catch()?;
    let core = Core::new(config)?;
    core.observe();
    if let Some(cluster) = &core.cluster {
        cluster.settle_in().await?;
    }
    Upstreams::start(&core).await?;
    let server = Server::start(&core)?;
    // A closed standard output is no reason not to serve.
    _ = std::io::stdout().write_all(banner::text(&core.config, &server).as_bytes());
    let mut reloader = Reloader::new(&server.entrance, Arc::new(move || command.load()));
    while let Order::Reload = signals.next().await {
        reloader.reload().await;
    }
    tracing::info!("shutting down");
    let hurry = async { while let Order::Reload = signals.next().await {} };
    tokio::join!(core.upstreams.hand_over(), server.shut_down(hurry));
    if let Some(cluster) = &core.cluster {
        cluster.leave().await;
    }
    Ok(())
}
