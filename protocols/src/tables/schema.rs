//! A table's fields and its key.

use serde::Deserialize;

#[derive(Debug, PartialEq, Eq)]
pub struct Schema {
    fields: Box<[Field]>,
    /// Places in `fields`, in the order by which rows are sorted.
    key: Box<[usize]>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Field {
    pub name: Box<str>,
    pub kind: FieldType,
    /// The most characters of a string, or bytes of a blob.
    pub size: Option<usize>,
    /// Never null. Key fields always are.
    pub required: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum FieldType {
    Integer,
    Decimal,
    String,
    Boolean,
    #[serde(alias = "date-time")]
    DateTime,
    Blob,
}

impl Field {
    /// A field that may be null, of any size.
    pub fn new(name: &str, kind: FieldType) -> Self {
        Self { name: name.into(), kind, size: None, required: false }
    }
}

impl Schema {
    /// `key` names the key's fields. The error says what is wrong with it.
    pub fn new(mut fields: Vec<Field>, key: &[impl AsRef<str>]) -> Result<Self, String> {
        let mut places = Vec::new();
        for name in key.iter().map(AsRef::as_ref) {
            let place = fields.iter().position(|field| *field.name == *name);
            let place = place.ok_or_else(|| format!("{name:?} is not one of the fields"))?;
            if places.contains(&place) {
                return Err(format!("{name:?} is named twice"));
            }
            fields[place].required = true;
            places.push(place);
        }
        if places.is_empty() {
            return Err("a table needs at least one key field".into());
        }
        Ok(Self { fields: fields.into(), key: places.into() })
    }

    pub fn fields(&self) -> &[Field] {
        &self.fields
    }

    /// The places of the key's fields.
    pub fn key(&self) -> &[usize] {
        &self.key
    }

    /// The table's own letter case wins, but Delphi finds a field in any.
    pub fn place_of(&self, name: &str) -> Option<usize> {
        let names = || self.fields.iter().map(|field| &*field.name);
        (names().position(|ours| ours == name))
            .or_else(|| names().position(|ours| ours.eq_ignore_ascii_case(name)))
    }

    /// The members `key` and `fields`, for a JSON object that describes the table.
    pub fn describe(&self) -> serde_json::Value {
        let key: Vec<_> = self.key.iter().map(|&place| &self.fields[place].name).collect();
        let fields = self.fields.iter().map(|Field { name, kind, size, required }| {
            serde_json::json!({ "name": name, "type": kind, "size": size, "required": required })
        });
        serde_json::json!({ "key": key, "fields": fields.collect::<Vec<_>>() })
    }
}
