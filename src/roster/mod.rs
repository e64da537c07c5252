//! The hub's feeds and bridges, which a reload can add, replace and remove.

mod changes;
mod checks;
mod post;
mod spec;

use std::sync::Arc;

use futures_util::future::join_all;
use parking_lot::Mutex;
use serde::Serialize;

pub use self::{changes::Changes, checks::load_config, post::Post};
use crate::{
    cluster::upstreams::Deputies, core::Core, telemetry::Metric, upstream::status::Summary,
};

#[derive(Default)]
pub struct Upstreams {
    /// In the configuration's order, feeds first.
    posts: Mutex<Vec<Arc<Post>>>,
}

#[derive(Serialize)]
pub struct Report {
    name: String,
    /// `feed` or `bridge`.
    role: &'static str,
    kind: String,
    #[serde(flatten)]
    summary: Summary,
    /// In a cluster, where it runs.
    node: Option<String>,
}

impl Upstreams {
    /// Starts those of the hub's first configuration.
    pub async fn start(core: &Arc<Core>) -> anyhow::Result<()> {
        let broker = core.broker.clone();
        core.tables.add_catalog(Box::new(move |name| broker.source_table(name)));
        let help = "A feed or a bridge: 0 idle, 1 live, 2 connecting, 3 stale, 4 down.";
        Metric::new("upstream_state", help).read_each(core, "name", |core| core.upstreams.states());
        core.cluster.iter().for_each(|cluster| Deputies::start(cluster, &core.broker));
        Changes::prepare(core, &core.config)?.apply().await;
        Ok(())
    }

    /// In a cluster, lets other nodes run what this one does.
    pub async fn hand_over(&self) {
        join_all(self.posts().iter().map(|post| post.hand_over())).await;
    }

    pub fn reports(&self) -> Vec<Report> {
        self.posts().iter().map(|post| post.report()).collect()
    }

    fn states(&self) -> Vec<(String, u64)> {
        let plans: Vec<_> =
            self.posts().iter().filter(|post| post.runs_here()).map(|post| post.plan()).collect();
        let statuses = plans.iter().flat_map(|plan| plan.statuses());
        statuses.map(|it| (it.name(), it.state().map_or(0, |state| state as u64 + 1))).collect()
    }

    fn posts(&self) -> Vec<Arc<Post>> {
        self.posts.lock().clone()
    }
}
