//! This node's claims in a realm.
//!
//! A seat whose client was disconnected lingers as a claim, empty. So the time of grace that webhooks
//! give it holds whichever node the client comes back to, and outlives this node.

use std::{
    collections::{VecDeque, hash_map::Entry},
    sync::{Arc, Weak},
    time::{Duration, Instant},
};

use foldhash::HashMap;
use parking_lot::Mutex;
use serde_json::value::RawValue;
use wirehub_protocols::pusher::webhook::GRACE;

use super::{
    KIND,
    fact::{Fact, Share},
};
use crate::{broker::presence::Rules, cluster::claims::Claims};

const SWEEP_EVERY: Duration = Duration::from_millis(100);

pub struct Own {
    realm: String,
    claims: Arc<Claims>,
    /// Where counts are not shown, only a seat's first and last connection change its claim.
    shows_counts: bool,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// Each with when it ends, if it is lingering.
    shares: HashMap<Fact, (Share, Option<Instant>)>,
    lingering: VecDeque<(Instant, Fact)>,
}

impl Own {
    pub fn start(realm: &str, claims: &Arc<Claims>, rules: &Rules) -> Arc<Self> {
        let own = Arc::new(Self {
            realm: realm.into(),
            claims: claims.clone(),
            shows_counts: rules.announce_counts,
            state: Mutex::default(),
        });
        if rules.observer.is_some() {
            tokio::spawn(sweep(Arc::downgrade(&own)));
        }
        own
    }

    /// Claims something that is not counted, or ends that claim.
    pub fn set(&self, fact: &Fact, is_true: bool) {
        self.claim(fact, is_true.then_some(&Share::default()));
    }

    /// Counts one more connection. The first one's `info` stands.
    pub fn add(&self, fact: Fact, info: Option<Arc<RawValue>>) {
        let mut state = self.state.lock();
        let (share, ends) = state.shares.entry(fact.clone()).or_default();
        if share.count == 0 {
            (share.info, *ends) = (info, None);
        }
        share.count += 1;
        self.claim(&fact, Some(share));
    }

    pub fn subtract(&self, fact: Fact, lingers: bool) {
        let state = &mut *self.state.lock();
        let Some((share, _)) = state.shares.get_mut(&fact) else { return };
        share.count -= 1;
        if share.count > 0 {
            self.claim(&fact, Some(share));
        } else if lingers {
            self.linger(state, fact);
        } else {
            state.shares.remove(&fact);
            self.claim(&fact, None);
        }
    }

    /// Claims `fact` for the time of grace only.
    pub fn mention(&self, fact: Fact) {
        let state = &mut *self.state.lock();
        if !state.shares.contains_key(&fact) {
            self.linger(state, fact);
        }
    }

    /// Returns when the claims that linger now have ended.
    pub async fn outwait_lingering(self: Arc<Self>) {
        let last = self.state.lock().lingering.back().map(|(due, _)| *due);
        if let Some(due) = last {
            tokio::time::sleep_until(due.into()).await;
            self.end_lingering(due);
        }
    }

    fn end_lingering(&self, now: Instant) {
        let State { shares, lingering } = &mut *self.state.lock();
        while let Some((due, fact)) = lingering.pop_front_if(|(due, _)| *due <= now) {
            if let Entry::Occupied(entry) = shares.entry(fact)
                && entry.get().1 == Some(due)
            {
                self.claim(&entry.remove_entry().0, None);
            }
        }
    }

    fn linger(&self, state: &mut State, fact: Fact) {
        let due = Instant::now() + GRACE;
        self.set(&fact, true);
        state.shares.insert(fact.clone(), (Share::default(), Some(due)));
        state.lingering.push_back((due, fact));
    }

    fn claim(&self, fact: &Fact, share: Option<&Share>) {
        let key = fact.write(&self.realm);
        let Some(Share { count, info }) = share else { return self.claims.clear(KIND, &key) };
        let is_shown = self.shows_counts || *fact == Fact::Connections;
        let count = if is_shown { *count } else { 1.min(*count) };
        self.claims.set(KIND, &key, &Share { count, info: info.clone() }.write());
    }
}

async fn sweep(own: Weak<Own>) {
    loop {
        tokio::time::sleep(SWEEP_EVERY).await;
        let Some(own) = own.upgrade() else { return };
        own.end_lingering(Instant::now());
    }
}
