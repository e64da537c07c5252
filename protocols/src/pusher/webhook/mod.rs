//! Webhooks: what an application is told, in which order, and when.

#[cfg(test)]
mod tests;

use std::{
    collections::{BTreeMap, HashSet, VecDeque},
    sync::Arc,
    time::{Duration, Instant},
};

use bytestring::ByteString;
use serde_json::json;

use super::{App, names::socket_id};
use crate::{
    Channel,
    presence::{Activity, Change, Departure},
    trace::TraceContext,
};

/// How long a client has to come back before its leaving is told, and how close together cache
/// misses must be to count as one.
pub const GRACE: Duration = Duration::from_millis(2500);
const MAX_BATCH_EVENTS: usize = 100;
/// Express, for one, refuses a body over 100 KB unless told otherwise.
const MAX_BATCH_BYTES: usize = 64 * 1024;

/// One signed request to the application.
#[derive(Debug)]
pub struct Batch {
    pub body: String,
    /// For the header `X-Pusher-Signature`.
    pub signature: String,
    pub events: usize,
    /// Of those events that are part of a trace.
    pub traces: Vec<TraceContext>,
}

/// The events that an application has yet to be told, in order. When full it drops the oldest.
pub struct Queue {
    app: Arc<App>,
    max_bytes: usize,
    bytes: usize,
    dropped: usize,
    ready: VecDeque<Event>,
    /// Departures in their time of grace, by their turn, each with when it is due.
    held: BTreeMap<u64, (Instant, Seat, Event)>,
    turns: BTreeMap<Seat, u64>,
    next_turn: u64,
    misses: HashSet<Channel>,
    misses_by_age: VecDeque<(Instant, Channel)>,
}

struct Event {
    json: String,
    trace: Option<Box<TraceContext>>,
}

/// A member of a channel or, without one, the channel itself.
type Seat = (Channel, Option<ByteString>);

impl Queue {
    pub fn new(app: Arc<App>, max_bytes: usize) -> Self {
        Self {
            app,
            max_bytes,
            bytes: 0,
            dropped: 0,
            ready: VecDeque::new(),
            held: BTreeMap::new(),
            turns: BTreeMap::new(),
            next_turn: 0,
            misses: HashSet::new(),
            misses_by_age: VecDeque::new(),
        }
    }

    pub fn push(&mut self, activity: &Activity, now: Instant) {
        self.advance(now);
        let channel = &activity.channel;
        let seat = |member: Option<&ByteString>| (channel.clone(), member.cloned());
        let (is_news, held_as) = match &activity.change {
            Change::Occupied => (!self.forgive(&seat(None)), None),
            Change::MemberAdded(member) => (!self.forgive(&seat(Some(&member.id))), None),
            Change::Vacated(Departure::Disconnected) => (true, Some(seat(None))),
            Change::MemberRemoved(id, Departure::Disconnected) => (true, Some(seat(Some(id)))),
            Change::Vacated(Departure::Unsubscribed) => {
                self.release_members_of(channel);
                (true, None)
            }
            Change::CacheMiss => (self.note_miss(channel, now), None),
            _ => (true, None),
        };
        if !is_news {
            return;
        }

        let trace = match &activity.change {
            Change::ClientEvent { message, .. } => TraceContext::of(message).map(Box::new),
            _ => None,
        };
        let event = Event { json: self.spell(activity), trace };
        self.bytes += event.size();
        if let Some(seat) = held_as {
            self.next_turn += 1;
            self.turns.insert(seat.clone(), self.next_turn);
            self.held.insert(self.next_turn, (now + GRACE, seat, event));
        } else {
            self.ready.push_back(event);
        }
        while self.bytes > self.max_bytes {
            match self.ready.pop_front() {
                Some(oldest) => {
                    self.bytes -= oldest.size();
                    self.dropped += 1;
                }
                None => self.release_oldest(),
            }
        }
    }

