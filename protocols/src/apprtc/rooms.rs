//! Who is in each room, and the signals that wait for a peer.

use std::{
    collections::HashMap,
    num::NonZeroUsize,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};

use crate::{Channel, ConnectionId, Message, Qos, Refusal};

/// The header that names a signal's sender.
pub(super) const FROM: &str = "from";

const CAPACITY: usize = 2;
const MAX_ID_BYTES: usize = 128;
const MAX_WAITING_SIGNALS: usize = 1024;
const ROOM_LIFETIME: Duration = Duration::from_hours(24);
/// How long the relay remembers a client that has no socket.
const GRACE: Duration = Duration::from_secs(10);
const BETWEEN_SWEEPS: Duration = Duration::from_secs(1);

pub struct Rooms {
    prefix: Channel,
    limits: Limits,
    table: Mutex<Table>,
    directory: Option<Arc<dyn Directory>>,
}

/// Where the rooms of a cluster's nodes are. No call waits.
pub trait Directory: Send + Sync {
    /// Refuses a room that another node has.
    fn check(&self, room: &Channel) -> Result<(), Refusal>;

    /// `room` has begun on this node, or has ended.
    fn note(&self, room: &Channel, is_here: bool);
}

#[derive(Debug, Clone, Copy)]
pub struct Limits {
    pub rooms: NonZeroUsize,
    /// For each client.
    pub waiting_bytes: NonZeroUsize,
}

