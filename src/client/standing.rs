//! Holds live connections to access as it changes: a fresh token, a revocation, a reload.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::future::OptionFuture;
use wirehub_protocols::{CloseReason, Flow, Refusal};

use super::Client;
use crate::{
    access::{Guards, Identity, Settings},
    broker::Outbox,
    clock,
    core::Core,
};

/// A connection that has not had a turn for this long is closed instead of checked.
const PATIENCE: Duration = Duration::from_secs(10);
const LOOK_EVERY: Duration = Duration::from_millis(2);

impl Core {
    /// Voids the tokens that `subject` has been issued so far, and closes its connections. Returns the
    /// Unix second from which its tokens are good again, once that has come: `iat` is no finer.
    pub async fn revoke(&self, subject: &str) -> Result<u64, Refusal> {
        let before = clock::unix_millis() / 1000 + 1;
        let store = &self.broker.store;
        let synced = store.synced(self.access.revocations.add(subject, before, store)?);
        let sharing = self.shared_revocations.as_ref().map(|shared| shared.share(subject, before));
        let (synced, shared, ()) =
            tokio::join!(synced, OptionFuture::from(sharing), self.check_connections());
        synced.and(shared.transpose())?;
        let wait = Duration::from_millis((before * 1000).saturating_sub(clock::unix_millis()));
        tokio::time::sleep(wait).await;
        Ok(before)
    }

    /// Returns once no connection holds anything that `settings` and `guards` refuse.
    pub async fn reload_access(&self, settings: Settings, guards: &Guards) {
        self.access.replace(settings, guards).await;
        self.check_connections().await;
    }

    /// Returns once the feeds that are new know of the subscriptions that were there before them.
    pub async fn review_connections(&self) {
        self.access.changes.announce();
        self.check_connections().await;
    }

    /// Gives a connection a fresh identity, and returns once it has that or has ended.
    pub async fn hand_over(&self, outbox: Arc<Outbox>, identity: Arc<Identity>) {
        outbox.standing.offer(identity);
        self.await_checks(vec![outbox]).await;
    }

    /// Wakes every connection after each change, for as long as the hub runs.
    pub async fn spread_changes(self: Arc<Self>) {
        loop {
            self.access.changes.next().await;
            self.check_connections().await;
        }
    }

    async fn check_connections(&self) {
        self.await_checks(self.connections.iter().map(|outbox| outbox.clone()).collect()).await;
    }

    async fn await_checks(&self, mut outboxes: Vec<Arc<Outbox>>) {
        let (edition, started) = (self.access.changes.edition(), Instant::now());
        let is_behind =
            |outbox: &Arc<Outbox>| outbox.standing.is_behind(edition) && !outbox.is_closed();
        outboxes.retain(is_behind);
        outboxes.iter().for_each(|outbox| outbox.stir());
        while !outboxes.is_empty() && started.elapsed() < PATIENCE {
            tokio::time::sleep(LOOK_EVERY).await;
            outboxes.retain(is_behind);
        }
        let cause = Refusal::Unavailable("the connection could not be checked in time".into());
        outboxes.iter().for_each(|outbox| outbox.close(CloseReason::AccessChanged(cause.clone())));
    }
}

impl Client {
    /// Checks the connection if access has changed since the last time.
    pub fn follow_access(&mut self) -> Flow {
        let edition = self.core.access.changes.edition();
        if !self.outbox.standing.is_behind(edition) {
            return Ok(());
        }
        self.flush_batch();
        let successor = self.outbox.standing.take_successor();
        if let Some(who) = successor.or_else(|| self.arrival.identity.clone()) {
            self.review(&who).map_err(CloseReason::AccessChanged)?;
        }
        self.outbox.standing.catch_up(edition);
        Ok(())
    }

    fn review(&mut self, who: &Identity) -> Result<(), Refusal> {
        let reviewed = self.core.access.review(who);
        let who = reviewed.inspect_err(|_| self.arrival.identity = Some(who.stripped()))?;
        if self.arrival.identity.as_ref() != Some(&who) {
            self.renew(who)?;
        }
        self.check_subscriptions()?;
        self.join_new_sources()?;
        self.check_consumers()?;
        self.check_served()
    }
}
