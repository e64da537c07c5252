//! Fans a batch out: one push for each subscriber, however many messages it gets.
//!
//! The batch is grouped by channel, and each group is encoded once for each voice, into a run. A
//! subscriber of one channel gets that run as it is. One that may be in several runs must see them
//! interleaved as they were published, so all who are in the same runs share one spliced parcel.

use std::sync::Arc;

use foldhash::{HashMap, fast::RandomState};
use indexmap::IndexMap;
use smallvec::SmallVec;
use tokio::runtime::Handle;
use wirehub_protocols::{Channel, CloseReason, ConnectionId, Message, State};

use super::{
    GuardDepth, Lag, Outbox, Voice,
    audience::Members,
    congestion::CONGESTED_BYTES,
    index::{Index, Matches},
    outbox::Couriers,
    run::{Batch, Parcel, Run},
};

/// Forms that merge at all merge with a neighbour, so one connection's many need not all be compared.
const MERGE_WINDOW: usize = 8;

/// What a fan-out has queued.
pub struct Tally<'a> {
    couriers: Couriers<'a>,
    pub recipients: usize,
    pub messages: usize,
    pub bytes: usize,
    pub congested: Vec<Arc<Outbox>>,
}

/// A batch's messages on one channel, and who may want them.
struct Topic<'a> {
    channel: &'a Channel,
    positions: SmallVec<[usize; 2]>,
    matches: Matches,
    /// What the last of the messages leaves.
    state: Option<&'a State>,
}

/// `messages` is not empty, and all of it leaves out the same connection, or none. Only those
/// for whom `is_due` holds get any of it.
pub fn deliver(
    messages: &[Message],
    is_due: impl Fn(ConnectionId) -> bool,
    index: &Index,
    guard_depth: &GuardDepth,
    tally: &mut Tally<'_>,
) {
    let except = messages[0].extras().except;
    // Every snapshot is taken before the first push, which is what makes `hears_one_channel` hold.
    let topics = group_by_channel(messages, index);
    let mut runs = Runs { batch: Batch::new(messages), topics: &topics, all: IndexMap::default() };
    let mut classes = Classes::default();

    for (topic_id, topic) in topics.iter().enumerate() {
        let groups = topic.groups(guard_depth);
        let is_only_run = topics.len() == 1 && groups.len() == 1;
        let is_state = topic.state.is_some();
        for (voice, members) in groups {
            let run = runs.id_of(topic_id, voice);
            let mut whole_run = None;
            for (_, member) in members.iter().filter(|(id, _)| Some(**id) != except && is_due(**id))
            {
                let takes_whole_run = is_only_run || member.outbox.hears_one_channel();
                if takes_whole_run && !(is_state && member.outbox.is_far_behind()) {
                    tally
                        .push(&member.outbox, whole_run.get_or_insert_with(|| runs.parcel(&[run])));
                } else {
                    classes.add(&member.outbox, run);
                }
            }
        }
    }

    let mut parcels = HashMap::default();
    for &(outbox, class) in classes.members.values() {
        let is_far_behind = outbox.is_far_behind();
        if let Some(parcel) = parcels.get(&class).filter(|_| !is_far_behind) {
            tally.push(outbox, parcel);
            continue;
        }
        let mut ids = runs.merge(classes.runs_of(class));
        if runs.repeated_bytes(&ids) > outbox.limit {
            // Before encoding: thousands of subscriptions to one channel would each cost a copy.
            outbox.close(CloseReason::SlowConsumer { limit: outbox.limit });
            continue;
        }
        let count = ids.len();
        ids.retain(|&id| !(is_far_behind && runs.conflate(id, outbox)));
        if ids.len() < count {
            tally.push(outbox, &runs.parcel(&ids));
        } else {
            tally.push(outbox, parcels.entry(class).or_insert_with(|| runs.parcel(&ids)));
        }
    }
}

fn group_by_channel<'a>(messages: &'a [Message], index: &Index) -> SmallVec<[Topic<'a>; 1]> {
    let topic = |channel| Topic {
        channel,
        positions: SmallVec::new(),
        matches: index.find(channel),
        state: None,
    };
    let mut topics = SmallVec::from_buf([topic(&messages[0].channel)]);
    // Of all but the first, so that a batch on one channel needs no table.
    let mut ids = HashMap::default();
    for (position, message) in messages.iter().enumerate() {
        let channel = &message.channel;
        let id = if channel == topics[0].channel {
            0
        } else {
            *ids.entry(channel).or_insert(topics.len())
        };
        if id == topics.len() {
            topics.push(topic(channel));
        }
        topics[id].positions.push(position);
        topics[id].state = message.extras().state.as_ref();
    }
    topics
}

impl Topic<'_> {
    fn groups(&self, guard_depth: &GuardDepth) -> SmallVec<[(&Voice, &Members); 4]> {
        // Exact subscriptions were checked against the guard when they were made.
        let mut groups: SmallVec<_> =
            self.matches.exact.iter().flat_map(|audience| audience.groups(0)).collect();
        if !self.matches.wild.is_empty() {
            let depth = guard_depth(self.channel);
            groups.extend(self.matches.wild.iter().flat_map(|audience| audience.groups(depth)));
        }
        groups
    }
}

