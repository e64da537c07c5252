//! Rows, their keys, and changes to them.

use std::sync::Arc;

use super::{Format, Schema, value::Value};
use crate::{
    Refusal,
    json::{Members, Text, write_name},
};

const MAX_KEY_BYTES: usize = 1024;
/// How much of an unknown field's name an error repeats.
const SHOWN_NAME_CHARS: usize = 64;

/// Bytes that sort as the values of the key's fields do. Cheap to clone.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key(Arc<[u8]>);

/// A JSON object with every field of its table, in order, in [`Format::PLAIN`]. Cheap to clone.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Row(Arc<str>);

/// What a writer wants done to one row, checked against the schema.
#[derive(Debug)]
pub struct Change {
    key: Key,
    /// By field, `None` where it is not given. Without any, the row is deleted.
    values: Option<Box<[Option<Value>]>>,
}

/// How a row breaks its schema.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum RowError {
    #[error("a row must be a JSON object")]
    NotAnObject,
    #[error("field {name:?}: {cause}")]
    Field { name: String, cause: String },
    #[error("a key may have at most {MAX_KEY_BYTES} bytes")]
    KeyTooLong,
}

impl Key {
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

impl Row {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Reads a row that was stored, perhaps under an older schema: a field that has gone is left
    /// out, and a new one is null.
    pub fn restore(schema: &Schema, json: &str) -> Result<(Key, Self), RowError> {
        let values = read(schema, &Format::PLAIN, json, |_| true, |_| true)?;
        let change = Change { key: key_of(schema, &values)?, values: Some(values) };
        let (row, _) = change.apply(schema, None)?.ok_or(RowError::NotAnObject)?;
        Ok((change.key, row))
    }

    /// Appends the fields of the plain row `json` that are `wanted`, in `format`.
    pub(crate) fn respell(
        schema: &Schema,
        json: &str,
        format: &Format,
        wanted: impl Fn(usize) -> bool,
        out: &mut Vec<u8>,
    ) -> Result<(), RowError> {
        let values = read(schema, &Format::PLAIN, json, wanted, |_| false)?;
        out.push(b'{');
        for (field, value) in schema.fields().iter().zip(values) {
            if let Some(value) = value {
                write_name(&field.name, out);
                value.write(format, out);
            }
        }
        out.push(b'}');
        Ok(())
    }
}

impl Change {
    /// Inserts the row `json`, or sets those of its fields that are given.
    pub fn upsert(schema: &Schema, format: &Format, json: &str) -> Result<Self, RowError> {
        Self::upsert_ignoring(&[], schema, format, json)
    }

    /// Like [`Self::upsert`], where `members` that are no fields of the table are not a mistake.
    pub(crate) fn upsert_ignoring(
        members: &[&str],
        schema: &Schema,
        format: &Format,
        json: &str,
    ) -> Result<Self, RowError> {
        let values = read(schema, format, json, |_| true, |name| members.contains(&name))?;
        Ok(Self { key: key_of(schema, &values)?, values: Some(values) })
    }

    /// Deletes the row with the key of `json`, whose other fields do not matter.
    pub fn delete(schema: &Schema, format: &Format, json: &str) -> Result<Self, RowError> {
        let values = read(schema, format, json, |place| schema.key().contains(&place), |_| true)?;
        Ok(Self::delete_key(key_of(schema, &values)?))
    }

    /// Makes the fields that are not given null, as for a new row.
    pub fn whole(mut self) -> Self {
        self.values.iter_mut().flatten().for_each(|value| _ = value.get_or_insert(Value::Null));
        self
    }

    pub fn delete_key(key: Key) -> Self {
        Self { key, values: None }
    }

    pub fn key(&self) -> &Key {
        &self.key
    }

    /// The row that this makes of `old`, and the places of the fields that differ.
    pub fn apply(
        &self,
        schema: &Schema,
        old: Option<&Row>,
    ) -> Result<Option<(Row, Vec<usize>)>, RowError> {
        let Some(values) = &self.values else { return Ok(None) };
        let old = old.map(|row| members_of(&row.0)).transpose()?;
        let (mut row, mut changed) = (vec![b'{'], Vec::new());
        for (place, (field, value)) in schema.fields().iter().zip(values).enumerate() {
            let before = old.as_ref().and_then(|old| old.0.get(place));
            let before = before.map_or("null", |(_, json)| json.get()).as_bytes();
            write_name(&field.name, &mut row);
            let start = row.len();
            match value {
                // A key keeps its first spelling, so that no client takes 1.5 and 1.50 for two rows.
                Some(value) if old.is_none() || !schema.key().contains(&place) => {
                    value.write(&Format::PLAIN, &mut row)
                }
                _ => row.extend(before),
            }
            if field.required && row[start..] == *b"null" {
                return Err(RowError::field(&field.name, "a value is required"));
            }
            changed.extend((row[start..] != *before).then_some(place));
        }
        row.push(b'}');
        Ok(Some((Row(String::from_utf8_lossy(&row).into()), changed)))
    }

    /// About how much memory this takes apart from its text, for limits.
    pub(crate) fn overhead(&self) -> usize {
        size_of::<Self>() + self.key.0.len() + self.values.as_deref().map_or(0, size_of_val)
    }
}

fn read(
    schema: &Schema,
    format: &Format,
    json: &str,
    wanted: impl Fn(usize) -> bool,
    may_be_unknown: impl Fn(&str) -> bool,
) -> Result<Box<[Option<Value>]>, RowError> {
    let mut values: Box<[_]> = vec![None; schema.fields().len()].into();
    for (Text(name), json) in members_of(json)?.0 {
        match schema.place_of(&name) {
            Some(place) if wanted(place) => {
                let value = Value::read(json.get(), &schema.fields()[place], format)
                    .map_err(|cause| RowError::field(&name, &cause))?;
                if values[place].replace(value).is_some() {
                    return Err(RowError::field(&name, "it is given twice"));
                }
            }
            None if !may_be_unknown(&name) => {
                let name: String = name.chars().take(SHOWN_NAME_CHARS).collect();
                return Err(RowError::field(&name, "the table has no such field"));
            }
            _ => {}
        }
    }
    Ok(values)
}

fn key_of(schema: &Schema, values: &[Option<Value>]) -> Result<Key, RowError> {
    let mut key = Vec::new();
    for &place in schema.key() {
        let value = values[place].as_ref().filter(|value| **value != Value::Null);
        let missing = || RowError::field(&schema.fields()[place].name, "a key field needs a value");
        value.ok_or_else(missing)?.write_key(&mut key);
    }
    if key.len() > MAX_KEY_BYTES { Err(RowError::KeyTooLong) } else { Ok(Key(key.into())) }
}

impl RowError {
    fn field(name: &str, cause: &str) -> Self {
        Self::Field { name: name.into(), cause: cause.into() }
    }
}

impl From<RowError> for Refusal {
    fn from(error: RowError) -> Self {
        Self::Invalid(error.to_string())
    }
}

fn members_of(json: &str) -> Result<Members<'_>, RowError> {
    serde_json::from_str(json).map_err(|_| RowError::NotAnObject)
}
