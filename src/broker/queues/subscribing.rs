//! A lasting session's subscriptions, and their join with history and retained values.

use std::sync::Arc;

use wirehub_protocols::{Pattern, Qos, Refusal, queues::Tag};

use super::{Binding, Name, Queue, Queues};
use crate::{broker::Broker, store::Writes};

impl Queues {
    /// Sets one of a session's subscriptions. Only a further one can be refused.
    pub fn bind(
        &self,
        session: &Name,
        key: &str,
        binding: Binding,
        writes: &mut Writes<'_>,
    ) -> Result<(), Refusal> {
        let mut registry = self.registry.lock();
        if registry.get(session).is_none_or(|found| found.bindings.get(key).is_none()) {
            registry.check_memory()?;
        }
        registry.bind(session, key, Some(binding), writes);
        Ok(())
    }

    pub fn unbind(&self, session: &Name, key: &str, writes: &mut Writes<'_>) {
        self.registry.lock().bind(session, key, None, writes);
    }

    pub fn binding(&self, session: &Name, key: &str) -> Option<Arc<Binding>> {
        self.registry.lock().get(session)?.bindings.get(key).cloned()
    }

    pub fn bindings(&self, session: &Name) -> Vec<(Box<str>, Tag)> {
        let mut registry = self.registry.lock();
        let bindings = registry.get(session).into_iter().flat_map(|found| found.bindings.iter());
        bindings.map(|(key, binding)| (key.clone(), binding.tag)).collect()
    }
}

impl Broker {
    /// [`Queues::bind`], between two messages of any channel with history. Where that is one channel,
    /// returns the offset from which the session has collected it: a backlog leaves those out.
    pub fn keep_subscription(
        &self,
        session: &Arc<Queue>,
        key: &str,
        mut binding: Binding,
        has_backlog: bool,
        writes: &mut Writes<'_>,
    ) -> Result<Option<u64>, Refusal> {
        let collected = if binding.qos > Qos::AtMostOnce { &binding.reaches[..] } else { &[] };
        let logs = self.history.lock_matching(collected);
        let next_offset = match collected {
            [Pattern::Exact(channel)] => logs.next_offset(channel),
            _ => None,
        };
        // A value that waits for the disk has passed the queues, and is not yet retained.
        let mut missed = if has_backlog { Vec::new() } else { logs.held_values(collected) };
        missed.retain(|value| self.entry_in(session, value).is_none());

        let old =
            self.queues.binding(&session.name, key).filter(|it| it.reaches == binding.reaches);
        let first_offset =
            next_offset.map(|next| old.and_then(|old| old.first_offset).unwrap_or(next).min(next));
        binding.first_offset = first_offset;
        self.queues.bind(&session.name, key, binding, writes)?;

        if first_offset.is_some() || !missed.is_empty() {
            // Both are read only once all before them is synced.
            writes.then(drop);
        }
        for value in missed {
            let mut entry = self.entry_in(session, &value);
            entry.iter_mut().for_each(|entry| entry.not_before = writes.ticket());
            session.push(|_| entry.into_iter(), writes);
        }
        Ok(first_offset)
    }
}
