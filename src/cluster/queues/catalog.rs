//! This node's copy of all listings, and the routes that follow from them.
//!
//! A client may publish right behind its own SUBSCRIBE, before JetStream has heard of that. So a
//! binding that is made here is routed at once, as a preview.

use std::{
    collections::VecDeque,
    sync::Arc,
    time::{Duration, Instant},
};

use foldhash::HashMap;
use parking_lot::Mutex;
use wirehub_protocols::Refusal;

use super::{
    Queue,
    listing::{Bindings, Listing},
};
use crate::{
    broker::queues::{Binding, Kind, Name, Switchboard},
    cluster::mirror::{Change, Replica},
    config::queues::QueuesConfig,
};

pub struct Catalog {
    pub switchboard: Switchboard<Queue>,
    limits: QueuesConfig,
    state: Mutex<State>,
}

/// A queue that has ended, whose messages are still to be deleted.
pub struct Ended {
    pub id: u64,
    pub kind: Kind,
    pub at: Instant,
}

/// While one exists, a queue's routes are what this node makes them, and not what the mirror says.
pub struct Preview {
    catalog: Arc<Catalog>,
    pub queue: Arc<Queue>,
}

#[derive(Default)]
struct State {
    slots: HashMap<Name, Slot>,
    /// What counts against `queues.count` and `queues.memory_bytes`.
    count: usize,
    bytes: usize,
    ended: VecDeque<Ended>,
}

struct Slot {
    queue: Arc<Queue>,
    routed: Bindings,
    /// What its name and will take, if it counts as a queue.
    counted: Option<usize>,
}

impl Catalog {
    pub fn new(limits: &QueuesConfig) -> Arc<Self> {
        let (switchboard, state) = Default::default();
        Arc::new(Self { switchboard, limits: limits.clone(), state })
    }

    pub fn find(&self, name: &Name) -> Option<Arc<Queue>> {
        self.state.lock().slots.get(name).map(|slot| slot.queue.clone())
    }

    /// The queue of that name, whether or not it exists in the cluster.
    pub fn queue(&self, name: &Name) -> Arc<Queue> {
        self.slot(&mut self.state.lock(), name).queue.clone()
    }

    /// All of them. Those that have ended, and that nothing here uses, are forgotten.
    pub fn queues(&self) -> Vec<Arc<Queue>> {
        let slots = &mut self.state.lock().slots;
        slots.retain(|_, slot| {
            let is_used =
                Arc::strong_count(&slot.queue) > 1 || slot.queue.view.borrow().keepers > 0;
            is_used || slot.counted.is_some()
        });
        slots.values().map(|slot| slot.queue.clone()).collect()
    }

    /// Refuses if the queue would be a further one, and there is no room for that.
    pub fn preview(self: &Arc<Self>, name: &Name) -> Result<Preview, Refusal> {
        let state = &mut *self.state.lock();
        if state.slots.get(name).is_none_or(|slot| slot.counted.is_none()) {
            self.limits.check_count(state.count)?;
            self.limits.check_memory(state.bytes)?;
        }
        let queue = self.slot(state, name).queue.clone();
        queue.view.send_modify(|view| view.previews += 1);
        self.review(state, name);
        Ok(Preview { catalog: self.clone(), queue })
    }

    pub fn check_memory(&self) -> Result<(), Refusal> {
        self.limits.check_memory(self.state.lock().bytes)
    }

    /// Takes the queues that ended at least `age` ago.
    pub fn take_ended(&self, age: Duration) -> Vec<Ended> {
        let ended = &mut self.state.lock().ended;
        std::iter::from_fn(|| ended.pop_front_if(|it| it.at.elapsed() >= age)).collect()
    }

    pub fn note_ended(&self, id: u64, kind: Kind) {
        self.state.lock().ended.push_back(Ended { id, kind, at: Instant::now() });
    }

