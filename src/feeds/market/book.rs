//! One symbol's book: joining a snapshot to the changes around it, and noticing a gap.

use std::{collections::VecDeque, sync::Arc};

use bytes::Bytes;
use wirehub_protocols::{Channel, Message, State};

use super::{
    Batch, Sides,
    levels::{self, Levels, Version},
};

/// How many levels of changes may wait for a snapshot. The oldest give way.
const MAX_HELD_LEVELS: usize = 20_000;

/// Where changes have no numbers, a book that this many in a row leave crossed has missed one.
const CROSSED_FOR_TOO_LONG: u8 = 3;

/// How many levels a side are compared with a snapshot. Binance's have no more.
const COMPARED_LEVELS: usize = 1000;

/// How a change tells its place. A book's position is in the same terms.
#[derive(Debug, Clone, Copy)]
pub enum Place {
    /// It covers these update ids, which have no holes.
    Span { first: u64, last: u64 },
    /// The ids have holes, so it names the last id of the change before.
    Chain { first: u64, last: u64, previous: u64 },
    /// It has only a time, so a missing one cannot be seen.
    Time(u64),
    /// It comes after its snapshot on the same socket, and counts on from it.
    Count(u64),
    /// It comes after its snapshot on the same socket, and that is all.
    Arrival,
}

/// A book that is waiting for a snapshot.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Hunger {
    /// Tells this wait from any other, so that a snapshot cannot outlive the link it was asked for.
    pub ticket: u64,
    pub is_after_gap: bool,
}

/// What a book's subscribers have been told.
pub enum Shown {
    Nothing,
    Live(Arc<Version>),
    Stale(Bytes),
}

pub struct Book {
    pub symbol: Arc<str>,
    channel: Channel,
    phase: Phase,
    levels: Levels,
    seq: u64,
    /// How many updates have come, of use or not.
    updates: u64,
    held: VecDeque<(Place, Sides)>,
    held_levels: usize,
    stale_notice: Option<Bytes>,
    /// Where the batch has this book's last snapshot or delta.
    last_in_batch: Option<usize>,
}

enum Phase {
    /// Its stream is not open, so a snapshot would be of no use yet.
    Closed,
    Hungry(Hunger),
    Live {
        position: u64,
        is_fresh: bool,
        crossed: u8,
    },
}

enum Fit {
    Old,
    Next(u64),
    Gap,
}

impl Place {
    /// `is_fresh` says that `position` is a snapshot's.
    fn fit(self, position: u64, is_fresh: bool) -> Fit {
        match self {
            Self::Span { last, .. } | Self::Time(last) if last <= position => Fit::Old,
            Self::Span { first, last } if first.saturating_sub(1) <= position => Fit::Next(last),
            Self::Time(time) => Fit::Next(time),
            Self::Chain { last, previous, .. } if previous == position => Fit::Next(last),
            Self::Chain { first, last, .. } if is_fresh && (first..=last).contains(&position) => {
                Fit::Next(last)
            }
            Self::Chain { last, .. } if last <= position => Fit::Old,
            Self::Count(count) if count.checked_sub(1) == Some(position) => Fit::Next(count),
            Self::Arrival => Fit::Next(position),
            Self::Span { .. } | Self::Chain { .. } | Self::Count(_) => Fit::Gap,
        }
    }
}

impl Book {
    pub fn new(symbol: Arc<str>, channel: Channel) -> Self {
        Self {
            symbol,
            channel,
            phase: Phase::Closed,
            levels: Levels::default(),
            seq: 0,
            updates: 0,
            held: VecDeque::new(),
            held_levels: 0,
            stale_notice: None,
            last_in_batch: None,
        }
    }

    pub fn hunger(&self) -> Option<Hunger> {
        match self.phase {
            Phase::Hungry(hunger) => Some(hunger),
            Phase::Closed | Phase::Live { .. } => None,
        }
    }

    pub fn shown(&self) -> Shown {
        match (&self.phase, &self.stale_notice) {
            (Phase::Live { .. }, _) => Shown::Live(self.version()),
            (_, Some(notice)) => Shown::Stale(notice.clone()),
            (_, None) => Shown::Nothing,
        }
    }

    /// While it is live, a number that rises with each update.
    pub fn pulse(&self) -> Option<u64> {
        matches!(self.phase, Phase::Live { .. }).then_some(self.updates)
    }

    /// Whether a snapshot shows a change that it lacks. A position can move on with no change.
    pub fn is_behind(&self, position: u64, sides: &Sides) -> bool {
        matches!(self.phase, Phase::Live { position: ours, .. } if ours < position)
            && !self.levels.agrees_with(&Levels::new(sides), COMPARED_LEVELS)
    }

    /// Its stream is open.
    pub(super) fn open(&mut self, batch: &mut Batch) {
        if let Phase::Closed = self.phase {
            self.phase = Phase::Hungry(Hunger { ticket: batch.ticket(), is_after_gap: false });
        }
    }

