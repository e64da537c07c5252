//! Which queues there are, what they are bound to, and when they end.

use std::{
    collections::BTreeMap,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use foldhash::HashMap;
use wirehub_protocols::{Message, Refusal, queues::DelayedWill};

use super::{
    Binding, Kind, Name, SmallMap, Switchboard,
    queue::{Common, Queue, Restored},
    records,
};
use crate::store::{Ticket, Writes};

pub struct Registry {
    common: Arc<Common>,
    switchboard: Arc<Switchboard<Queue>>,
    listings: HashMap<Name, Box<Listing>>,
    /// By Unix milliseconds and queue.
    schedule: BTreeMap<(u64, u64), Name>,
    last_id: u64,
    /// What names, bindings and wills count for against `queues.memory_bytes`.
    memory_bytes: usize,
    /// Those that have fallen due, for the caller to publish once the lock is released.
    pub wills: Vec<Message>,
}

pub struct Listing {
    pub queue: Arc<Queue>,
    pub bindings: SmallMap<Box<str>, Arc<Binding>>,
    pub life: Life,
    pub consumers: usize,
    /// Covers all that was stored of a session when its last connection left.
    pub saved: Ticket,
    /// The lasting sessions that are members of this group.
    keepers: usize,
    is_on_disk: bool,
    scheduled_at: Option<u64>,
    /// What its name and will have added to the registry's `memory_bytes`.
    counted_bytes: usize,
}

/// How long a lasting queue stays. Times are Unix milliseconds.
#[derive(Clone, PartialEq)]
pub struct Life {
    pub expiry_seconds: u32,
    /// When its last consumer left, if it has none.
    pub left_at: Option<u64>,
    pub will: Option<Box<(u64, Message)>>,
}

impl Registry {
    pub fn load(
        common: &Arc<Common>,
        switchboard: &Arc<Switchboard<Queue>>,
        now: u64,
    ) -> anyhow::Result<Self> {
        let mut registry = Self {
            common: common.clone(),
            switchboard: switchboard.clone(),
            listings: HashMap::default(),
            schedule: BTreeMap::new(),
            last_id: 0,
            memory_bytes: 0,
            wills: Vec::new(),
        };
        let stored = records::load(&common.store)?;
        let writes = &mut common.store.writes();
        let mut bindings = Vec::new();
        for (id, stored) in stored {
            registry.last_id = id;
            let Some((name, mut life)) = stored.listing else {
                records::delete_queue(id, writes);
                continue;
            };
            // Its consumers were there until the hub stopped.
            if life.left_at.is_none() && name.kind.is_lasting() {
                life.left_at = Some(now);
                records::put_listing(id, &name, &life, writes);
            }
            let listing = registry.list(id, &name, life, Some(stored.contents));
            listing.is_on_disk = true;
            listing.queue.declared_at.store(stored.last_queued_at, Relaxed);
            bindings.extend(stored.bindings.into_iter().map(|binding| (name.clone(), binding)));
        }
        for (name, (key, binding)) in bindings {
            registry.connect(&name, &key, Some(Arc::new(binding)), writes);
        }
        for name in registry.listings.keys().cloned().collect::<Vec<_>>() {
            registry.review(&name, writes);
        }
        Ok(registry)
    }

    pub fn get(&mut self, name: &Name) -> Option<&mut Listing> {
        self.listings.get_mut(name).map(Box::as_mut)
    }

    /// How many queues there are, and the bytes of their messages.
    pub fn usage(&self) -> (u64, u64) {
        (self.listings.len() as u64, self.common.total_bytes.load(Relaxed))
    }

    pub fn queues(&self) -> Vec<Arc<Queue>> {
        self.listings.values().map(|listing| listing.queue.clone()).collect()
    }

    /// A number that no other queue or consumer has.
    pub fn next_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }

    /// A new one is stored and scheduled by [`Self::save`].
    pub fn find_or_create(&mut self, name: &Name) -> Result<&mut Listing, Refusal> {
        if self.listings.contains_key(name) {
            return Ok(self.get(name).expect("it was just found"));
        }
        let limits = &self.common.limits;
        limits.check_count(self.listings.len())?;
        if name.kind.is_lasting() {
            self.common.store.check()?;
        }
        self.check_memory()?;
        let life = Life { expiry_seconds: limits.unused_seconds.get(), left_at: None, will: None };
        let id = self.next_id();
        Ok(self.list(id, name, life, None))
    }

    /// Whether there is room for a further name, binding or will.
    pub fn check_memory(&self) -> Result<(), Refusal> {
        self.common.limits.check_memory(self.memory_bytes)
    }

    /// Sets or removes the binding `key`.
    pub fn bind(&mut self, name: &Name, key: &str, new: Option<Binding>, writes: &mut Writes<'_>) {
        let Some(listing) = self.listings.get(name) else { return };
        if listing.bindings.get(key).map(|old| &**old) == new.as_ref() {
            return;
        }
        if name.kind.is_lasting() {
            records::put_binding(listing.queue.id, key, new.as_ref(), writes);
        }
        self.connect(name, key, new.map(Arc::new), writes);
    }

    /// Stores a lasting queue's life after a change, and acts on it.
    pub fn save(&mut self, name: &Name, writes: &mut Writes<'_>) {
        if let Some(listing) = self.get(name).filter(|_| name.kind.is_lasting()) {
            listing.store(writes);
        }
        self.review(name, writes);
    }

    pub fn delete(&mut self, name: &Name, writes: &mut Writes<'_>) -> usize {
        let bindings = self.get(name).into_iter().flat_map(|listing| listing.bindings.iter());
        // From the last, so that none has to move.
        for key in bindings.map(|(key, _)| key.clone()).collect::<Vec<_>>().into_iter().rev() {
            self.connect(name, &key, None, writes);
        }
        let Some(listing) = self.listings.remove(name) else { return 0 };
        self.memory_bytes -= listing.counted_bytes;
        if let Some(at) = listing.scheduled_at {
            self.schedule.remove(&(at, listing.queue.id));
        }
        self.wills.extend(listing.life.will.map(|will| will.1));
        listing.queue.delete(listing.is_on_disk, writes)
    }

    pub fn next_due(&self) -> Option<u64> {
        self.schedule.first_key_value().map(|((at, _), _)| *at)
    }

    /// Does the first thing that is due. Returns whether there was one.
    pub fn run_next(&mut self, now: u64, writes: &mut Writes<'_>) -> bool {
        let due = self.schedule.first_key_value().filter(|((at, _), _)| *at <= now);
        let Some(name) = due.map(|(_, name)| name.clone()) else { return false };
        self.catch_up(&name, now, writes);
        true
    }

    /// Lets a queue's will fall due, or the queue expire, if the time has come.
    pub fn catch_up(&mut self, name: &Name, now: u64, writes: &mut Writes<'_>) {
        let Some(listing) = self.listings.get_mut(name) else { return };
        if listing.expires_at().is_some_and(|at| at <= now) {
            let messages = self.delete(name, writes);
            if messages > 0 {
                let (queue, owner) = (name.to_string(), &name.owner);
                tracing::info!(?queue, ?owner, messages, "a queue has expired with messages in it");
            }
        } else if let Some(will) = listing.life.will.take_if(|will| will.0 <= now) {
            self.wills.push(will.1);
            self.save(name, writes);
        } else {
            self.review(name, writes);
        }
    }

    fn list(&mut self, id: u64, name: &Name, life: Life, stored: Option<Restored>) -> &mut Listing {
        self.listings.entry(name.clone()).or_insert(Box::new(Listing {
            queue: Queue::new(id, name.clone(), &self.common, stored),
            bindings: SmallMap::new(),
            life,
            consumers: 0,
            saved: Ticket::default(),
            keepers: 0,
            is_on_disk: false,
            scheduled_at: None,
            counted_bytes: 0,
        }))
    }

    /// The part of [`Self::bind`] that is in memory, and what follows from it for groups.
    fn connect(
        &mut self,
        name: &Name,
        key: &str,
        new: Option<Arc<Binding>>,
        writes: &mut Writes<'_>,
    ) {
        let Some(listing) = self.listings.get_mut(name) else { return };
        let old = match &new {
            Some(new) => listing.bindings.insert(key.into(), new.clone()),
            None => listing.bindings.remove(key),
        };
        let size = |binding: &Option<Arc<Binding>>| binding.as_ref().map_or(0, |it| it.size(key));
        self.memory_bytes = self.memory_bytes + size(&new) - size(&old);
        self.switchboard.of(name.kind).replace(&listing.queue, old.as_ref(), new.as_ref());
        for (binding, change) in [(new, 1), (old, -1)] {
            if let Some(group) = binding.as_ref().and_then(|binding| binding.group.as_ref()) {
                self.count_keeper(group, change, writes);
            }
        }
    }

    fn count_keeper(&mut self, group: &Name, change: isize, writes: &mut Writes<'_>) {
        let Some(listing) = self.get(group) else { return };
        listing.keepers = listing.keepers.saturating_add_signed(change);
        listing.queue.set_durable(listing.keepers > 0);
        if listing.keepers > 0 && !listing.is_on_disk {
            listing.store(writes);
            for (key, binding) in listing.bindings.iter() {
                records::put_binding(listing.queue.id, key, Some(binding), writes);
            }
        }
        self.review(group, writes);
    }

    /// Deletes a queue that nothing keeps, and schedules the next event of any other.
    fn review(&mut self, name: &Name, writes: &mut Writes<'_>) {
        let Some(listing) = self.listings.get_mut(name) else { return };
        let size = name.text.len() + listing.life.will.as_ref().map_or(0, |will| will.1.size());
        self.memory_bytes += size;
        self.memory_bytes -= std::mem::replace(&mut listing.counted_bytes, size);
        if !name.kind.is_lasting() {
            if listing.consumers + listing.keepers == 0 {
                self.delete(name, writes);
            }
            return;
        }
        let will_at = listing.life.will.as_ref().map(|will| will.0);
        let (at, id) = (listing.expires_at().into_iter().chain(will_at).min(), listing.queue.id);
        if let Some(old) = std::mem::replace(&mut listing.scheduled_at, at) {
            self.schedule.remove(&(old, id));
        }
        if let Some(at) = at {
            if self.next_due().is_none_or(|first| at < first) {
                self.common.rescheduled.notify_one();
            }
            self.schedule.insert((at, id), name.clone());
        }
    }
}

impl Life {
    /// With no room for it to wait, a will is early rather than lost.
    pub fn will(will: DelayedWill, may_wait: bool, now: u64) -> Box<(u64, Message)> {
        let delay_seconds = if may_wait { will.delay_seconds } else { 0 };
        Box::new((now + 1000 * u64::from(delay_seconds), will.message))
    }
}

impl Listing {
    fn store(&mut self, writes: &mut Writes<'_>) {
        records::put_listing(self.queue.id, &self.queue.name, &self.life, writes);
        self.is_on_disk = true;
        self.saved = writes.ticket();
    }

    fn expires_at(&self) -> Option<u64> {
        let mut unused_since = self.life.left_at?;
        if self.queue.name.kind == Kind::Work {
            unused_since = unused_since.max(self.queue.declared_at.load(Relaxed));
        }
        Some(unused_since + 1000 * u64::from(self.life.expiry_seconds))
    }
}
