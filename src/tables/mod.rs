//! Tables: channels whose state is rows. Those in the configuration are stored, and clients write
//! to them. Other modules may offer tables of their own through a [`Catalog`].

mod edit;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod live;
mod shared;
mod storage;
#[cfg(test)]
mod tests;
mod version;

use std::sync::Arc;

use anyhow::{Context, anyhow, ensure};
use foldhash::fast::RandomState;
use indexmap::IndexMap;
use live::Home;
pub use live::LiveTable;
use parking_lot::RwLock;
use serde_json::{Value, json};
use storage::Storage;
pub use version::Version;
use wirehub_protocols::{Message, Refusal, tables::Table};

use crate::{
    broker::Broker,
    cluster::Cluster,
    config::{Config, datasets::CHANNEL_PREFIX},
    store::Store,
};

pub struct Tables {
    /// By name, in the configuration's order.
    stored: IndexMap<Box<str>, Stored, RandomState>,
    catalogs: RwLock<Vec<Catalog>>,
}

pub struct Stored {
    pub rows: LiveTable,
    pub read_only: bool,
}

/// Describes the table that a Dataset client asks for by name, if there is one. It must not block.
///
/// The client then subscribes to the table's channel, so a [`crate::broker::Source`] for that
/// channel learns when to keep a [`LiveTable`] there. Clients can write only to stored tables.
pub type Catalog = Box<dyn Fn(&str) -> Option<Arc<Table>> + Send + Sync>;

impl Tables {
    /// Loads what the store holds, or starts reading what the cluster does.
    pub fn open(
        config: &Config,
        broker: &Arc<Broker>,
        cluster: Option<&Arc<Cluster>>,
    ) -> anyhow::Result<Self> {
        let is_in_the_way = |name: String| CHANNEL_PREFIX.strip_suffix('.') == Some(&name);
        ensure!(
            config.datasets.is_empty()
                || !config.feeds.iter().any(|feed| is_in_the_way(feed.name.to_string())),
            "no feed may be named \"dataset\": tables have their channels there"
        );

        let mut tables = Self { stored: IndexMap::default(), catalogs: RwLock::default() };
        let shelf = cluster.map(shared::Shelf::new);
        for dataset in &config.datasets {
            let table = Arc::new(dataset.table().map_err(|problem| anyhow!(problem.cause))?);
            let storage = Storage::new(&table, dataset, &config.limits);
            let rows = match &shelf {
                Some(shelf) => LiveTable::shared(shelf.open(table.clone(), storage, broker)),
                None => LiveTable::open(table.clone(), broker.clone(), Some(storage))
                    .with_context(|| format!("cannot load the table {:?}", table.name))?,
            };
            tables.stored.insert(table.name.clone(), Stored { rows, read_only: dataset.read_only });
            tables.add_catalog(Box::new(move |name| (*table.name == *name).then(|| table.clone())));
        }
        Ok(tables)
    }

    /// Copies the rows in a single node's `store` into the cluster, and returns their number.
    pub async fn import(&self, store: &Store) -> anyhow::Result<usize> {
        let mut count = 0;
        for (name, stored) in &self.stored {
            if let Home::Cluster(shared) = &stored.rows.home {
                count += shared
                    .import(store)
                    .await
                    .with_context(|| format!("cannot import the table {name:?}"))?;
            }
        }
        Ok(count)
    }

    pub fn add_catalog(&self, catalog: Catalog) {
        self.catalogs.write().push(catalog);
    }

    /// The table of that name or, without one, the first in the configuration.
    pub fn find(&self, name: Option<&str>) -> Result<Arc<Table>, Refusal> {
        let name = name.or_else(|| Some(self.stored.first()?.0));
        let name = name.ok_or_else(|| Refusal::Invalid("this hub has no tables".into()))?;
        let found = self.catalogs.read().iter().find_map(|catalog| catalog(name));
        found.ok_or_else(|| Refusal::Invalid(format!("there is no table {name:?}")))
    }

    pub fn stored(&self, name: &str) -> Option<&Stored> {
        self.stored.get(name)
    }

    pub fn all_stored(&self) -> impl Iterator<Item = &Stored> {
        self.stored.values()
    }

    /// Refuses a plain publication on a table's channel. On the path of every publication.
    pub fn admit(&self, message: &Message) -> Result<(), Refusal> {
        match message.channel.as_str().strip_prefix(CHANNEL_PREFIX) {
            Some(name) if self.stored.contains_key(name) => Err(Refusal::Forbidden(format!(
                "publish to {:?}: it carries a table, so write rows",
                message.channel
            ))),
            _ => Ok(()),
        }
    }
}

impl Stored {
    pub fn describe(&self) -> Value {
        let Self { rows, read_only } = self;
        let mut description = rows.table.schema.describe();
        description["name"] = json!(rows.table.name);
        description["channel"] = json!(rows.table.channel);
        description["readOnly"] = json!(read_only);
        description["count"] = json!(rows.current().count());
        description
    }
}
