//! The whole table, stored from time to time so that the changes before it can go.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use wirehub_protocols::Refusal;

use super::{
    SharedTable,
    record::{self, Head},
};
use crate::{
    cluster::{chain::Link, unavailable},
    tables::version::Version,
};

/// A node that is less than this behind is spared reading the whole table.
const LINGER: Duration = Duration::from_secs(2);

impl SharedTable {
    /// Reads the last checkpoint and the changes since. Also returns the last link's sequence and head.
    pub(super) async fn read_whole(&self) -> Result<(Version, (u64, Head)), Refusal> {
        let Self { chain, table, key, .. } = self;
        let moved_on = || unavailable("a table was checkpointed while it was read");
        let (mut version, mut place) = (Version::empty(table.clone()), (0, Head::default()));
        if let Some(link) = chain.last(&self.checkpoints()).await? {
            let head = Head::read(&link.head, table)?;
            let body = chain.body(&self.checkpoints(), &link).await?.ok_or_else(moved_on)?;
            version = load(body, version).await?;
            (version.seq, place) = (head.seq, (head.sequence, head));
        }
        loop {
            let links = chain.read(key, place.0 + 1).await?;
            if links.is_empty() {
                return Ok((version, place));
            }
            for link in &links {
                let body = chain.body(key, link).await?.filter(|_| link.previous == place.0);
                place = (link.sequence, Head::read(&link.head, table)?);
                version = load(body.ok_or_else(moved_on)?, version).await?;
            }
        }
    }

    /// Stores `version`, which is the table at `link`. The next that is due makes up for a failure.
    pub(super) async fn checkpoint(self: Arc<Self>, version: Arc<Version>, link: Link) {
        let (Self { chain, table, .. }, key) = (&*self, self.checkpoints());
        let head = Head { logged: 0, sequence: link.sequence, seq: version.seq };
        let storing = async {
            let body = tokio::task::spawn_blocking(|| record::write_rows(version));
            let (body, last) = (body.await.map_err(unavailable)?, chain.last(&key).await?);
            let last_head = last.as_ref().map(|last| Head::read(&last.head, table)).transpose()?;
            let previous = last.map_or(0, |last| last.sequence);
            if last_head.is_none_or(|last| last.sequence < head.sequence)
                && let Some(stored) = chain.append(&key, previous, head.write(table), &body).await?
            {
                chain.drop_before(&key, &stored).await?;
                tokio::time::sleep(LINGER).await;
                chain.drop_before(&self.key, &link).await?;
            }
            Ok::<_, Refusal>(())
        };
        if let Err(cause) = storing.await {
            tracing::warn!(%cause, table = ?table.name, "cannot store a table's checkpoint");
        }
    }

    fn checkpoints(&self) -> String {
        format!("{}.whole", self.key)
    }
}

async fn load(body: Bytes, mut version: Version) -> Result<Version, Refusal> {
    let load = move || record::apply(&body, &mut version, None).map(|()| version);
    tokio::task::spawn_blocking(load).await.map_err(unavailable)?
}
