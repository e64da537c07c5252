//! What one write makes of a table.

use std::sync::Arc;

use foldhash::HashSet;
use wirehub_protocols::{
    Message, Refusal, State,
    tables::{Change, Key, Row, Update, UpdateKind},
};

use super::version::Version;

/// The messages of one write are in memory together.
const MAX_WRITE_BYTES: usize = 64 << 20;

pub struct Write {
    changes: Vec<Change>,
    /// Its rows are to be the whole table, and only the differences are announced.
    replaces: bool,
}

/// A change that is announced.
pub struct Effect {
    pub kind: UpdateKind,
    /// For a deletion, as it was.
    pub row: Row,
    changed: Vec<usize>,
}

impl Write {
    pub fn of(changes: Vec<Change>) -> Self {
        Self { changes, replaces: false }
    }

    pub fn replacing(rows: Vec<Change>) -> Self {
        Self { changes: rows.into_iter().map(Change::whole).collect(), replaces: true }
    }

    /// The rows that it may change in `version`.
    pub fn keys<'a>(&'a self, version: &'a Version) -> HashSet<&'a Key> {
        let all = self.replaces.then(|| version.keys()).into_iter().flatten();
        self.changes.iter().map(Change::key).chain(all).collect()
    }

    /// Applies all of it to a copy of `version`. `admit` sees each row before and after.
    pub fn apply(
        &self,
        version: &Version,
        admit: impl Fn(Option<&Row>, &Row) -> Result<(), Refusal>,
    ) -> Result<(Version, Vec<Effect>), Refusal> {
        let mut gone = Vec::new();
        if self.replaces {
            let kept: HashSet<_> = self.changes.iter().map(Change::key).collect();
            gone.extend(
                version.keys().filter(|key| !kept.contains(key)).cloned().map(Change::delete_key),
            );
        }
        let (mut next, mut effects, mut bytes) = (version.clone(), Vec::new(), 0);
        for change in gone.iter().chain(&self.changes) {
            let Some(effect) = Effect::of(change, &mut next, &admit)? else { continue };
            if self.replaces && effect.kind == UpdateKind::Update && effect.changed.is_empty() {
                continue;
            }
            bytes += size_of::<Message>() + effect.row.as_str().len();
            if bytes > MAX_WRITE_BYTES {
                let cause = format!("one write may change at most {MAX_WRITE_BYTES} bytes of rows");
                return Err(Refusal::OverLimit(cause));
            }
            effects.push(effect);
        }
        next.seq += effects.len() as u64;
        Ok((next, effects))
    }
}

impl Effect {
    /// Makes `change` to the rows of `version`, and leaves its number to the caller.
    pub fn of(
        change: &Change,
        version: &mut Version,
        admit: impl Fn(Option<&Row>, &Row) -> Result<(), Refusal>,
    ) -> Result<Option<Self>, Refusal> {
        let (row, changed) =
            change.apply(&version.table.schema, version.get(change.key()))?.unzip();
        let old = version.set(change.key(), row.clone());
        row.iter().try_for_each(|row| admit(old.as_ref(), row))?;
        let (kind, row) = match (old, row) {
            (None, Some(row)) => (UpdateKind::Insert, row),
            (Some(_), Some(row)) => (UpdateKind::Update, row),
            (Some(old), None) => (UpdateKind::Delete, old),
            (None, None) => return Ok(None),
        };
        Ok(Some(Self { kind, row, changed: changed.unwrap_or_default() }))
    }
}

/// The messages for the `effects` that have led to `version`.
pub fn announce(version: &Arc<Version>, effects: &[Effect]) -> Vec<Message> {
    let seqs = version.seq + 1 - effects.len() as u64..;
    let message = |(Effect { kind, row, changed }, seq): (&Effect, u64)| {
        with_state(Update::change(&version.table, *kind, seq, row, changed), version)
    };
    effects.iter().zip(seqs).map(message).collect()
}

/// No subscriber starts in the middle of a batch, so each message can carry the last state.
pub fn with_state(mut message: Message, version: &Arc<Version>) -> Message {
    message.extras_mut().state = Some(State::Snapshot(version.clone()));
    message
}
