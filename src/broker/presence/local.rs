//! A realm in this node's memory.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use bytestring::ByteString;
use parking_lot::Mutex;
use wirehub_protocols::{
    Channel, ConnectionId, Refusal,
    presence::{Activity, Departure, Member, Occupancy, UserStatus},
};

use super::{Realm, Rooms, Rules, Seat, Tell, users::Users};
use crate::broker::{Broker, Outbox, Receipt};

/// In a cluster, the other nodes' share is added to the public fields.
pub struct Local {
    pub connections: AtomicUsize,
    pub rooms: Arc<Rooms>,
    pub users: Mutex<Users>,
    rules: Rules,
}

impl Local {
    pub fn start(broker: &Arc<Broker>, rules: Rules) -> Arc<Self> {
        let (broker, observer) = (Arc::downgrade(broker), rules.observer.clone());
        let rooms = Rooms::start(rules.announce_counts, move |activity, except| {
            if let (Some(mut notice), Some(broker)) = (activity.notice(), broker.upgrade()) {
                notice.extras_mut().except = except;
                broker.deliver_here(&mut vec![notice]);
            }
            observer.iter().for_each(|observer| observer.observe(&activity));
        });
        Arc::new(Self { connections: AtomicUsize::new(0), rooms, users: Mutex::default(), rules })
    }
}

impl Realm for Local {
    fn connect(&self) -> bool {
        let limit = self.rules.max_connections.unwrap_or(usize::MAX);
        let one_more = |count| (count < limit).then_some(count + 1);
        self.connections.try_update(Relaxed, Relaxed, one_more).is_ok()
    }

    fn disconnect(&self) {
        self.connections.fetch_sub(1, Relaxed);
    }

    fn join(
        &self,
        connection: ConnectionId,
        seat: &Seat,
        subscribe: &mut dyn FnMut() -> Result<(), Refusal>,
    ) -> Result<Vec<Member>, Refusal> {
        self.rooms.join(connection, seat, self.rules.max_members, subscribe)
    }

    fn leave(&self, seat: &Seat, how: Departure) {
        self.rooms.remove(seat, 1, how, Tell::Everyone);
    }

    fn sign_in(
        &self,
        outbox: &Arc<Outbox>,
        user: &ByteString,
        watchlist: Vec<ByteString>,
    ) -> Vec<UserStatus> {
        self.users.lock().sign_in(outbox, user, watchlist)
    }

    fn sign_out(&self, connection: ConnectionId, user: &str) {
        self.users.lock().sign_out(connection, user);
    }

    fn terminate(&self, user: &str) -> Option<Receipt> {
        self.users.lock().terminate(user);
        None
    }

    fn report(&self, activity: &Activity) {
        if let Some(observer) = &self.rules.observer {
            observer.observe(activity);
        }
    }

    fn occupancy(&self, channel: &Channel) -> Occupancy {
        self.rooms.occupancy(channel)
    }

    fn channels(&self, prefix: &str) -> Vec<(Channel, Occupancy)> {
        self.rooms.channels(prefix)
    }

    fn members(&self, channel: &Channel) -> Vec<Member> {
        self.rooms.members(channel)
    }
}
