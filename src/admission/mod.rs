//! Whether the hub has room for a client: the limits on connections and on rates, and the stages
//! of a shutdown.

mod pace;
pub mod queued;

use std::{
    collections::hash_map::Entry,
    hash::{BuildHasher, RandomState},
    net::{IpAddr, Ipv6Addr},
    num::{NonZeroU32, NonZeroU64},
    sync::{
        Arc,
        atomic::{AtomicU8, AtomicU32, Ordering::Relaxed},
    },
};

use foldhash::HashMap;
pub use pace::Pace;
use parking_lot::Mutex;
use wirehub_protocols::Refusal;

use crate::{
    access::Identity,
    config::Limits,
    telemetry::{Metric, Tally},
};

/// Beyond two for each connection that an address may have, since some take two HTTP sockets.
const SPARE_SOCKETS: u32 = 64;
/// The most rates that are kept track of at once. Each is forgotten about a second after its use.
const MAX_PACES: usize = 1_000_000;

#[derive(Default)]
pub struct Admission {
    register: Arc<Mutex<Register>>,
    hasher: RandomState,
    /// A copy of the limit, since it is read for each message. Zero is none.
    publishes_per_second: AtomicU32,
    stage: AtomicU8,
    turned_away: TurnedAway,
}

/// Counts the connections that each limit has refused.
struct TurnedAway(Tally);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    /// The hub still serves, but tells balancers to send it no more.
    Unready = 1,
    /// It takes no more from anyone.
    Closing,
}

/// A connection's place in the counts, to be given back with [`Admission::leave`].
pub struct Seat {
    address: Key,
    subject: Option<Key>,
}

/// A socket that is no connection, or not yet, counted against its address until this is dropped.
pub struct Waiting(Arc<Mutex<Register>>, Key);

/// A keyed hash of a [`Counted`], so that a seat holds no copy of its subject.
type Key = NonZeroU64;

#[derive(Hash)]
enum Counted<'a> {
    Address(IpAddr),
    Subject(&'a str),
    Sockets(IpAddr),
    /// The connection rate of the whole hub.
    Everyone,
    Publisher(Key),
}

#[derive(Default)]
struct Register {
    total: u32,
    counts: HashMap<Key, u32>,
    paces: HashMap<Key, Pace>,
}

impl Admission {
    pub fn set_limits(&self, limits: &Limits) {
        let rate = limits.publishes_per_second.map_or(0, NonZeroU32::get);
        self.publishes_per_second.store(rate, Relaxed);
    }

    pub fn publishes_per_second(&self) -> Option<NonZeroU32> {
        NonZeroU32::new(self.publishes_per_second.load(Relaxed))
    }

    pub fn has_reached(&self, stage: Stage) -> bool {
        self.stage.load(Relaxed) >= stage as u8
    }

    pub fn advance(&self, stage: Stage) {
        self.stage.store(stage as u8, Relaxed);
    }

    /// What [`Self::seat`] would say, for a route that can refuse with an HTTP status.
    pub fn check(&self, address: IpAddr, who: &Identity, limits: &Limits) -> Result<(), Refusal> {
        self.check_seat(&self.register.lock(), &self.seat_for(address, Some(who)), limits)
    }

    pub fn seat(
        &self,
        address: IpAddr,
        who: Option<&Identity>,
        limits: &Limits,
    ) -> Result<Seat, Refusal> {
        let (seat, mut register) = (self.seat_for(address, who), self.register.lock());
        self.check_seat(&register, &seat, limits)?;
        for (key, rate, _) in self.connect_rates(&seat, limits) {
            register.paces.entry(key).or_default().spend(1, rate);
        }
        register.total += 1;
        seat.keys().for_each(|key| register.count(key));
        Ok(seat)
    }

    /// Counts `seat` for the subject of `who` from now on.
    pub fn reseat(&self, seat: &mut Seat, who: &Identity, limits: &Limits) -> Result<(), Refusal> {
        let subject = self.subject(who);
        if subject != seat.subject {
            let mut register = self.register.lock();
            register
                .check_count(subject, limits.connections_per_subject, "a subject")
                .inspect_err(|_| self.turned_away.by("subject"))?;
            subject.into_iter().for_each(|key| register.count(key));
            std::mem::replace(&mut seat.subject, subject).inspect(|old| register.uncount(*old));
        }
        Ok(())
    }

    pub fn leave(&self, seat: Seat) {
        let mut register = self.register.lock();
        register.total -= 1;
        seat.keys().for_each(|key| register.uncount(key));
    }

    /// Without this, an address could pass its limit with sockets that never finish a handshake.
    pub fn wait(&self, address: IpAddr, limits: &Limits) -> Result<Option<Waiting>, Refusal> {
        let Some(connections) = limits.connections_per_address else { return Ok(None) };
        let limit = connections.saturating_add(connections.get()).saturating_add(SPARE_SOCKETS);
        let (key, mut register) = (self.key(Counted::Sockets(site(address))), self.register.lock());
        register
            .check_count(Some(key), Some(limit), "an address, before their handshakes,")
            .inspect_err(|_| self.turned_away.by("address"))?;
        register.count(key);
        Ok(Some(Waiting(self.register.clone(), key)))
    }