    /// Takes the oldest events that are due, if any are.
    pub fn next_batch(&mut self, now: Instant, unix_millis: u64) -> Option<Batch> {
        self.advance(now);
        let (mut events, mut traces, mut bytes) = (Vec::new(), Vec::new(), 0);
        while events.len() < MAX_BATCH_EVENTS
            && let Some(event) = self
                .ready
                .pop_front_if(|event| events.is_empty() || bytes + event.size() <= MAX_BATCH_BYTES)
        {
            bytes += event.size();
            events.push(event.json);
            traces.extend(event.trace.map(|trace| *trace));
        }
        self.bytes -= bytes;
        (!events.is_empty()).then(|| {
            let body = format!(r#"{{"time_ms":{unix_millis},"events":[{}]}}"#, events.join(","));
            Batch { signature: self.app.secret.sign(&[&body]), body, events: events.len(), traces }
        })
    }

    /// When the next held departure is due.
    pub fn wake_at(&self) -> Option<Instant> {
        self.held.first_key_value().map(|(_, (due, ..))| *due)
    }

    /// Ends every time of grace, as when the hub is about to stop.
    pub fn release_all(&mut self) {
        while !self.held.is_empty() {
            self.release_oldest();
        }
    }

    /// How many events were dropped for lack of room since the last call.
    pub fn take_dropped(&mut self) -> usize {
        std::mem::take(&mut self.dropped)
    }

    fn advance(&mut self, now: Instant) {
        while self.wake_at().is_some_and(|due| due <= now) {
            self.release_oldest();
        }
        while let Some((_, channel)) = self.misses_by_age.pop_front_if(|(until, _)| *until <= now) {
            self.misses.remove(&channel);
        }
    }

    /// Forgets a held departure, and returns whether there was one.
    fn forgive(&mut self, seat: &Seat) -> bool {
        let event = self.unhold(seat);
        self.bytes -= event.as_ref().map_or(0, Event::size);
        event.is_some()
    }

    fn release_oldest(&mut self) {
        if let Some((_, (_, seat, event))) = self.held.pop_first() {
            self.turns.remove(&seat);
            self.ready.push_back(event);
        }
    }

    /// No member may be said to leave a channel after it is said to be vacated.
    fn release_members_of(&mut self, channel: &Channel) {
        while let Some((seat, _)) = self.turns.range((channel.clone(), None)..).next()
            && seat.0 == *channel
        {
            let event = self.unhold(&seat.clone());
            self.ready.extend(event);
        }
    }

    fn unhold(&mut self, seat: &Seat) -> Option<Event> {
        let turn = self.turns.remove(seat)?;
        self.held.remove(&turn).map(|(.., event)| event)
    }

    /// Returns whether this is the first miss of its time.
    fn note_miss(&mut self, channel: &Channel, now: Instant) -> bool {
        let is_first = self.misses.insert(channel.clone());
        if is_first {
            self.misses_by_age.push_back((now + GRACE, channel.clone()));
        }
        is_first
    }

    fn spell(&self, Activity { channel, change }: &Activity) -> String {
        let mut event = json!({ "name": change.name(), "channel": self.app.name_of(channel) });
        match change {
            Change::MemberAdded(member) => event["user_id"] = json!(*member.id),
            Change::MemberRemoved(id, _) => event["user_id"] = json!(**id),
            Change::Count(count) => event["subscription_count"] = json!(count),
            Change::ClientEvent { sender, message } => {
                event["event"] = json!(message.event.as_deref());
                event["data"] = json!(String::from_utf8_lossy(&message.payload));
                event["socket_id"] = json!(socket_id(*sender));
                if let Some(user) = &message.extras().user {
                    event["user_id"] = json!(**user);
                }
            }
            Change::Occupied | Change::Vacated(_) | Change::CacheMiss => {}
        }
        event.to_string()
    }
}

impl Event {
    fn size(&self) -> usize {
        let trace = self.trace.iter().flat_map(|trace| trace.headers());
        self.json.len() + trace.map(|(_, value)| value.len()).sum::<usize>()
    }
}
