//! Copies a single node's queues and sessions into the cluster.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};

use super::{
    Queues,
    collecting::Parcel,
    journal::Journal,
    listing::Listing,
    shelf::{Shelf, digest_of},
};
use crate::{
    broker::queues::{
        Entry, Kind, Life, Name,
        records::{self, StoredQueue},
    },
    clock,
    cluster::log::Terms,
    store::{Store, record::Fields},
};

const QUEUES_AT_ONCE: usize = 32;
const MESSAGES_AT_ONCE: usize = 256;

/// A queue on the disk, under its `number` there.
struct Source<'a> {
    store: &'a Store,
    number: u64,
    name: Name,
    life: Life,
    stored: StoredQueue,
}

impl Queues {
    /// Returns how many it has copied. One that an earlier run has copied is left alone.
    pub async fn import(self: &Arc<Self>, store: &Store) -> anyhow::Result<usize> {
        let sources = records::load(store)?.into_iter().filter_map(|(number, mut stored)| {
            let (name, life) = stored.listing.take()?;
            Some(Source { store, number, name, life, stored })
        });
        // A group would end at once without the sessions that keep it.
        let (groups, others): (Vec<_>, _) = sources.partition(|it| it.name.kind == Kind::Group);
        let mut count = 0;
        for sources in [others, groups] {
            let copies = stream::iter(sources).map(|source| self.import_one(source));
            let copied: Vec<_> = copies.buffer_unordered(QUEUES_AT_ONCE).try_collect().await?;
            count += copied.into_iter().filter(|is_copied| *is_copied).count();
        }
        Ok(count)
    }

    async fn import_one(self: &Arc<Self>, source: Source<'_>) -> anyhow::Result<bool> {
        let (name, queue) = (&source.name, self.queue(&source.name));
        let identity = records::add_name(Fields::value(), name).number(source.number);
        let identity = digest_of(identity.number(source.stored.last_queued_at));
        let (id, mark) = ((identity as u64 >> 1).max(1), format!("imported.{identity:x}"));
        if self.persist(|| self.sessions.last(&mark)).await?.is_some() {
            return Ok(false);
        }
        match queue.listing().map(|listing| listing.id) {
            Some(listed) if listed == id => {}
            Some(_) if name.kind == Kind::Session => {
                let session = name.to_string();
                tracing::warn!(?session, "not imported: its client has a session in the cluster");
                return Ok(false);
            }
            Some(listed) => source.copy_messages(self.shelf(name.kind, listed), identity).await?,
            None => {
                // Filled before it is listed, so that nobody sees it half done.
                let shelf = self.shelf(name.kind, id);
                self.persist(|| shelf.clear()).await?;
                source.copy_messages(shelf, rand::random()).await?;
                source.copy_exchanges(shelf).await?;
                let listing = source.into_listing(id);
                let listed = self.change_in_turn(&queue, move |draft| {
                    draft.listing.get_or_insert_with(|| listing.clone());
                    Ok(())
                });
                listed.await?;
                match queue.listing() {
                    Some(listing) if listing.id == id => {}
                    Some(_) => anyhow::bail!("a client has just made {}", queue.name),
                    // It had expired.
                    None => self.persist(|| shelf.clear()).await?,
                }
            }
        }
        self.sessions.append(&mark, Bytes::new(), Terms::default()).await?;
        Ok(true)
    }
}

impl Source<'_> {
    async fn copy_messages(&self, shelf: Shelf<'_>, first_id: u128) -> anyhow::Result<()> {
        let mut entries = records::entries(self.store, self.number, 0)?;
        loop {
            let parcel =
                |entry: Entry| Parcel { id: first_id.wrapping_add(entry.sequence.into()), entry };
            let some = entries.by_ref().take(MESSAGES_AT_ONCE).map(|entry| entry.map(parcel));
            let some = some.collect::<anyhow::Result<Vec<_>>>()?;
            if some.is_empty() {
                return Ok(());
            }
            shelf.append(&some.iter().collect::<Vec<_>>()).await?;
        }
    }

    async fn copy_exchanges(&self, shelf: Shelf<'_>) -> anyhow::Result<()> {
        let exchanges = records::exchanges(self.store, self.number)?;
        if !exchanges.is_empty() {
            let values =
                exchanges.iter().map(|(id, it)| (*id, Some(records::exchange_value(it).into())));
            let is_written = Journal::default().write(shelf, values.collect()).await?;
            anyhow::ensure!(is_written, "another import is copying {}", self.name);
        }
        Ok(())
    }

    fn into_listing(self, id: u64) -> Listing {
        let Self { mut life, stored, name, .. } = self;
        let left_at = life.left_at.get_or_insert_with(clock::unix_millis);
        if name.kind == Kind::Work {
            *left_at = stored.last_queued_at.max(*left_at);
        }
        let bindings = stored.bindings.into_iter().map(|(key, mut binding)| {
            // The cluster's history may number its messages otherwise.
            binding.first_offset = None;
            (key, Arc::new(binding))
        });
        let (loss, bindings) = (stored.contents.loss, bindings.collect());
        Listing { id, life, nodes: Vec::new(), loss, has_sender: false, bindings }
    }
}