    /// Its stream is no longer open.
    pub(super) fn close(&mut self, reason: &str, batch: &mut Batch) {
        self.give_up(reason, batch);
        self.phase = Phase::Closed;
        (self.held, self.held_levels) = (VecDeque::new(), 0);
    }

    /// It cannot be trusted until the next snapshot.
    pub(super) fn give_up(&mut self, reason: &str, batch: &mut Batch) {
        if let Phase::Live { .. } = self.phase {
            self.phase = Phase::Hungry(Hunger { ticket: batch.ticket(), is_after_gap: true });
            self.levels = Levels::default();
            self.tell_stale(reason, batch);
        }
    }

    /// Says why there is no book, even to those who never had one.
    pub(super) fn excuse(&mut self, reason: &str, batch: &mut Batch) {
        self.close(reason, batch);
        self.tell_stale(reason, batch);
    }

    pub(super) fn change(&mut self, place: Place, changes: Sides, batch: &mut Batch) {
        self.updates += 1;
        let Phase::Live { position, is_fresh, crossed } = self.phase else {
            self.open(batch);
            return self.hold(place, changes);
        };
        match place.fit(position, is_fresh) {
            Fit::Old => {}
            Fit::Next(position) => {
                self.levels.apply(&changes);
                let is_crossed = matches!(place, Place::Time(_)) && self.levels.is_crossed();
                let crossed = if is_crossed { crossed + 1 } else { 0 };
                if crossed == CROSSED_FOR_TOO_LONG {
                    return self.give_up("the book stayed crossed", batch);
                }
                self.phase = Phase::Live { position, is_fresh: false, crossed };
                self.tell_changes(&changes, batch);
            }
            Fit::Gap => {
                self.give_up("an update from the venue is missing", batch);
                self.hold(place, changes);
            }
        }
    }

    /// Whether a change that is held shows that the stream was open by `position`.
    pub fn has_heard_by(&self, position: u64) -> bool {
        self.held.front().is_some_and(|(place, _)| matches!(place.fit(position, true), Fit::Old))
    }

    /// Takes a snapshot that came apart from the changes, unless it is too old for them.
    pub(super) fn join(&mut self, position: u64, sides: &Sides, batch: &mut Batch) {
        let mut fits = self.held.iter().map(|(place, _)| place.fit(position, true));
        let is_too_old = match self.phase {
            Phase::Live { position: ours, .. } => position <= ours,
            _ => matches!(fits.find(|fit| !matches!(fit, Fit::Old)), Some(Fit::Gap)),
        };
        if !is_too_old {
            self.restart(position, sides, batch);
        }
    }

    /// Takes a snapshot that is known to be the latest word.
    pub(super) fn restart(&mut self, position: u64, sides: &Sides, batch: &mut Batch) {
        self.levels = Levels::new(sides);
        self.phase = Phase::Live { position, is_fresh: true, crossed: 0 };
        self.tell("snapshot", &self.levels.top(usize::MAX), batch);
        self.held_levels = 0;
        for (place, changes) in std::mem::take(&mut self.held) {
            self.change(place, changes, batch);
        }
    }

    /// For a venue that sends the whole book each time.
    pub(super) fn replace(&mut self, sides: &Sides, batch: &mut Batch) {
        self.updates += 1;
        let Phase::Live { .. } = self.phase else { return self.restart(0, sides, batch) };
        let next = Levels::new(sides);
        let changes = self.levels.changes_to(&next);
        self.levels = next;
        self.tell_changes(&changes, batch);
    }

    pub(super) fn attach_state(&mut self, messages: &mut [Message]) {
        if let Some(index) = self.last_in_batch.take() {
            messages[index].extras_mut().state = Some(State::Snapshot(self.version()));
        }
    }

    fn version(&self) -> Arc<Version> {
        let (symbol, channel) = (self.symbol.clone(), self.channel.clone());
        Arc::new(Version::new(self.levels.clone(), self.seq, symbol, channel))
    }

    fn hold(&mut self, place: Place, changes: Sides) {
        if matches!(place, Place::Count(_) | Place::Arrival) {
            return;
        }
        self.held_levels += changes.len() + 1;
        self.held.push_back((place, changes));
        while self.held_levels > MAX_HELD_LEVELS && self.held.len() > 1 {
            self.held_levels -= self.held.pop_front().map_or(0, |(_, oldest)| oldest.len() + 1);
        }
    }

    fn tell_changes(&mut self, changes: &Sides, batch: &mut Batch) {
        if changes.len() > 0 {
            self.tell("delta", changes, batch);
        }
    }

    fn tell(&mut self, kind: &str, sides: &Sides, batch: &mut Batch) {
        self.seq += 1;
        let payload = levels::spell(kind, &self.symbol, self.seq, sides, batch.space());
        self.last_in_batch = Some(batch.messages.len());
        batch.push(&self.channel, payload, false);
    }

    fn tell_stale(&mut self, reason: &str, batch: &mut Batch) {
        let notice =
            Bytes::copy_from_slice(&levels::spell_stale(&self.symbol, reason, batch.space()));
        self.last_in_batch = None;
        self.stale_notice = Some(notice.clone());
        batch.push(&self.channel, notice, true);
    }
}
