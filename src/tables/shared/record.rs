//! The bytes of a table's links: those of its changes, and those of its checkpoints.

use std::sync::Arc;

use bytes::Bytes;
use wirehub_protocols::{
    Refusal,
    tables::{Change, Format, Row, RowError, Table, UpdateKind},
};

use crate::{
    cluster::unavailable,
    store::record::{Fields, Reader, RecordError},
    tables::{edit::Effect, storage::ADVICE, version::Version},
};

#[derive(Default, Clone, Copy)]
pub struct Head {
    /// In a change: the bytes of changes since a checkpoint was last due.
    pub logged: u64,
    /// In a checkpoint: the last link of changes that it includes, and the table's `seq` there.
    pub sequence: u64,
    pub seq: u64,
}

impl Head {
    pub fn write(self, table: &Table) -> Bytes {
        let numbers = [self.logged, self.sequence, self.seq];
        numbers.into_iter().fold(Fields::value(), Fields::number).bytes(key_of(table)).done().into()
    }

    pub fn read(bytes: &[u8], table: &Table) -> Result<Self, Refusal> {
        let read = || -> Result<_, RecordError> {
            let mut fields = Reader::value(bytes)?;
            let head = Self {
                logged: fields.amount()?,
                sequence: fields.amount()?,
                seq: fields.amount()?,
            };
            Ok((head, fields.text()?))
        };
        let (head, key) = read().map_err(unavailable)?;
        if key == key_of(table) { Ok(head) } else { Err(misfit(table, "its key has changed")) }
    }
}

pub fn write_effects(effects: &[Effect]) -> Bytes {
    let add = |fields: Fields, effect: &Effect| {
        fields.flag(effect.kind == UpdateKind::Delete).bytes(effect.row.as_str())
    };
    Fields::value().list(effects, add).done().into()
}

/// As the changes that would fill an empty table.
pub fn write_rows(version: Arc<Version>) -> Bytes {
    let fields = Fields::value().number(version.count() as u64);
    version.rows().fold(fields, |fields, row| fields.flag(false).bytes(row.as_str())).done().into()
}

/// Applies a link's changes, which were perhaps made under another schema. With `effects`, they are
/// added there.
pub fn apply(
    body: &[u8],
    version: &mut Version,
    mut effects: Option<&mut Vec<Effect>>,
) -> Result<(), Refusal> {
    let (table, mut fields) = (version.table.clone(), Reader::value(body).map_err(unavailable)?);
    let unfit = |error: RowError| {
        misfit(&table, format_args!("a stored row does not fit its fields: {error}"))
    };
    for _ in 0..fields.number().map_err(unavailable)? {
        let (is_deletion, json) =
            (fields.flag().map_err(unavailable)?, fields.text().map_err(unavailable)?);
        let (key, row) = Row::restore(&table.schema, json).map_err(unfit)?;
        version.seq += 1;
        let Some(effects) = &mut effects else {
            version.set(&key, (!is_deletion).then_some(row));
            continue;
        };
        let change = match is_deletion {
            true => Change::delete_key(key),
            false => Change::upsert(&table.schema, &Format::PLAIN, row.as_str()).map_err(unfit)?,
        };
        effects.extend(Effect::of(&change, version, |_, _| Ok(()))?);
    }
    Ok(())
}

fn key_of(table: &Table) -> String {
    let field = |place: &usize| table.schema.fields()[*place].name.to_lowercase();
    serde_json::Value::from_iter(table.schema.key().iter().map(field)).to_string()
}

fn misfit(table: &Table, cause: impl std::fmt::Display) -> Refusal {
    Refusal::Unavailable(format!("cannot load the table {:?}: {cause} ({ADVICE})", table.name))
}
