//! Changes to listings. Each is stored only if the listing is still what it was made from.

use std::{sync::Arc, time::Instant};

use wirehub_protocols::Refusal;

use super::{
    Queue, Queues,
    listing::{Draft, Listing},
    queue::{News, View},
};
use crate::{
    broker::{
        Receipt,
        queues::{Binding, Loss, Name, ONLY},
    },
    clock,
    cluster::{log::WRITE_PATIENCE, unavailable},
};

impl Queues {
    /// The queue of that name, whether or not it exists yet.
    pub fn queue(&self, name: &Name) -> Arc<Queue> {
        self.catalog.queue(name)
    }

    /// Makes sure of a work queue that a sender has named. `binding` is asked only if that takes
    /// a change.
    pub fn declare(
        self: &Arc<Self>,
        queue: &Arc<Queue>,
        binding: impl FnOnce() -> Result<Binding, Refusal>,
    ) -> Result<Option<Receipt>, Refusal> {
        self.check()?;
        queue.gauge.lock().doubt();
        // Its use is noted a little ahead, so that few SENDs have to change the listing.
        let lead = 1000 * u64::from(self.limits.unused_seconds.get()) / 16;
        let is_fresh = |listing: &Listing, now| {
            listing.has_sender && listing.life.left_at.is_none_or(|left_at| left_at >= now)
        };
        if queue.listing().is_some_and(|listing| is_fresh(&listing, clock::unix_millis())) {
            return Ok(None);
        }
        let (binding, preview) = (Arc::new(binding()?), self.catalog.preview(&queue.name)?);
        preview.bind(ONLY, Some(binding.clone()));
        let queues = self.clone();
        Ok(Some(self.in_turn(queue, async move {
            let declare = |draft: &mut Draft| {
                let now = draft.now;
                let listing = queues.bound(draft, &binding);
                if !is_fresh(listing, now) {
                    listing.has_sender = true;
                    listing.life.left_at = listing.life.left_at.map(|_| now + lead);
                }
                Ok(())
            };
            queues.change(&preview.queue, declare).await
        })))
    }

    /// Deleting one that is not there is no error.
    pub fn delete(self: &Arc<Self>, name: &Name) -> Result<Receipt, Refusal> {
        self.check()?;
        let name = name.clone();
        Ok(self.change_in_turn(&self.queue(&name), move |draft| {
            if draft.listing.as_ref().is_some_and(|listing| !listing.nodes.is_empty()) {
                return Err(Refusal::Invalid(format!("{name} is in use")));
            }
            draft.end();
            Ok(())
        }))
    }

    /// The draft's listing, made if need be, with `binding` as its only one.
    pub(super) fn bound<'a>(
        &self,
        draft: &'a mut Draft,
        binding: &Arc<Binding>,
    ) -> &'a mut Listing {
        let new = || Listing::new(self.limits.unused_seconds.get(), draft.now);
        let listing = draft.listing.get_or_insert_with(new);
        listing.bindings.insert(ONLY.into(), binding.clone());
        listing
    }

    /// One of this node's consumers has left.
    pub(super) fn leave(self: &Arc<Self>, queue: &Arc<Queue>) -> Receipt {
        let (queues, left) = (self.clone(), queue.clone());
        self.in_turn(queue, async move {
            left.own.lock().consumers -= 1;
            queues.change(&left, |_| Ok(())).await
        })
    }

    pub(super) fn change_in_turn(
        self: &Arc<Self>,
        queue: &Arc<Queue>,
        edit: impl FnMut(&mut Draft) -> Result<(), Refusal> + Send + 'static,
    ) -> Receipt {
        let (queues, changed) = (self.clone(), queue.clone());
        self.in_turn(queue, async move { queues.change(&changed, edit).await })
    }

    /// Stores `edit`'s change, with this node's news and whatever has fallen due, and waits until
    /// every node routes by it. The caller has the queue's turn.
    pub(super) async fn change<T>(
        &self,
        queue: &Queue,
        mut edit: impl FnMut(&mut Draft) -> Result<T, Refusal>,
    ) -> Result<T, Refusal> {
        let (key, started) = (Listing::key(&queue.name), Instant::now());
        let mut last_change = 0;
        while started.elapsed() < WRITE_PATIENCE {
            let view = queue.view.borrow().clone();
            let (mut draft, news) = self.draft(queue, &view);
            let outcome = edit(&mut draft)?;
            draft.catch_up(queue.name.kind, view.keepers);
            let mut stored = None;
            if draft.listing.as_ref() != view.listing.as_deref() {
                let after = if view.listing.is_some() { view.sequence } else { last_change };
                let value = draft.listing.as_ref().map(Listing::encode);
                stored = self.mirror.put_if(&key, value.as_deref(), after).await?;
                if stored.is_none() {
                    last_change = self.persist(|| self.mirror.last_change(&key)).await?;
                    self.mirror.applied(last_change).await?;
                    continue;
                }
            }
            queue.own.lock().news.forget(&news);
            self.broker.publish_wills(draft.wills, self.broker.store.writes());
            if let Some(sequence) = stored {
                self.mirror.everywhere(sequence).await?;
            }
            return Ok(outcome);
        }
        Err(unavailable(format_args!("other nodes keep changing {}", queue.name)))
    }

    fn draft(&self, queue: &Queue, view: &View) -> (Draft, News) {
        let (consumers, mut news) = {
            let own = queue.own.lock();
            (own.consumers, own.news.clone())
        };
        // It counts only once the connection has wound up.
        news.farewell.take_if(|_| consumers > 0);
        let now = clock::unix_millis();
        let mut draft = Draft { listing: view.listing.as_deref().cloned(), wills: Vec::new(), now };
        if let Some(listing) = &mut draft.listing {
            let kept = if news.is_loss_told { Loss::None } else { listing.loss };
            listing.loss = kept.max(news.loss);
            if consumers == 0 && listing.nodes.contains(&self.id) {
                listing.remove_node(self.id, now);
                if let Some(life) = &news.farewell {
                    listing.life = life.clone();
                }
            }
        }
        if news.discarded == Some(view.sequence) {
            draft.end();
        }
        draft.catch_up(queue.name.kind, view.keepers);
        (draft, news)
    }
}

impl News {
    /// Leaves only what has come up since `told`.
    fn forget(&mut self, told: &Self) {
        if self.loss == told.loss {
            self.loss = Loss::None;
        }
        self.is_loss_told &= !told.is_loss_told;
        self.farewell.take_if(|life| Some(&*life) == told.farewell.as_ref());
        self.discarded.take_if(|sequence| Some(*sequence) == told.discarded);
    }
}