    /// Counts publications that come with no connection: against their subject, or else their address.
    pub fn publish(&self, address: IpAddr, who: &Identity, count: usize) -> Result<(), Refusal> {
        let Some(rate) = self.publishes_per_second() else { return Ok(()) };
        let seat = self.seat_for(address, Some(who));
        let key = self.key(Counted::Publisher(seat.subject.unwrap_or(seat.address)));
        let mut register = self.register.lock();
        if !register.is_within(key, rate) {
            return Err(too_many_publications(rate));
        }
        register.paces.entry(key).or_default().spend(count, rate);
        Ok(())
    }

    /// Forgets the rates that have been idle for long enough to start afresh.
    fn sweep(&self) {
        let Register { counts, paces, .. } = &mut *self.register.lock();
        paces.retain(|_, pace| !pace.is_rested());
        paces.shrink_to(2 * paces.len());
        counts.shrink_to(2 * counts.len());
    }

    fn check_seat(&self, register: &Register, seat: &Seat, limits: &Limits) -> Result<(), Refusal> {
        if register.total >= limits.connections.get() {
            self.turned_away.by("total");
            let cause = format!("the hub has its limit of {} connections", limits.connections);
            return Err(Refusal::Unavailable(cause));
        }
        register
            .check_count(Some(seat.address), limits.connections_per_address, "an address")
            .inspect_err(|_| self.turned_away.by("address"))?;
        register
            .check_count(seat.subject, limits.connections_per_subject, "a subject")
            .inspect_err(|_| self.turned_away.by("subject"))?;
        match self
            .connect_rates(seat, limits)
            .find(|(key, rate, _)| !register.is_within(*key, *rate))
            .inspect(|_| self.turned_away.by("rate"))
        {
            Some((_, rate, who)) => Err(Refusal::OverLimit(format!(
                "{who} may open at most {rate} connections a second"
            ))),
            None => Ok(()),
        }
    }

    fn connect_rates(
        &self,
        seat: &Seat,
        limits: &Limits,
    ) -> impl Iterator<Item = (Key, NonZeroU32, &'static str)> {
        let each =
            limits.connects_per_address_per_second.map(|rate| (seat.address, rate, "an address"));
        let all = limits
            .connects_per_second
            .map(|rate| (self.key(Counted::Everyone), rate, "all clients together"));
        each.into_iter().chain(all)
    }

    fn seat_for(&self, address: IpAddr, who: Option<&Identity>) -> Seat {
        let subject = who.and_then(|who| self.subject(who));
        Seat { address: self.key(Counted::Address(site(address))), subject }
    }

    fn subject(&self, who: &Identity) -> Option<Key> {
        who.name().map(|subject| self.key(Counted::Subject(subject)))
    }

    fn key(&self, counted: Counted<'_>) -> Key {
        Key::MIN | self.hasher.hash_one(counted)
    }
}

pub fn too_many_publications(rate: NonZeroU32) -> Refusal {
    Refusal::OverLimit(format!("a client may publish at most {rate} messages a second"))
}

impl Seat {
    fn keys(&self) -> impl Iterator<Item = Key> {
        self.subject.into_iter().chain([self.address])
    }
}

impl Drop for Waiting {
    fn drop(&mut self) {
        self.0.lock().uncount(self.1);
    }
}

impl Default for TurnedAway {
    fn default() -> Self {
        let metric = Metric::new("connections_refused_total", "Connections refused by a limit.");
        Self(metric.tally("limit", &["total", "address", "subject", "rate"]))
    }
}

impl TurnedAway {
    fn by(&self, limit: &'static str) {
        self.0.add(limit, 1);
    }
}

impl Register {
    fn check_count(
        &self,
        key: Option<Key>,
        limit: Option<NonZeroU32>,
        who: &str,
    ) -> Result<(), Refusal> {
        match limit.zip(key.and_then(|key| self.counts.get(&key))) {
            Some((limit, count)) if *count >= limit.get() => {
                Err(Refusal::OverLimit(format!("{who} may have at most {limit} connections")))
            }
            _ => Ok(()),
        }
    }

    fn is_within(&self, key: Key, rate: NonZeroU32) -> bool {
        self.paces.get(&key).map_or(self.paces.len() < MAX_PACES, |pace| pace.has_room(rate))
    }

    fn count(&mut self, key: Key) {
        *self.counts.entry(key).or_default() += 1;
    }

    fn uncount(&mut self, key: Key) {
        match self.counts.entry(key) {
            Entry::Occupied(entry) if *entry.get() == 1 => drop(entry.remove()),
            entry => drop(entry.and_modify(|count| *count -= 1)),
        }
    }
}

/// An IPv6 client has a whole /64 to choose from, so that counts as its address.
fn site(address: IpAddr) -> IpAddr {
    match address {
        IpAddr::V4(_) => address,
        IpAddr::V6(v6) => Ipv6Addr::from_bits(v6.to_bits() & u128::MAX << 64).into(),
    }
}
