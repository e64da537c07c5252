//! A realm in this node's memory.

use std::{
    sync::{
        Arc, Weak,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use bytestring::ByteString;
use dashmap::{DashMap, Entry};
use foldhash::{HashSet, fast::RandomState};
use indexmap::IndexMap;
use parking_lot::Mutex;
use wirehub_protocols::{
    Channel, ConnectionId, Refusal,
    presence::{Activity, Change, Departure, Member, Occupancy, UserStatus},
};

use super::{Realm, Rules, Seat, users::Users};
use crate::broker::{Broker, Outbox};

/// Telling everyone of every change is quadratic, so a larger channel is told only now and then.
pub const MAX_PROMPTLY_COUNTED: usize = 100;
pub const COUNT_CROWDS_EVERY: Duration = Duration::from_secs(5);

pub struct Local {
    broker: Weak<Broker>,
    rules: Rules,
    connections: AtomicUsize,
    /// A change is announced while its room is locked, so all hear changes in the same order.
    rooms: DashMap<Channel, Room, RandomState>,
    /// The large channels whose count has changed since they were told it.
    uncounted: Mutex<HashSet<Channel>>,
    users: Mutex<Users>,
}

#[derive(Default)]
struct Room {
    connections: usize,
    /// Each member as their first connection described them, and how many they have.
    members: IndexMap<ByteString, (Member, usize), RandomState>,
}

impl Local {
    pub fn start(broker: &Arc<Broker>, rules: Rules) -> Arc<Self> {
        let realm = Arc::new(Self {
            broker: Arc::downgrade(broker),
            rules,
            connections: AtomicUsize::new(0),
            rooms: DashMap::default(),
            uncounted: Mutex::default(),
            users: Mutex::default(),
        });
        if realm.rules.announce_counts {
            tokio::spawn(count_crowds(Arc::downgrade(&realm)));
        }
        realm
    }

    fn announce(&self, channel: &Channel, change: Change, except: Option<ConnectionId>) {
        let activity = Activity { channel: channel.clone(), change };
        if let (Some(mut notice), Some(broker)) = (activity.notice(), self.broker.upgrade()) {
            notice.extras_mut().except = except;
            broker.publish(&mut vec![notice]);
        }
        self.report(&activity);
    }

    fn count_changed(&self, channel: &Channel, connections: usize) {
        if !self.rules.announce_counts {
            return;
        }
        if connections > MAX_PROMPTLY_COUNTED {
            self.uncounted.lock().insert(channel.clone());
        } else {
            self.announce(channel, Change::Count(connections), None);
        }
    }
}

async fn count_crowds(realm: Weak<Local>) {
    loop {
        tokio::time::sleep(COUNT_CROWDS_EVERY).await;
        let Some(realm) = realm.upgrade() else { return };
        let uncounted = std::mem::take(&mut *realm.uncounted.lock());
        for room in uncounted.iter().filter_map(|channel| realm.rooms.get(channel)) {
            if room.connections > MAX_PROMPTLY_COUNTED {
                realm.announce(room.key(), Change::Count(room.connections), None);
            }
        }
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
        Seat { channel, member }: &Seat,
        subscribe: &mut dyn FnMut() -> Result<(), Refusal>,
    ) -> Result<Vec<Member>, Refusal> {
        let entry = self.rooms.entry(channel.clone());
        let limit = self.rules.max_members;
        let has_room_for = |member: &Member| match &entry {
            Entry::Occupied(room) => {
                room.get().members.len() < limit || room.get().members.contains_key(&member.id)
            }
            Entry::Vacant(_) => limit > 0,
        };
        if !member.as_deref().is_none_or(has_room_for) {
            return Err(Refusal::OverLimit(format!("the channel is full: it has {limit} members")));
        }
        subscribe()?;

        let mut room = entry.or_default();
        room.connections += 1;
        if room.connections == 1 {
            self.announce(channel, Change::Occupied, None);
        }
        let Some(member) = member.as_deref() else {
            self.count_changed(channel, room.connections);
            return Ok(Vec::new());
        };
        let (_, seats) = room.members.entry(member.id.clone()).or_insert((member.clone(), 0));
        *seats += 1;
        if *seats == 1 {
            self.announce(channel, Change::MemberAdded(member.clone()), Some(connection));
        }
        Ok(room.roster())
    }

    fn leave(&self, Seat { channel, member }: &Seat, how: Departure) {
        let Entry::Occupied(mut entry) = self.rooms.entry(channel.clone()) else { return };
        let room = entry.get_mut();
        room.connections -= 1;
        match member {
            Some(member) => match room.members.get_mut(&member.id) {
                Some((_, seats @ 2..)) => *seats -= 1,
                _ => {
                    room.members.shift_remove(&member.id);
                    self.announce(channel, Change::MemberRemoved(member.id.clone(), how), None);
                }
            },
            None => self.count_changed(channel, room.connections),
        }
        if room.connections == 0 {
            self.announce(channel, Change::Vacated(how), None);
            entry.remove();
        }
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

    fn terminate(&self, user: &str) {
        self.users.lock().terminate(user);
    }

    fn report(&self, activity: &Activity) {
        if let Some(observer) = &self.rules.observer {
            observer.observe(activity);
        }
    }

    fn occupancy(&self, channel: &Channel) -> Occupancy {
        self.rooms.get(channel).map(|room| room.occupancy()).unwrap_or_default()
    }

    fn channels(&self, prefix: &str) -> Vec<(Channel, Occupancy)> {
        let rooms = self.rooms.iter().filter(|room| room.key().as_str().starts_with(prefix));
        rooms.map(|room| (room.key().clone(), room.occupancy())).collect()
    }

    fn members(&self, channel: &Channel) -> Vec<Member> {
        self.rooms.get(channel).map(|room| room.roster()).unwrap_or_default()
    }
}

impl Room {
    fn occupancy(&self) -> Occupancy {
        Occupancy { connections: self.connections, members: self.members.len() }
    }

    fn roster(&self) -> Vec<Member> {
        self.members.values().map(|(member, _)| member.clone()).collect()
    }
}