    fn slot<'a>(&self, state: &'a mut State, name: &Name) -> &'a mut Slot {
        state.slots.entry(name.clone()).or_insert_with(|| Slot {
            queue: Queue::new(name, &self.limits),
            routed: Bindings::new(),
            counted: None,
        })
    }

    /// Brings a queue's routes, and what it counts for, into line with its view.
    fn review(&self, state: &mut State, name: &Name) {
        let slot = self.slot(state, name);
        let view = slot.queue.view.borrow().clone();
        let will = view.listing.as_ref().and_then(|listing| listing.life.will.as_ref());
        let size = name.text.len() + will.map_or(0, |will| will.1.size());
        let new = (view.listing.is_some() || view.previews > 0).then_some(size);
        let old = std::mem::replace(&mut slot.counted, new);
        state.count = state.count + usize::from(new.is_some()) - usize::from(old.is_some());
        state.bytes = state.bytes + new.unwrap_or(0) - old.unwrap_or(0);
        if view.previews == 0 {
            let none = Bindings::new();
            self.route_all(state, name, view.listing.as_ref().map_or(&none, |it| &it.bindings));
        }
    }

    fn route_all(&self, state: &mut State, name: &Name, bindings: &Bindings) {
        let routed = self.slot(state, name).routed.keys();
        let gone: Vec<_> = routed.filter(|key| !bindings.contains_key(*key)).cloned().collect();
        for (key, binding) in bindings {
            self.route(state, name, key, Some(binding.clone()));
        }
        gone.iter().for_each(|key| _ = self.route(state, name, key, None));
    }

    /// Returns whether that is a change.
    fn route(&self, state: &mut State, name: &Name, key: &str, new: Option<Arc<Binding>>) -> bool {
        let slot = self.slot(state, name);
        if slot.routed.get(key) == new.as_ref() {
            return false;
        }
        let old = match new.clone() {
            Some(new) => slot.routed.insert(key.into(), new),
            None => slot.routed.remove(key),
        };
        self.switchboard.of(name.kind).replace(&slot.queue, old.as_ref(), new.as_ref());
        for (binding, sign) in [(new, 1), (old, -1)] {
            let Some(binding) = binding else { continue };
            state.bytes = state.bytes.saturating_add_signed(sign * binding.size(key) as isize);
            if let Some(group) = &binding.group {
                let view = &self.slot(state, group).queue.view;
                view.send_modify(|view| view.keepers = view.keepers.saturating_add_signed(sign));
            }
        }
        true
    }
}

impl Replica for Catalog {
    fn apply(&self, Change { key, value, sequence, .. }: Change<'_>) {
        let read = Listing::read_key(key)
            .and_then(|name| Ok((name, value.map(Listing::decode).transpose()?.map(Arc::new))));
        let (name, listing) = match read {
            Ok(read) => read,
            Err(error) => return tracing::error!(%error, sequence, "skipped a queue's listing"),
        };
        let state = &mut *self.state.lock();
        let queue = self.slot(state, &name).queue.clone();
        let (old_id, new_id) = (queue.listing().map(|it| it.id), listing.as_ref().map(|it| it.id));
        queue.view.send_modify(|view| (view.listing, view.sequence) = (listing, sequence));
        self.review(state, &name);
        if let Some(id) = old_id.filter(|_| old_id != new_id) {
            state.ended.push_back(Ended { id, kind: name.kind, at: Instant::now() });
        }
    }
}

impl Preview {
    pub fn binding(&self, key: &str) -> Option<Arc<Binding>> {
        self.with_state(|catalog, state, name| catalog.slot(state, name).routed.get(key).cloned())
    }

    pub fn bindings(&self) -> Bindings {
        self.with_state(|catalog, state, name| catalog.slot(state, name).routed.clone())
    }

    /// Sets or removes a binding, and returns whether that is a change.
    pub fn bind(&self, key: &str, binding: Option<Arc<Binding>>) -> bool {
        self.with_state(|catalog, state, name| catalog.route(state, name, key, binding))
    }

    pub fn bind_only(&self, bindings: &Bindings) {
        self.with_state(|catalog, state, name| catalog.route_all(state, name, bindings));
    }

    fn with_state<T>(&self, act: impl FnOnce(&Catalog, &mut State, &Name) -> T) -> T {
        act(&self.catalog, &mut self.catalog.state.lock(), &self.queue.name)
    }
}

impl Drop for Preview {
    fn drop(&mut self) {
        self.with_state(|catalog, state, name| {
            self.queue.view.send_modify(|view| view.previews -= 1);
            catalog.review(state, name);
        });
    }
}
