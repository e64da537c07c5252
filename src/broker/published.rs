//! What a publisher waits for after a batch.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use tokio::sync::oneshot;
use wirehub_protocols::Refusal;

use super::{Receipt, congestion::Congestion};
use crate::store::{Store, Ticket};

pub struct Published {
    congestion: Congestion,
    /// `None` for plain traffic, which never waits for the disk.
    stored: Option<(Arc<Store>, Ticket)>,
    /// Whom the batch's durable messages leave behind, when that is likely to be someone.
    release: Option<oneshot::Receiver<Congestion>>,
    /// What the rest of a cluster has yet to confirm.
    receipts: Vec<Receipt>,
    /// Back-pressure from its subscribers. Unlike a receipt, it holds up no writing.
    pace: Option<BoxFuture<'static, ()>>,
}

impl Published {
    pub(super) fn new(
        congestion: Congestion,
        store: &Arc<Store>,
        ticket: Ticket,
        release: Option<oneshot::Receiver<Congestion>>,
    ) -> Self {
        let stored = (ticket != Ticket::default()).then(|| (store.clone(), ticket));
        Self { congestion, stored, release, receipts: Vec::new(), pace: None }
    }

    /// Makes the acknowledgement wait for `receipts` too.
    pub fn after(mut self, receipts: Vec<Receipt>) -> Self {
        self.receipts.extend(receipts);
        self
    }

    pub(super) fn paced_by(self, pace: Option<BoxFuture<'static, ()>>) -> Self {
        Self { pace, ..self }
    }

    /// For a publisher that waits for them apart from its back-pressure.
    pub fn take_receipts(&mut self) -> Vec<Receipt> {
        std::mem::take(&mut self.receipts)
    }

    /// Covers whatever the batch has caused to be stored.
    pub fn ticket(&self) -> Ticket {
        self.stored.as_ref().map(|(_, ticket)| *ticket).unwrap_or_default()
    }

    /// Whether [`Self::eased`] has nothing to wait for.
    pub fn is_clear(&self) -> bool {
        self.congestion.is_clear()
            && self.release.is_none()
            && self.receipts.is_empty()
            && self.pace.is_none()
            && !self.stored.as_ref().is_some_and(|(store, _)| store.is_behind())
    }

    /// Back-pressure: returns when the publisher may go on.
    pub async fn eased(mut self) {
        if let Some(released) = self.wait_for_disk().await {
            released.eased().await;
        }
        self.congestion.eased().await;
    }

    /// For a publisher with no pace of its own, such as a replay: waits for every subscriber that reads.
    pub async fn cleared(mut self) {
        if let Some(released) = self.wait_for_disk().await {
            released.cleared().await;
        }
        self.congestion.cleared().await;
    }

    /// Like [`Self::eased`], but also waits until the batch may be acknowledged.
    pub async fn accepted(mut self) -> Result<(), Refusal> {
        for receipt in self.take_receipts() {
            receipt.await?;
        }
        if let Some((store, ticket)) = self.stored.take() {
            store.synced(ticket).await?;
        }
        self.eased().await;
        Ok(())
    }

    async fn wait_for_disk(&mut self) -> Option<Congestion> {
        for receipt in self.take_receipts() {
            // This publisher has nobody to tell, and the cluster logs its own failures.
            _ = receipt.await;
        }
        if let Some(pace) = self.pace.take() {
            pace.await;
        }
        if let Some((store, ticket)) = self.stored.take().filter(|(store, _)| store.is_behind()) {
            // A failure is told to whoever publishes next.
            _ = store.synced(ticket).await;
        }
        self.release.take()?.await.ok()
    }
}
