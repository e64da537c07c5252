//! The subjects whose earlier tokens are void, in memory and on disk.

use std::sync::Arc;

use anyhow::Context;
use foldhash::HashMap;
use parking_lot::RwLock;
use wirehub_protocols::Refusal;

use super::Changes;
use crate::store::{
    Space, Store, Ticket,
    record::{Fields, Reader},
};

const MAX_SUBJECT_BYTES: usize = 1024;
const MAX_SUBJECTS: usize = 1_000_000;

#[derive(Default)]
pub struct Revocations {
    /// For each subject, the Unix second from which its tokens are good again.
    by_subject: RwLock<HashMap<Box<str>, u64>>,
    pub(super) changes: Arc<Changes>,
}

impl Revocations {
    pub fn load(store: &Store) -> anyhow::Result<Self> {
        let read = || {
            let records = store.scan(Fields::key(Space::Revocations).as_bytes(), &[])?;
            let entries = records.map(|record| {
                let (key, value) = record?;
                Ok((Reader::key(&key).text()?.into(), Reader::value(&value)?.number()?))
            });
            entries.collect::<anyhow::Result<_>>()
        };
        let by_subject = RwLock::new(read().context("cannot load the revocations")?);
        Ok(Self { by_subject, changes: Arc::default() })
    }

    /// In order of subject.
    pub fn list(&self) -> Vec<(Box<str>, u64)> {
        let mut all: Vec<_> =
            self.by_subject.read().iter().map(|(subject, at)| (subject.clone(), *at)).collect();
        all.sort_unstable();
        all
    }

    pub(super) fn voids(&self, subject: &str, issued_at: u64) -> bool {
        self.by_subject.read().get(subject).is_some_and(|before| issued_at < *before)
    }

    /// Voids the tokens of `subject` that were issued before the Unix second `before`, at once. The
    /// later of two revocations stands, so their order is free.
    pub fn add(&self, subject: &str, before: u64, store: &Store) -> Result<Ticket, Refusal> {
        if !(1..=MAX_SUBJECT_BYTES).contains(&subject.len()) {
            return Err(Refusal::Invalid(format!("a subject has 1 to {MAX_SUBJECT_BYTES} bytes")));
        }
        let mut all = self.by_subject.write();
        let known = all.get(subject).copied();
        if known.is_none() && all.len() >= MAX_SUBJECTS {
            return Err(Refusal::OverLimit(format!(
                "{MAX_SUBJECTS} subjects are revoked already: change the signing key instead"
            )));
        }
        let mut writes = store.writes();
        if known >= Some(before) {
            // The ticket covers whatever wrote it.
            writes.then(drop);
        } else {
            all.insert(subject.into(), before);
            let key = Fields::key(Space::Revocations).bytes(subject);
            writes.put(key.done(), Fields::value().number(before).done());
            self.changes.announce();
        }
        Ok(writes.ticket())
    }
}
