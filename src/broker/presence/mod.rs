//! Who is on which channel, and who is online.
//!
//! A realm's locks come before all of the broker's others, and publishing takes none of them.

mod local;
mod rooms;
#[cfg(test)]
mod tests;
mod users;

use std::sync::Arc;

use bytestring::ByteString;
use futures_util::future::{BoxFuture, join_all};
use parking_lot::RwLock;
use wirehub_protocols::{
    Channel, ConnectionId, Refusal,
    presence::{Activity, Departure, Member, Occupancy, UserStatus},
};

pub use self::{
    local::Local,
    rooms::{Rooms, Tell},
};
use super::{Outbox, Receipt};

/// All the hub's realms.
#[derive(Default)]
pub struct Presence {
    realms: RwLock<Vec<Arc<dyn Realm>>>,
}

/// One application's connections, seats and users, apart from every other's.
///
/// This is the seam for keeping them anywhere but in one node's memory. No call may wait, so such
/// a realm answers from a replica. Each `connect`, `join` and `sign_in` is undone exactly once.
pub trait Realm: Send + Sync {
    /// Counts a new connection, unless there is no room for it.
    fn connect(&self) -> bool;

    fn disconnect(&self);

    /// Seats a connection, if there is room and `subscribe` succeeds. Returns the members, whose
    /// changes from then on are the notices that the subscription gets.
    fn join(
        &self,
        connection: ConnectionId,
        seat: &Seat,
        subscribe: &mut dyn FnMut() -> Result<(), Refusal>,
    ) -> Result<Vec<Member>, Refusal>;

    fn leave(&self, seat: &Seat, how: Departure);

    /// Returns the state of `watchlist`, whose changes then go to `outbox`. Repeating it for the
    /// same connection and user only replaces the list.
    fn sign_in(
        &self,
        outbox: &Arc<Outbox>,
        user: &ByteString,
        watchlist: Vec<ByteString>,
    ) -> Vec<UserStatus>;

    fn sign_out(&self, connection: ConnectionId, user: &str);

    /// Closes every connection that is signed in as `user`.
    fn terminate(&self, user: &str) -> Option<Receipt>;

    /// Tells the observer.
    fn report(&self, activity: &Activity);

    fn occupancy(&self, channel: &Channel) -> Occupancy;

    /// The occupied channels whose names start with `prefix`.
    fn channels(&self, prefix: &str) -> Vec<(Channel, Occupancy)>;

    /// In order of arrival.
    fn members(&self, channel: &Channel) -> Vec<Member>;

    /// Refuses while the replica may be out of date.
    fn check(&self) -> Result<(), Refusal> {
        Ok(())
    }

    /// What the answer to `step` must wait for, so that it is true on every node.
    fn settled(&self, _step: Step) -> Option<Receipt> {
        None
    }

    /// Resolves when those who have left by now have had their time to come back on another node.
    fn graced(&self) -> Option<BoxFuture<'static, ()>> {
        None
    }
}

/// Something that a connection has just done in a realm.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Step {
    Connected,
    /// It has signed in, or taken a seat that is only counted.
    Counted,
    BecameMember,
}

/// A connection's place on a channel. Without a member, it is only counted.
pub struct Seat {
    pub channel: Channel,
    pub member: Option<Box<Member>>,
}

/// How a realm behaves.
pub struct Rules {
    pub max_connections: Option<usize>,
    /// For each channel.
    pub max_members: usize,
    /// Whether a channel without members is told how many connections it has.
    pub announce_counts: bool,
    pub observer: Option<Arc<dyn Observer>>,
}

/// Hears all that happens in a realm, in order for each channel.
pub trait Observer: Send + Sync {
    /// Called under the channel's lock: it must not block or call the broker.
    fn observe(&self, activity: &Activity);
}

impl Presence {
    pub fn add_realm(&self, realm: Arc<dyn Realm>) {
        self.realms.write().push(realm);
    }

    /// See [`Realm::graced`].
    pub async fn graced(&self) {
        let realms = Vec::from_iter(self.realms.read().iter().filter_map(|realm| realm.graced()));
        join_all(realms).await;
    }

    /// The members of a channel, whichever realm has it.
    pub fn members(&self, channel: &Channel) -> Result<Vec<Member>, Refusal> {
        let realms = self.realms.read();
        realms.iter().try_for_each(|realm| realm.check())?;
        Ok(realms.iter().flat_map(|realm| realm.members(channel)).collect())
    }
}
