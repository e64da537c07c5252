//! Presence, leased by node.
//!
//! A node claims its own seats and users. Its subscribers and queries are served by a local realm, to
//! which the other nodes' claims are added. Webhooks follow the claims alone, in their one order, so
//! all nodes agree on which change was the first or the last, and the node that wrote it tells it.

pub(super) mod fact;
mod own;
mod replica;

use std::{collections::HashMap, future::ready, sync::Arc};

use bytestring::ByteString;
use futures_util::future::{BoxFuture, join_all};
use parking_lot::RwLock;
use wirehub_protocols::{
    Channel, ConnectionId, Refusal,
    presence::{Activity, Change, Departure, Member, Occupancy, UserStatus},
};

use self::{fact::Fact, own::Own, replica::Replica};
use super::{Cluster, calls::PROMPTLY};
use crate::broker::{
    Broker, Outbox, Receipt,
    presence::{Local, Observer, Realm, Rules, Seat, Step},
};

const KIND: &str = "presence";
const TERMINATE: &str = "terminate";

/// A node's realms, by names that are the same on every node.
pub struct Realms {
    cluster: Arc<Cluster>,
    by_name: RwLock<HashMap<String, Arc<Leased>>>,
}

struct Leased {
    name: String,
    cluster: Arc<Cluster>,
    local: Arc<Local>,
    own: Arc<Own>,
    replica: Arc<Replica>,
    observer: Option<Arc<dyn Observer>>,
    has_quota: bool,
}

impl Realms {
    pub fn start(cluster: &Arc<Cluster>) -> Arc<Self> {
        let realms = Arc::new(Self { cluster: cluster.clone(), by_name: RwLock::default() });
        let all = realms.clone();
        cluster.calls.answer(TERMINATE, move |_, (name, user): (String, String)| {
            all.by_name.read().get(&name).and_then(|realm| realm.local.terminate(&user));
            ready(Ok(()))
        });
        realms
    }

    pub fn add(&self, name: &str, broker: &Arc<Broker>, mut rules: Rules) -> Arc<dyn Realm> {
        let cluster = self.cluster.clone();
        let own = Own::start(name, &cluster.claims, &rules);
        let (observer, has_quota) = (rules.observer.take(), rules.max_connections.is_some());
        let announce_counts = rules.announce_counts;
        let local = Local::start(broker, rules);
        let replica = Replica::new(name, cluster.id, &local, observer.clone(), announce_counts);
        cluster.claims.observe(KIND, replica.clone());
        let name = name.to_owned();
        let realm = Arc::new(Leased { name, cluster, local, own, replica, observer, has_quota });
        self.by_name.write().insert(realm.name.clone(), realm.clone());
        realm
    }
}

impl Leased {
    /// Claims `user` if they are signed in here.
    fn review_user(&self, user: &str) {
        let users = self.local.users.lock();
        self.own.set(&Fact::User(user.into()), users.is_here(user));
    }
}

impl Realm for Leased {
    fn connect(&self) -> bool {
        let has_room = self.local.connect();
        if has_room && self.has_quota {
            self.own.add(Fact::Connections, None);
        }
        has_room
    }

    fn disconnect(&self) {
        self.local.disconnect();
        if self.has_quota {
            self.own.subtract(Fact::Connections, false);
        }
    }

    fn join(
        &self,
        connection: ConnectionId,
        seat: &Seat,
        subscribe: &mut dyn FnMut() -> Result<(), Refusal>,
    ) -> Result<Vec<Member>, Refusal> {
        let members = self.local.join(connection, seat, subscribe)?;
        self.own.add(Fact::of(seat), seat.member.as_ref().and_then(|member| member.info.clone()));
        Ok(members)
    }

    fn leave(&self, seat: &Seat, how: Departure) {
        self.local.leave(seat, how);
        let may_be_back = how == Departure::Disconnected && self.observer.is_some();
        self.own.subtract(Fact::of(seat), may_be_back);
    }

    fn sign_in(
        &self,
        outbox: &Arc<Outbox>,
        user: &ByteString,
        watchlist: Vec<ByteString>,
    ) -> Vec<UserStatus> {
        let statuses = self.local.sign_in(outbox, user, watchlist);
        self.review_user(user);
        statuses
    }

    fn sign_out(&self, connection: ConnectionId, user: &str) {
        self.local.sign_out(connection, user);
        self.review_user(user);
    }

    fn terminate(&self, user: &str) -> Option<Receipt> {
        self.local.terminate(user);
        let mut nodes = self.replica.nodes_with(&Fact::User(user.into()));
        nodes.retain(|node| *node != self.cluster.id);
        let (cluster, order) = (self.cluster.clone(), (self.name.clone(), user.to_owned()));
        Some(Box::pin(async move {
            cluster.check()?;
            let tell = |node| cluster.calls.ask::<()>(node, TERMINATE, &order, PROMPTLY);
            join_all(nodes.into_iter().map(tell)).await.into_iter().collect()
        }))
    }

    fn report(&self, activity: &Activity) {
        let Some(observer) = &self.observer else { return };
        if !matches!(activity.change, Change::CacheMiss) || self.check().is_err() {
            return observer.observe(activity);
        }
        let miss = Fact::Miss(activity.channel.clone());
        if self.replica.nodes_with(&miss).is_empty() {
            self.own.mention(miss);
        }
    }

    fn occupancy(&self, channel: &Channel) -> Occupancy {
        self.local.occupancy(channel)
    }

    fn channels(&self, prefix: &str) -> Vec<(Channel, Occupancy)> {
        self.local.channels(prefix)
    }

    fn members(&self, channel: &Channel) -> Vec<Member> {
        self.local.members(channel)
    }

    fn check(&self) -> Result<(), Refusal> {
        self.cluster.check()
    }

    fn graced(&self) -> Option<BoxFuture<'static, ()>> {
        Some(Box::pin(self.own.clone().outwait_lingering()))
    }

    fn settled(&self, step: Step) -> Option<Receipt> {
        match step {
            Step::BecameMember => Some(self.cluster.claims.settled()),
            Step::Connected if !self.has_quota => None,
            Step::Connected | Step::Counted => self.cluster.claims.settled_if_possible(),
        }
    }
}
