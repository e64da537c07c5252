//! All nodes' claims in a realm, and what follows from each change.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use foldhash::HashMap;
use parking_lot::Mutex;
use smallvec::SmallVec;
use wirehub_protocols::presence::{Activity, Change, Departure, Member};

use super::fact::{Fact, Share};
use crate::{
    broker::presence::{Local, Observer, Rooms, Seat, Tell},
    cluster::{
        NodeId,
        claims::{self, Claim},
    },
    store::record::RecordError,
};

pub struct Replica {
    realm: String,
    id: NodeId,
    local: Arc<Local>,
    ledger: Option<Ledger>,
    claims: Mutex<HashMap<Fact, Counts>>,
}

/// Each node's count.
type Counts = SmallVec<[(NodeId, usize); 1]>;

/// The realm as its observer is told of it.
struct Ledger {
    observer: Arc<dyn Observer>,
    /// With a seat for each claim, lingering or not.
    claimed: Arc<Rooms>,
    /// With a seat for each connection.
    counted: Option<Arc<Rooms>>,
}

impl Replica {
    pub fn new(
        realm: &str,
        id: NodeId,
        local: &Arc<Local>,
        observer: Option<Arc<dyn Observer>>,
        announce_counts: bool,
    ) -> Arc<Self> {
        let ledger = observer.map(|observer| Ledger::start(observer, announce_counts));
        let (realm, local) = (realm.into(), local.clone());
        Arc::new(Self { realm, id, local, ledger, claims: Mutex::default() })
    }

    pub fn nodes_with(&self, fact: &Fact) -> Vec<NodeId> {
        self.claims.lock().get(fact).into_iter().flatten().map(|(node, _)| *node).collect()
    }

    fn apply(&self, claim: &Claim<'_>) -> Result<(), RecordError> {
        let Some(fact) = Fact::read(claim.key, &self.realm)? else { return Ok(()) };
        let share = claim.value.map(Share::read).transpose()?;
        let new = share.as_ref().map(|share| share.count);
        let old = self.replace(&fact, claim.node, new);
        let (old_count, new_count) = (old.unwrap_or(0), new.unwrap_or(0));
        let is_foreign = claim.node != self.id;
        let tell = if claim.by == Some(self.id) { Tell::Everyone } else { Tell::Nobody };
        match &fact {
            Fact::Seat(channel, member) => {
                let info = share.and_then(|share| share.info);
                let member = member.clone().map(|id| Box::new(Member { id, info }));
                let seat = Seat { channel: channel.clone(), member };
                if is_foreign {
                    resize(&self.local.rooms, &seat, old_count, new_count, Tell::Everyone);
                }
                self.ledger.iter().for_each(|ledger| ledger.enter(&seat, old, new, tell));
            }
            Fact::User(user) => {
                let is_elsewhere = self.nodes_with(&fact).iter().any(|node| *node != self.id);
                self.local.users.lock().note_elsewhere(user, is_elsewhere);
            }
            Fact::Connections if is_foreign => {
                self.local.connections.fetch_add(new_count.wrapping_sub(old_count), Relaxed);
            }
            Fact::Miss(channel) if tell == Tell::Everyone && old.is_none() => {
                if let Some(ledger) = &self.ledger
                    && self.nodes_with(&fact) == [self.id]
                {
                    let miss = Activity { channel: channel.clone(), change: Change::CacheMiss };
                    ledger.observer.observe(&miss);
                }
            }
            Fact::Connections | Fact::Miss(_) => {}
        }
        Ok(())
    }

    /// Returns the count that `node` had.
    fn replace(&self, fact: &Fact, node: NodeId, count: Option<usize>) -> Option<usize> {
        let mut claims = self.claims.lock();
        let nodes = claims.entry(fact.clone()).or_default();
        let old = nodes.iter().position(|(known, _)| *known == node).map(|at| nodes.remove(at).1);
        nodes.extend(count.map(|count| (node, count)));
        if nodes.is_empty() {
            claims.remove(fact);
        }
        old
    }
}

impl claims::Observer for Replica {
    fn observe(&self, claim: &Claim<'_>) {
        if let Err(error) = self.apply(claim) {
            tracing::error!(%error, node = %claim.node, "skipped a claim of presence");
        }
    }
}

impl Ledger {
    fn start(observer: Arc<dyn Observer>, announce_counts: bool) -> Self {
        let rooms = |is_for_counts| {
            let observer = observer.clone();
            Rooms::start(is_for_counts, move |activity, _| {
                if matches!(activity.change, Change::Count(_)) == is_for_counts {
                    observer.observe(&activity);
                }
            })
        };
        let (claimed, counted) = (rooms(false), announce_counts.then(|| rooms(true)));
        Self { observer, claimed, counted }
    }

    /// A channel is occupied before its first count, and vacated after its last.
    fn enter(&self, seat: &Seat, old: Option<usize>, new: Option<usize>, tell: Tell) {
        if old.is_none() && new.is_some() {
            resize(&self.claimed, seat, 0, 1, tell);
        }
        if let Some(counted) = self.counted.as_ref().filter(|_| seat.member.is_none()) {
            resize(counted, seat, old.unwrap_or(0), new.unwrap_or(0), tell);
        }
        if old.is_some() && new.is_none() {
            resize(&self.claimed, seat, 1, 0, tell);
        }
    }
}

fn resize(rooms: &Rooms, seat: &Seat, old: usize, new: usize, tell: Tell) {
    if new > old {
        rooms.add(seat, new - old, tell);
    } else if new < old {
        // Any time of grace has been had as a lingering claim.
        rooms.remove(seat, old - new, Departure::Unsubscribed, tell);
    }
}
