//! `wirehub serve`.

use std::{io::Write, num::NonZeroU16, path::PathBuf};

use super::banner;
use crate::{
    bridges,
    config::{Config, Override},
    core::Core,
    feeds,
    server::Server,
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
}

impl Serve {
    pub fn run(self) -> anyhow::Result<()> {
        let config = Config::load(self.config.as_deref(), self.overrides()?)?;
        telemetry::start_logs(&self.log)?;
        match rlimit::increase_nofile_limit(u64::MAX) {
            Ok(limit) => tracing::debug!(limit, "raised the open-file limit"),
            Err(error) => tracing::warn!(%error, "cannot raise the open-file limit"),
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
        runtime.enable_all().build()?.block_on(serve(config))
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

async fn serve(config: Config) -> anyhow::Result<()> {
    let stop = stop_signal()?;
    let core = Core::new(config)?;
    feeds::start(&core)?;
    bridges::start(&core)?;
    let server = Server::start(&core)?;
    // A closed standard output is no reason not to serve.
    _ = std::io::stdout().write_all(banner::text(&core.config, &server).as_bytes());
    stop.await;
    tracing::info!("shutting down");
    server.shut_down().await;
    Ok(())
}

#[cfg(unix)]
pub(super) fn stop_signal() -> std::io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};

    // Caught, so that a limit on file size fails a write instead of ending the process.
    const SIGXFSZ: i32 = 25;
    drop(signal(SignalKind::from_raw(SIGXFSZ))?);

    let (mut interrupt, mut terminate) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}

#[cfg(not(unix))]
pub(super) fn stop_signal() -> std::io::Result<impl Future<Output = ()>> {
    Ok(async { _ = tokio::signal::ctrl_c().await })
}
