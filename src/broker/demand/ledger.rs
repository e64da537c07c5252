//! The count of subscribers under one source's name.

use std::sync::{Arc, OnceLock};

use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;
use wirehub_protocols::{Channel, Refusal};

use super::{Herald, Source};

pub struct Ledger {
    name: Box<str>,
    herald: Arc<OnceLock<Herald>>,
    state: Mutex<State>,
}

/// Where a subscriber is connected.
#[derive(Clone, Copy)]
pub enum Place {
    Here,
    Elsewhere,
}

#[derive(Default)]
struct State {
    source: Option<Arc<dyn Source>>,
    /// `None` stands for all wildcards.
    counts: HashMap<Option<Channel>, Count>,
    /// Wanted, but refused by the source when it was too late to tell the subscriber.
    refused: HashSet<Channel>,
}

#[derive(Default)]
struct Count {
    here: usize,
    elsewhere: usize,
}

impl Ledger {
    pub fn new(name: &str, herald: Arc<OnceLock<Herald>>) -> Self {
        Self { name: name.into(), herald, state: Mutex::default() }
    }

    pub fn source(&self) -> Option<Arc<dyn Source>> {
        self.state.lock().source.clone()
    }

    pub fn set_source(&self, source: Option<Arc<dyn Source>>) -> Vec<(Channel, Refusal)> {
        let state = &mut *self.state.lock();
        state.source = source;
        let refusal = |wanted: &Option<Channel>| {
            let refusal = state.open(wanted).err()?;
            Some((wanted.clone()?, refusal))
        };
        let refusals: Vec<_> = state.counts.keys().filter_map(refusal).collect();
        state.refused = refusals.iter().map(|(channel, _)| channel.clone()).collect();
        refusals
    }

    pub fn add(&self, wanted: &Option<Channel>) -> Result<(), Refusal> {
        let state = &mut *self.state.lock();
        let was_refused = wanted.as_ref().filter(|channel| state.refused.contains(*channel));
        if was_refused.is_some() || !state.counts.contains_key(wanted) {
            state.open(wanted)?;
            was_refused.map(|channel| state.refused.remove(channel));
        }
        let count = state.counts.entry(wanted.clone()).or_default();
        count.here += 1;
        if count.here == 1 {
            self.tell(wanted, true);
        }
        Ok(())
    }

    pub fn add_for_peer(&self, wanted: &Option<Channel>) {
        let state = &mut *self.state.lock();
        if !state.counts.contains_key(wanted)
            && let Err(refusal) = state.open(wanted)
        {
            tracing::warn!(channel = ?wanted, %refusal, "cannot open what another node wants");
            state.refused.extend(wanted.clone());
        }
        state.counts.entry(wanted.clone()).or_default().elsewhere += 1;
    }

    pub fn remove(&self, wanted: &Option<Channel>, place: Place) {
        let state = &mut *self.state.lock();
        let Some(count) = state.counts.get_mut(wanted) else { return };
        match place {
            Place::Elsewhere => count.elsewhere -= 1,
            Place::Here if count.here > 1 => count.here -= 1,
            Place::Here => {
                count.here = 0;
                self.tell(wanted, false);
            }
        }
        if count.here + count.elsewhere == 0 {
            state.counts.remove(wanted);
            state.close(wanted);
        }
    }

    fn tell(&self, wanted: &Option<Channel>, is_wanted: bool) {
        self.herald.get().inspect(|herald| herald(&self.name, wanted.as_ref(), is_wanted));
    }
}

impl State {
    fn open(&self, wanted: &Option<Channel>) -> Result<(), Refusal> {
        match (&self.source, wanted) {
            (Some(source), Some(channel)) => return open(&**source, channel),
            (Some(source), None) => source.watch(),
            (None, _) => {}
        }
        Ok(())
    }

    fn close(&mut self, wanted: &Option<Channel>) {
        let Some(source) = self.source.as_deref() else { return };
        let Some(channel) = wanted else { return source.unwatch() };
        if self.refused.remove(channel) {
            return;
        }
        source.close(channel);
        // That may have made room for one that waits.
        let opened = self.refused.iter().find(|waiting| open(source, waiting).is_ok()).cloned();
        opened.map(|channel| self.refused.remove(&channel));
    }
}

/// The channel may have been resolved by an earlier source, or by none.
fn open(source: &dyn Source, channel: &Channel) -> Result<(), Refusal> {
    match source.resolve(channel)? {
        resolved if resolved == *channel => source.open(channel),
        resolved => Err(Refusal::Invalid(format!("it is now {resolved:?}: subscribe again"))),
    }
}
