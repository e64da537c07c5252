//! Conflation: a subscriber that is far behind gets a channel's state in place of its changes.

use std::sync::atomic::Ordering::SeqCst;

use wirehub_protocols::Channel;

use super::{FAR_BEHIND_BYTES, Item, Outbox, State};
use crate::broker::Voice;

/// A state channel whose changes are not being queued, because its subscriber is too far behind.
pub struct Lag {
    pub channel: Channel,
    pub voice: Voice,
}

impl Outbox {
    pub(in crate::broker) fn is_far_behind(&self) -> bool {
        self.is_far_behind.load(SeqCst)
    }

    /// Whether the changes of `lag` should be left out, to be made up for by a state of about
    /// `state_bytes`. From the first that is, all are, until [`Self::end_lag`].
    pub(in crate::broker) fn conflate(&self, lag: Lag, state_bytes: usize) -> bool {
        let mut state = self.state.lock();
        // A subscription may change its form while it lags, and the state that is due still covers it.
        let covers = |known: &Voice| {
            known.alias == lag.voice.alias && known.form.merge(&lag.voice.form).is_some()
        };
        if state.lags.get(&lag.channel).is_some_and(|voices| voices.iter().any(covers)) {
            return true;
        }
        let worthwhile_bytes = state_bytes.min(self.limit / 2).max(FAR_BEHIND_BYTES);
        let is_held_up = state.blocked_since.is_some() || state.is_replaying;
        if !is_held_up || state.bytes <= worthwhile_bytes {
            return false;
        }
        state.lags.entry(lag.channel.clone()).or_default().push(lag.voice.clone());
        drop(state);
        self.push(Item::CatchUp(Box::new(lag)));
        true
    }

    pub(in crate::broker) fn end_lag(&self, lag: &Lag) {
        let lags = &mut self.state.lock().lags;
        let Some(voices) = lags.get_mut(&lag.channel) else { return };
        voices.retain(|voice| *voice != lag.voice);
        if voices.is_empty() {
            lags.remove(&lag.channel);
        }
    }
}

impl State {
    /// There is one for each lag, so the search goes no further back than the earliest.
    pub(super) fn take_catch_ups(&mut self) -> Vec<Item> {
        let is_catch_up = |item: &Item| matches!(item, Item::CatchUp(_));
        let count = self.lags.values().map(Vec::len).sum();
        let catch_ups = self.items.edit(|items| {
            let places = items.iter().enumerate().rev().filter(|(_, item)| is_catch_up(item));
            let start = places.take(count).last().map_or(items.len(), |(start, _)| start);
            let (catch_ups, others): (Vec<_>, Vec<_>) = items.drain(start..).partition(is_catch_up);
            items.extend(others);
            catch_ups
        });
        self.bytes -= catch_ups.iter().map(Item::bytes).sum::<usize>();
        catch_ups
    }
}
