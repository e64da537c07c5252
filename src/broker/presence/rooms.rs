//! Who sits on each channel, and the changes that follow from their coming and going.

use std::{
    sync::{Arc, Weak},
    time::Duration,
};

use bytestring::ByteString;
use dashmap::{DashMap, Entry};
use foldhash::{HashSet, fast::RandomState};
use indexmap::IndexMap;
use parking_lot::Mutex;
use wirehub_protocols::{
    Channel, ConnectionId, Refusal,
    presence::{Activity, Change, Departure, Member, Occupancy},
};

use super::Seat;

/// Telling everyone of every change is quadratic, so a larger channel is told only now and then.
pub const MAX_PROMPTLY_COUNTED: usize = 100;
pub const COUNT_CROWDS_EVERY: Duration = Duration::from_secs(5);

pub struct Rooms {
    /// A change is announced while its room is locked, so all hear changes in the same order.
    rooms: DashMap<Channel, Room, RandomState>,
    announce: Announce,
    announce_counts: bool,
    /// The large channels whose count has changed since they were told it.
    uncounted: Mutex<HashSet<Channel>>,
}

/// Takes a change, and the one connection that is not to hear of it.
type Announce = Box<dyn Fn(Activity, Option<ConnectionId>) + Send + Sync>;

/// Whether the changes that a move causes are announced.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Tell {
    Everyone,
    /// A new member learns of itself from its roster.
    Joined(ConnectionId),
    /// Another node does it.
    Nobody,
}

#[derive(Default)]
struct Room {
    connections: usize,
    /// Each member as their first connection described them, and how many they have.
    members: IndexMap<ByteString, (Member, usize), RandomState>,
}

impl Rooms {
    pub fn start(
        announce_counts: bool,
        announce: impl Fn(Activity, Option<ConnectionId>) + Send + Sync + 'static,
    ) -> Arc<Self> {
        let rooms = Arc::new(Self {
            rooms: DashMap::default(),
            announce: Box::new(announce),
            announce_counts,
            uncounted: Mutex::default(),
        });
        if announce_counts {
            tokio::spawn(count_crowds(Arc::downgrade(&rooms)));
        }
        rooms
    }

    /// See [`super::Realm::join`].
    pub fn join(
        &self,
        connection: ConnectionId,
        seat: &Seat,
        limit: usize,
        subscribe: &mut dyn FnMut() -> Result<(), Refusal>,
    ) -> Result<Vec<Member>, Refusal> {
        let entry = self.rooms.entry(seat.channel.clone());
        let has_room_for = |member: &Member| match &entry {
            Entry::Occupied(room) => {
                room.get().members.len() < limit || room.get().members.contains_key(&member.id)
            }
            Entry::Vacant(_) => limit > 0,
        };
        if !seat.member.as_deref().is_none_or(has_room_for) {
            return Err(Refusal::OverLimit(format!("the channel is full: it has {limit} members")));
        }
        subscribe()?;

        let mut room = entry.or_default();
        self.seat_in(&mut room, seat, 1, Tell::Joined(connection));
        Ok(if seat.member.is_some() { room.roster() } else { Vec::new() })
    }

    /// Seats `count` connections that another node has admitted.
    pub fn add(&self, seat: &Seat, count: usize, tell: Tell) {
        self.seat_in(&mut self.rooms.entry(seat.channel.clone()).or_default(), seat, count, tell);
    }

    /// Undoes `count` of the joins and additions with this seat.
    pub fn remove(&self, seat: &Seat, count: usize, how: Departure, tell: Tell) {
        let Seat { channel, member } = seat;
        let Entry::Occupied(mut entry) = self.rooms.entry(channel.clone()) else { return };
        let room = entry.get_mut();
        room.connections -= count;
        match member {
            Some(member) => match room.members.get_mut(&member.id) {
                Some((_, seats)) if *seats > count => *seats -= count,
                _ => {
                    room.members.shift_remove(&member.id);
                    self.tell(tell, channel, Change::MemberRemoved(member.id.clone(), how));
                }
            },
            None => self.count_changed(channel, room.connections, tell),
        }
        if room.connections == 0 {
            self.tell(tell, channel, Change::Vacated(how));
            entry.remove();
        }
    }

    pub fn occupancy(&self, channel: &Channel) -> Occupancy {
        self.rooms.get(channel).map(|room| room.occupancy()).unwrap_or_default()
    }

    pub fn channels(&self, prefix: &str) -> Vec<(Channel, Occupancy)> {
        let rooms = self.rooms.iter().filter(|room| room.key().as_str().starts_with(prefix));
        rooms.map(|room| (room.key().clone(), room.occupancy())).collect()
    }

    pub fn members(&self, channel: &Channel) -> Vec<Member> {
        self.rooms.get(channel).map(|room| room.roster()).unwrap_or_default()
    }

    fn seat_in(&self, room: &mut Room, Seat { channel, member }: &Seat, count: usize, tell: Tell) {
        room.connections += count;
        if room.connections == count {
            self.tell(tell, channel, Change::Occupied);
        }
        let Some(member) = member.as_deref() else {
            return self.count_changed(channel, room.connections, tell);
        };
        let (_, seats) = room.members.entry(member.id.clone()).or_insert((member.clone(), 0));
        *seats += count;
        if *seats == count {
            self.tell(tell, channel, Change::MemberAdded(member.clone()));
        }
    }

    fn count_changed(&self, channel: &Channel, connections: usize, tell: Tell) {
        if !self.announce_counts {
            return;
        }
        if connections <= MAX_PROMPTLY_COUNTED {
            self.tell(tell, channel, Change::Count(connections));
        } else if tell == Tell::Nobody {
            // The count that the other node will tell is the newer.
            self.uncounted.lock().remove(channel);
        } else {
            self.uncounted.lock().insert(channel.clone());
        }
    }

    fn tell(&self, tell: Tell, channel: &Channel, change: Change) {
        let except = match (tell, &change) {
            (Tell::Nobody, _) => return,
            (Tell::Joined(connection), Change::MemberAdded(_)) => Some(connection),
            _ => None,
        };
        (self.announce)(Activity { channel: channel.clone(), change }, except);
    }
}

async fn count_crowds(rooms: Weak<Rooms>) {
    loop {
        tokio::time::sleep(COUNT_CROWDS_EVERY).await;
        let Some(rooms) = rooms.upgrade() else { return };
        let uncounted = std::mem::take(&mut *rooms.uncounted.lock());
        for room in uncounted.iter().filter_map(|channel| rooms.rooms.get(channel)) {
            if room.connections > MAX_PROMPTLY_COUNTED {
                rooms.tell(Tell::Everyone, room.key(), Change::Count(room.connections));
            }
        }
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