/// The runs of a batch, by topic and voice, each encoded when it is first needed. A run's id is its
/// place here.
struct Runs<'a> {
    batch: Batch<'a>,
    topics: &'a [Topic<'a>],
    all: IndexMap<(usize, Voice), Option<Run>, RandomState>,
}

impl Runs<'_> {
    fn id_of(&mut self, topic: usize, voice: &Voice) -> usize {
        let entry = self.all.entry((topic, voice.clone()));
        let id = entry.index();
        entry.or_default();
        id
    }

    /// Where overlapping subscriptions should give one copy, replaces their runs with one.
    fn merge(&mut self, ids: Vec<usize>) -> Vec<usize> {
        let keys = ids.into_iter().filter_map(|id| Some((id, self.all.get_index(id)?.0)));
        let mut kept: Vec<(usize, Voice, Option<usize>)> = Vec::new();
        for (id, (topic, voice)) in keys {
            let mut same_topic =
                kept.iter_mut().rev().take(MERGE_WINDOW).take_while(|(other, ..)| other == topic);
            let merged = same_topic.find_map(|(_, known, known_id)| {
                let form = known.form.merge(&voice.form).filter(|_| known.alias == voice.alias)?;
                Some((form, known, known_id))
            });
            match merged {
                Some((form, known, known_id)) => (known.form, *known_id) = (form, None),
                None => kept.push((*topic, voice.clone(), Some(id))),
            }
        }
        kept.into_iter()
            .map(|(topic, voice, id)| id.unwrap_or_else(|| self.id_of(topic, &voice)))
            .collect()
    }

    /// Whether `outbox` goes without this run, and gets its channel's state later instead.
    fn conflate(&self, id: usize, outbox: &Outbox) -> bool {
        let Some(((topic, voice), _)) = self.all.get_index(id) else { return false };
        let Topic { channel, state, .. } = self.topics[*topic];
        let state_bytes = match state {
            Some(State::Snapshot(snapshot)) => snapshot.bytes(),
            Some(State::Itself) => 0,
            None => return false,
        };
        outbox.conflate(Lag { channel: channel.clone(), voice: voice.clone() }, state_bytes)
    }

    /// About the size of the second and further copies that these runs give of any message.
    fn repeated_bytes(&self, ids: &[usize]) -> usize {
        let topic_of = |id| self.all.get_index(id).map(|((topic, _), _)| *topic);
        let repeats = ids
            .windows(2)
            .filter_map(|pair| topic_of(pair[1]).filter(|topic| topic_of(pair[0]) == Some(*topic)));
        repeats.map(|topic| self.batch.size(&self.topics[topic].positions)).sum()
    }

    fn parcel(&mut self, ids: &[usize]) -> Parcel {
        for &id in ids {
            if let Some(((topic, voice), run @ None)) = self.all.get_index_mut(id) {
                *run = Some(self.batch.encode(&self.topics[*topic].positions, voice));
            }
        }
        Parcel::of(
            &ids.iter().filter_map(|&id| self.all[id].as_ref()).collect::<SmallVec<[_; 4]>>(),
        )
    }
}

/// Sorts subscribers into classes by the runs that they are in. A class is a shorter class and one
/// more run, so moving a subscriber on costs one look-up.
#[derive(Default)]
struct Classes<'a> {
    members: IndexMap<ConnectionId, (&'a Arc<Outbox>, usize), RandomState>,
    steps: indexmap::IndexSet<(Option<usize>, usize), RandomState>,
}

impl<'a> Classes<'a> {
    fn add(&mut self, outbox: &'a Arc<Outbox>, run: usize) {
        let mut step = |from| match self.steps.last() {
            Some(latest) if *latest == (from, run) => self.steps.len() - 1,
            _ => self.steps.insert_full((from, run)).0,
        };
        match self.members.entry(outbox.id) {
            indexmap::map::Entry::Occupied(mut member) => {
                member.get_mut().1 = step(Some(member.get().1))
            }
            indexmap::map::Entry::Vacant(member) => drop(member.insert((outbox, step(None)))),
        }
    }

    /// Each once, and grouped by topic, since ids are given out topic by topic.
    fn runs_of(&self, class: usize) -> Vec<usize> {
        let steps = std::iter::successors(Some(self.steps[class]), |(shorter, _)| {
            Some(self.steps[(*shorter)?])
        });
        let mut runs: Vec<_> = steps.map(|(_, run)| run).collect();
        runs.sort_unstable();
        runs.dedup();
        runs
    }
}

impl<'a> Tally<'a> {
    pub fn new(workers: Option<&'a Handle>) -> Self {
        Self {
            couriers: Couriers::new(workers),
            recipients: 0,
            messages: 0,
            bytes: 0,
            congested: Vec::new(),
        }
    }

    fn push(&mut self, outbox: &Arc<Outbox>, parcel: &Parcel) {
        if parcel.items.is_empty() {
            return;
        }
        let Some(waiting) = outbox.deliver(&parcel.items, &mut self.couriers) else {
            return;
        };
        self.recipients += 1;
        self.messages += parcel.messages;
        self.bytes += parcel.bytes;
        if waiting > CONGESTED_BYTES {
            self.congested.push(outbox.clone());
        }
    }
}
