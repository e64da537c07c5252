//! `wirehub cluster import`: moves a single node's stored data into a cluster.

use std::path::PathBuf;

use anyhow::{Context, ensure};

use crate::{bridges, config::Config, core::Core, store::Store};

#[derive(clap::Subcommand)]
pub enum ClusterCommand {
    /// Copy a stopped hub's stored data into the cluster. The folder is kept
    Import(Import),
}

#[derive(clap::Args)]
pub struct Import {
    /// The cluster's configuration file
    #[arg(short, long, value_name = "FILE", env = "WIREHUB_CONFIG")]
    config: PathBuf,
    /// The stopped hub's folder [default: the configuration's server.data_dir]
    #[arg(long, value_name = "FOLDER")]
    data_dir: Option<PathBuf>,
}

impl ClusterCommand {
    #[tokio::main]
    pub async fn run(self) -> anyhow::Result<()> {
        let Self::Import(Import { config, data_dir }) = self;
        let config = Config::load(Some(&config), Vec::new())?;
        let folder = data_dir.or(config.server.data_dir.as_deref().map(PathBuf::from));
        let folder = folder.context("name the hub's folder, with --data-dir")?;
        ensure!(config.cluster.nats_url.is_some(), "the configuration has no cluster.nats_url");
        ensure!(Store::exists(&folder), "there is no store in {}", folder.display());
        let store = std::sync::Arc::new(Store::open(Some(&folder))?);

        // A node like any other, but one that takes no client and runs no feed.
        let core = Core::new(config)?;
        let cluster = core.cluster.as_ref().context("the cluster did not start")?;
        cluster.settle_in().await?;
        cluster.check()?;
        let imported = import(&store, &core).await;
        cluster.leave().await;
        for (count, what) in
            imported.context("the import is incomplete; it is safe to run again")?
        {
            println!("imported {count} {what}");
        }
        Ok(())
    }
}

/// Returns how many there were of each kind.
async fn import(
    store: &std::sync::Arc<Store>,
    core: &std::sync::Arc<Core>,
) -> anyhow::Result<Vec<(usize, &'static str)>> {
    let cluster = core.cluster.as_ref().context("the cluster did not start")?;
    Ok(vec![
        (cluster.history.import(store).await?, "durable messages"),
        (cluster.retained.import(store).await?, "retained values"),
        (core.tables.import(store).await?, "rows"),
        (cluster.queues.import(store).await?, "queues and sessions"),
        (bridges::import(store, cluster).await?, "cursors of bridges"),
    ])
}