/// A client's place in a room, with ids that are known to be well formed.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Peer {
    pub channel: Channel,
    id: String,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Joined {
    pub is_initiator: bool,
    /// What the other peer sent while it was alone.
    pub signals: Vec<String>,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum RoomError {
    #[error("the room is full")]
    Full,
    #[error("a client with this id is already there")]
    DuplicateClient,
    #[error("there is no such room")]
    UnknownRoom,
    #[error("there is no such client in the room")]
    UnknownClient,
    #[error(transparent)]
    Refused(#[from] Refusal),
}

#[derive(Default)]
struct Table {
    rooms: HashMap<Channel, Room>,
    swept: Option<Instant>,
}

/// The two lists are apart, because clients may use the relay alone, and say `bye` through it after
/// they have left.
struct Room {
    members: Vec<Member>,
    seats: Vec<Seat>,
    changed: Instant,
}

/// A client that has joined over HTTP.
struct Member {
    id: String,
    waiting: Waiting,
}

/// A client that the relay knows.
struct Seat {
    id: String,
    socket: Socket,
    waiting: Waiting,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Socket {
    Awaited(Instant),
    Open(ConnectionId),
    Lost(Instant),
}

/// A client's own signals, which its peer has yet to get.
#[derive(Default)]
struct Waiting {
    signals: Vec<String>,
    bytes: usize,
}

impl Rooms {
    /// The room `ROOM` is the channel `prefix.ROOM`.
    pub fn new(prefix: Channel, limits: Limits) -> Self {
        Self { prefix, limits, table: Mutex::default(), directory: None }
    }

    pub fn listed_in(self, directory: Arc<dyn Directory>) -> Self {
        Self { directory: Some(directory), ..self }
    }

    /// See [`Directory::check`].
    pub fn check(&self, peer: &Peer) -> Result<(), Refusal> {
        self.directory.as_ref().map_or(Ok(()), |directory| directory.check(&peer.channel))
    }

    /// Ends the rooms whose time is up, as any other call would.
    pub fn sweep(&self, now: Instant) {
        drop(self.table(now));
    }

    pub fn peer(&self, room: &str, client: &str) -> Result<Peer, Refusal> {
        check_id("room", room)?;
        check_id("client", client)?;
        Ok(Peer { channel: Channel::parse(&format!("{}.{room}", self.prefix))?, id: client.into() })
    }

    pub fn join(&self, peer: &Peer, now: Instant) -> Result<Joined, RoomError> {
        let mut table = self.table(now);
        let Room { members, changed, .. } = table.open(peer, self, now)?;
        if members.len() == CAPACITY {
            return Err(RoomError::Full);
        } else if members.iter().any(|member| member.id == peer.id) {
            return Err(RoomError::DuplicateClient);
        }
        *changed = now;
        let signals = members.first_mut().map(|other| other.waiting.take());
        members.push(Member { id: peer.id.clone(), waiting: Waiting::default() });
        Ok(Joined { is_initiator: signals.is_none(), signals: signals.unwrap_or_default() })
    }

    pub fn leave(&self, peer: &Peer, now: Instant) {
        if let Some(room) = self.table(now).rooms.get_mut(&peer.channel) {
            room.members.retain(|member| member.id != peer.id);
        }
    }

    /// A member's signal is kept while it is alone, and otherwise goes as in [`Self::relay`].
    pub fn post(&self, from: &Peer, signal: &str, now: Instant) -> Result<bool, RoomError> {
        let mut table = self.table(now);
        let room = table.rooms.get_mut(&from.channel).ok_or(RoomError::UnknownRoom)?;
        let is_alone = room.members.len() < CAPACITY;
        let member = room.members.iter_mut().find(|member| member.id == from.id);
        let member = member.ok_or(RoomError::UnknownClient)?;
        room.changed = now;
        if is_alone {
            member.waiting.push(signal, self.limits)?;
            return Ok(false);
        }
        room.relay(from, signal, self.limits, now)
    }

    /// Returns true if the other peer is listening, so that the signal is to be published.
    /// Otherwise it is kept.
    pub fn relay(&self, from: &Peer, signal: &str, now: Instant) -> Result<bool, RoomError> {
        self.table(now).open(from, self, now)?.relay(from, signal, self.limits, now)
    }

    /// Drops a client from the relay, with its signals. Returns its socket, which is to be closed.
    pub fn dismiss(&self, peer: &Peer, now: Instant) -> Option<ConnectionId> {
        let mut table = self.table(now);
        let seats = &mut table.rooms.get_mut(&peer.channel)?.seats;
        match seats.remove(seats.iter().position(|seat| seat.id == peer.id)?).socket {
            Socket::Open(connection) => Some(connection),
            _ => None,
        }
    }

    /// Returns the signals that have waited for this client, which must already be subscribed.
    pub(super) fn register(
        &self,
        peer: &Peer,
        connection: ConnectionId,
        now: Instant,
    ) -> Result<Vec<String>, RoomError> {
        self.check(peer)?;
        let mut table = self.table(now);
        let room = table.open(peer, self, now)?;
        let seat = room.seat(peer, now)?;
        if let Socket::Open(_) = seat.socket {
            return Err(RoomError::DuplicateClient);
        }
        seat.socket = Socket::Open(connection);
        room.changed = now;
        let other = room.seats.iter_mut().find(|seat| seat.id != peer.id);
        Ok(other.map(|other| other.waiting.take()).unwrap_or_default())
    }

    pub(super) fn deregister(&self, peer: &Peer, connection: ConnectionId, now: Instant) {
        let mut table = self.table(now);
        let seats = table.rooms.get_mut(&peer.channel).into_iter().flat_map(|room| &mut room.seats);
        for seat in seats.filter(|seat| seat.socket == Socket::Open(connection)) {
            seat.socket = Socket::Lost(now);
        }
    }

    fn table(&self, now: Instant) -> MutexGuard<'_, Table> {
        let mut table = self.table.lock().unwrap_or_else(PoisonError::into_inner);
        if table.swept.is_none_or(|swept| now >= swept + BETWEEN_SWEEPS) {
            table.swept = Some(now);
            for (ended, _) in table.rooms.extract_if(|_, room| !room.outlives(now)) {
                self.directory.iter().for_each(|directory| directory.note(&ended, false));
            }
        }
        table
    }
}

impl Peer {
    /// The message that carries one of this client's signals.
    pub fn message(&self, signal: &str) -> Message {
        let mut message = Message::new(self.channel.clone(), signal.to_owned());
        message.headers.push((FROM.into(), self.id.as_str().into()));
        message.qos = Qos::AtLeastOnce;
        message
    }

    pub(super) fn id(&self) -> &str {
        &self.id
    }
}

impl Table {
    fn open(&mut self, peer: &Peer, of: &Rooms, now: Instant) -> Result<&mut Room, Refusal> {
        let limits = of.limits;
        if self.rooms.len() >= limits.rooms.get() && !self.rooms.contains_key(&peer.channel) {
            return Err(Refusal::OverLimit(format!("there may be at most {} rooms", limits.rooms)));
        }
        let empty = || {
            of.directory.iter().for_each(|directory| directory.note(&peer.channel, true));
            Room { members: Vec::new(), seats: Vec::new(), changed: now }
        };
        Ok(self.rooms.entry(peer.channel.clone()).or_insert_with(empty))
    }
}

impl Room {
    fn seat(&mut self, peer: &Peer, now: Instant) -> Result<&mut Seat, RoomError> {
        if !self.seats.iter().any(|seat| seat.id == peer.id) {
            if self.seats.len() == CAPACITY {
                // One who has left and hung up need not keep a newcomer out for the grace period.
                let members = &self.members;
                let is_member = |id: &str| members.iter().any(|member| member.id == id);
                let has_left =
                    |seat: &Seat| matches!(seat.socket, Socket::Lost(_)) && !is_member(&seat.id);
                let vacant = self.seats.iter().position(has_left).filter(|_| is_member(&peer.id));
                self.seats.remove(vacant.ok_or(RoomError::Full)?);
            }
            let (id, socket) = (peer.id.clone(), Socket::Awaited(now));
            self.seats.push(Seat { id, socket, waiting: Waiting::default() });
        }
        self.seats.iter_mut().find(|seat| seat.id == peer.id).ok_or(RoomError::UnknownClient)
    }

    fn relay(
        &mut self,
        from: &Peer,
        signal: &str,
        limits: Limits,
        now: Instant,
    ) -> Result<bool, RoomError> {
        let hears = |seat: &Seat| seat.id != from.id && matches!(seat.socket, Socket::Open(_));
        let is_heard = self.seats.iter().any(hears);
        let seat = self.seat(from, now)?;
        if !is_heard {
            seat.waiting.push(signal, limits)?;
        }
        self.changed = now;
        Ok(is_heard)
    }

    /// Forgets what has expired, and returns whether anything is left.
    fn outlives(&mut self, now: Instant) -> bool {
        self.seats.retain(|seat| match seat.socket {
            Socket::Open(_) => true,
            Socket::Awaited(since) | Socket::Lost(since) if now < since + GRACE => true,
            Socket::Awaited(_) => false,
            Socket::Lost(_) => {
                // A closed tab never says that it leaves, and would fill the room for a day.
                self.members.retain(|member| member.id != seat.id);
                false
            }
        });
        if self.seats.is_empty() && now >= self.changed + ROOM_LIFETIME {
            self.members.clear();
        }
        !self.seats.is_empty() || !self.members.is_empty()
    }
}

impl Waiting {
    fn push(&mut self, signal: &str, limits: Limits) -> Result<(), Refusal> {
        let limit = limits.waiting_bytes.get();
        if self.signals.len() == MAX_WAITING_SIGNALS || self.bytes + signal.len() > limit {
            return Err(Refusal::OverLimit(format!(
                "at most {MAX_WAITING_SIGNALS} signals, of {limit} bytes in all, may wait for a peer"
            )));
        }
        self.bytes += signal.len();
        self.signals.push(signal.into());
        Ok(())
    }

    fn take(&mut self) -> Vec<String> {
        std::mem::take(self).signals
    }
}

fn check_id(of: &str, id: &str) -> Result<(), Refusal> {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"_-".contains(&byte);
    if (1..=MAX_ID_BYTES).contains(&id.len()) && id.bytes().all(is_allowed) {
        return Ok(());
    }
    Err(Refusal::Invalid(format!("a {of} id is 1 to {MAX_ID_BYTES} of A-Z a-z 0-9 _ -")))
}
