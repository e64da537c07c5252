//! An issuer's published keys (JWKS, RFC 7517), cached and kept fresh.

use std::{
    sync::{Arc, Weak},
    time::Duration,
};

use anyhow::{Context, ensure};
use arc_swap::ArcSwap;
use serde::Deserialize;
use tokio::{
    sync::Mutex,
    time::{Instant, sleep},
};
use url::Url;
use wirehub_protocols::Refusal;

use super::{
    Changes, Key,
    remote::{self, Remote},
};

const MAX_BYTES: usize = 1024 * 1024;
/// A token without a `kid` is tried with each.
const MAX_KEYS: usize = 64;
const TIMEOUT: Duration = Duration::from_secs(5);
/// Anyone can make up a `kid`, so the fetches that tokens cause are rationed: a few at once, and
/// then one in each period.
const RATION_BURST: u32 = 3;
const RATION_PERIOD: Duration = Duration::from_secs(10);
const FIRST_RETRY: Duration = Duration::from_secs(1);
const LAST_RETRY: Duration = Duration::from_secs(30);

pub struct KeySet {
    issuer: Remote,
    refresh_every: Duration,
    /// Empty until a fetch has worked. One that fails leaves it as it is.
    keys: ArcSwap<Vec<Key>>,
    /// Held for the length of a fetch, which all who need one then share.
    fetching: Arc<Mutex<Fetches>>,
}

struct Fetches {
    /// Set once the set is in use.
    changes: Option<Arc<Changes>>,
    last_ended: Option<Instant>,
    is_failing: bool,
    ration_spent_until: Instant,
}

#[derive(Deserialize)]
struct Document {
    keys: Vec<serde_json::Value>,
}

impl KeySet {
    pub fn new(url: Url, refresh_every: Duration) -> anyhow::Result<Arc<Self>> {
        let fetches = Fetches {
            changes: None,
            last_ended: None,
            is_failing: false,
            ration_spent_until: Instant::now(),
        };
        Ok(Arc::new(Self {
            issuer: Remote::new(url)?,
            refresh_every,
            keys: ArcSwap::default(),
            fetching: Arc::new(Mutex::new(fetches)),
        }))
    }

    pub(super) fn keys(&self) -> Arc<Vec<Key>> {
        self.keys.load_full()
    }

    /// For a token that none of the `known` keys has signed: fetches again, if the ration allows.
    pub(super) async fn keys_after(
        self: &Arc<Self>,
        known: &Arc<Vec<Key>>,
    ) -> Result<Arc<Vec<Key>>, Refusal> {
        let asked_at = Instant::now();
        let mut fetches = self.fetching.clone().lock_owned().await;
        let is_answered = fetches.last_ended > Some(asked_at) || !Arc::ptr_eq(known, &self.keys());
        if !is_answered && fetches.take_ration() {
            // In a task, so that a client which hangs up does not waste what it took.
            let set = self.clone();
            _ = tokio::spawn(async move { set.fetch(&mut fetches).await }).await;
            fetches = self.fetching.clone().lock_owned().await;
        }
        if fetches.is_failing {
            return Err(Refusal::Unavailable("the hub cannot fetch the issuer's keys".into()));
        }
        Ok(self.keys())
    }

    /// Fetches now and from then on, for as long as the set is in use, and tells `changes` when a key is withdrawn.
    pub(super) fn start(
        self: &Arc<Self>,
        changes: Arc<Changes>,
    ) -> impl Future<Output = ()> + use<> {
        // Taken here, so that the first token waits for this fetch and causes no other.
        let (set, turn) = (self.clone(), self.fetching.clone().try_lock_owned());
        let first = tokio::spawn(async move {
            let mut fetches = turn.expect("a set is started before it is used");
            fetches.changes = Some(changes);
            set.fetch(&mut fetches).await;
            tokio::spawn(keep_fresh(Arc::downgrade(&set), set.refresh_every, fetches.is_failing));
        });
        async { _ = first.await }
    }

    /// Starts from the keys of the set that this one replaces, if that had the same URL.
    pub(super) fn inherit(&self, old: &Self) {
        if self.issuer.url == old.issuer.url {
            self.keys.store(old.keys());
        }
    }

    async fn fetch(&self, fetches: &mut Fetches) {
        let outcome = self.download().await;
        (fetches.last_ended, fetches.is_failing) = (Some(Instant::now()), outcome.is_err());
        match outcome {
            Ok(keys) => {
                let is_gone = |old: &Key| keys.iter().all(|key| key.fingerprint != old.fingerprint);
                let has_withdrawn = self.keys().iter().any(is_gone);
                self.keys.store(Arc::new(keys));
                fetches
                    .changes
                    .iter()
                    .filter(|_| has_withdrawn)
                    .for_each(|changes| changes.announce());
            }
            Err(error) => {
                let (cause, kept) = (format!("{error:#}"), self.keys().len());
                tracing::warn!(?cause, kept, "cannot fetch the keys at auth.jwks_url");
            }
        }
    }

    async fn download(&self) -> anyhow::Result<Vec<Key>> {
        let request = self.issuer.http.get(self.issuer.url.clone()).timeout(TIMEOUT);
        let (status, body) = remote::exchange(request, MAX_BYTES).await?;
        ensure!(status.is_success(), "the answer has the status {status}");
        let document: Document =
            serde_json::from_slice(&body).context("the answer is not a key set")?;
        // RFC 7517, section 5: keys that are not understood are ignored.
        let keys: Vec<_> = document.keys.into_iter().filter_map(Key::from_jwk).collect();
        ensure!(!keys.is_empty(), "the set has no RSA, ECDSA or Ed25519 key for signatures");
        ensure!(keys.len() <= MAX_KEYS, "the set has more than {MAX_KEYS} keys");
        Ok(keys)
    }
}

impl Fetches {
    fn take_ration(&mut self) -> bool {
        let now = Instant::now();
        let spent_until = self.ration_spent_until.max(now) + RATION_PERIOD;
        let is_allowed = spent_until <= now + RATION_PERIOD * RATION_BURST;
        if is_allowed {
            self.ration_spent_until = spent_until;
        }
        is_allowed
    }
}

async fn keep_fresh(set: Weak<KeySet>, period: Duration, mut is_failing: bool) {
    let mut retry = FIRST_RETRY;
    loop {
        sleep(if is_failing { retry.min(period) } else { period }).await;
        let Some(set) = set.upgrade() else { return };
        let mut fetches = set.fetching.lock().await;
        set.fetch(&mut fetches).await;
        is_failing = fetches.is_failing;
        retry = if is_failing { (retry * 2).min(LAST_RETRY) } else { FIRST_RETRY };
    }
}
