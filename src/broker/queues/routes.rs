//! Finds the queues that are bound to a channel.

use std::sync::{
    Arc, PoisonError,
    atomic::{AtomicUsize, Ordering::SeqCst},
};

use crossbeam_utils::sync::ShardedLock;
use foldhash::HashMap;
use wirehub_protocols::{Channel, Pattern, Qos, queues::Tag};

use super::Name;
use crate::broker::{GuardDepth, trie::Trie};

/// About what one level of a route takes in the table.
const NODE_BYTES: usize = 200;

/// Some channels whose messages a queue collects.
#[derive(Debug, Clone, PartialEq)]
pub struct Binding {
    /// What access has left of the pattern. Each passes the guards that it spells out.
    pub reaches: Box<[Pattern]>,
    /// The subscriber's own spelling of the channel, where its source spells it otherwise.
    pub alias: Option<Channel>,
    pub qos: Qos,
    pub no_local: bool,
    pub tag: Tag,
    /// Set instead of `reaches` where a session is a member of a group, and keeps its queue alive.
    pub group: Option<Name>,
    /// Where a session began to collect one channel that has history.
    pub first_offset: Option<u64>,
}

pub struct Route<Q> {
    pub queue: Arc<Q>,
    pub binding: Arc<Binding>,
}

pub struct Routes<Q> {
    /// With none, a publication takes no lock.
    count: AtomicUsize,
    table: ShardedLock<Table<Q>>,
}

struct Table<Q> {
    exact: HashMap<Channel, Targets<Q>>,
    /// With each pattern's spelled length.
    wild: Trie<(usize, Targets<Q>)>,
}

/// By the address of the binding.
type Targets<Q> = HashMap<usize, Route<Q>>;

impl Binding {
    pub fn new(reaches: Box<[Pattern]>, alias: Option<Channel>) -> Self {
        Self {
            reaches,
            alias,
            qos: Qos::ExactlyOnce,
            no_local: false,
            tag: 0,
            group: None,
            first_offset: None,
        }
    }

    /// Roughly the memory that it takes under `key`, with its routes.
    pub fn size(&self, key: &str) -> usize {
        let route = |pattern: &Pattern| match pattern {
            Pattern::Exact(channel) => NODE_BYTES + channel.as_str().len(),
            Pattern::Wild(wild) => {
                NODE_BYTES * (1 + wild.segments.len()) + pattern.to_string().len()
            }
        };
        size_of::<Self>() + key.len() + self.reaches.iter().map(route).sum::<usize>()
    }
}

impl<Q> Default for Routes<Q> {
    fn default() -> Self {
        let table = Table { exact: HashMap::default(), wild: Trie::default() };
        Self { count: AtomicUsize::new(0), table: ShardedLock::new(table) }
    }
}

impl<Q> Routes<Q> {
    pub fn is_empty(&self) -> bool {
        self.count.load(SeqCst) == 0
    }

    pub fn visit(&self, channel: &Channel, guard: &GuardDepth, mut found: impl FnMut(&Route<Q>)) {
        if self.is_empty() {
            return;
        }
        let table = self.table.read().unwrap_or_else(PoisonError::into_inner);
        table.exact.get(channel).into_iter().flat_map(Targets::values).for_each(&mut found);
        let mut depth = None;
        table.wild.visit(channel, &mut |(spelled, targets)| {
            if *depth.get_or_insert_with(|| guard(channel)) <= *spelled {
                targets.values().for_each(&mut found);
            }
        });
    }

    /// In one step, so that a message meets exactly one of the two.
    pub fn replace(&self, queue: &Arc<Q>, old: Option<&Arc<Binding>>, new: Option<&Arc<Binding>>) {
        let mut table = self.table.write().unwrap_or_else(PoisonError::into_inner);
        let address = |binding| Arc::as_ptr(binding) as usize;
        if let Some(new) = new {
            self.count.fetch_add(new.reaches.len(), SeqCst);
            for pattern in &new.reaches {
                let route = Route { queue: queue.clone(), binding: new.clone() };
                table.edit(pattern, |targets| drop(targets.insert(address(new), route)));
            }
        }
        if let Some(old) = old {
            for pattern in &old.reaches {
                table.edit(pattern, |targets| drop(targets.remove(&address(old))));
            }
            self.count.fetch_sub(old.reaches.len(), SeqCst);
        }
    }
}

impl<Q> Clone for Route<Q> {
    fn clone(&self) -> Self {
        Self { queue: self.queue.clone(), binding: self.binding.clone() }
    }
}

impl<Q> Table<Q> {
    fn edit(&mut self, pattern: &Pattern, change: impl FnOnce(&mut Targets<Q>)) {
        match pattern {
            Pattern::Exact(channel) => {
                let targets = self.exact.entry(channel.clone()).or_default();
                change(targets);
                if targets.is_empty() {
                    self.exact.remove(channel);
                }
            }
            Pattern::Wild(wildcard) => self.wild.edit(wildcard, |slot| {
                change(&mut slot.get_or_insert((pattern.spelled_length(), Targets::default())).1);
                slot.take_if(|(_, targets)| targets.is_empty());
            }),
        }
    }
}
