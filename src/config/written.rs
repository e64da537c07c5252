//! The configuration as it was written, for telling what a reload changes.

use std::collections::BTreeMap;

use toml::de::DeValue;

use super::document::child_key;

/// Each value by its key, such as `feeds[0].url`. It has no `Debug`, since it holds secrets.
#[derive(Default)]
pub struct Written(BTreeMap<String, String>);

impl Written {
    /// The keys that only one of the two has, or that they have with different values.
    pub fn differences<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = &'a str> {
        let changed = self.0.iter().filter(|(key, value)| other.0.get(*key) != Some(value));
        let removed = other.0.iter().filter(|(key, _)| !self.0.contains_key(*key));
        changed.chain(removed).map(|(key, _)| &**key)
    }

    pub(super) fn of(root: &DeValue<'_>) -> Self {
        let mut written = Self::default();
        written.add(String::new(), root);
        written
    }

    fn add(&mut self, key: String, value: &DeValue<'_>) {
        match value {
            DeValue::Table(table) if !table.is_empty() || key.is_empty() => {
                for (name, item) in table {
                    self.add(child_key(&key, name.get_ref()), item.get_ref());
                }
            }
            DeValue::Array(items) if !items.is_empty() => {
                for (index, item) in items.iter().enumerate() {
                    self.add(format!("{key}[{index}]"), item.get_ref());
                }
            }
            _ => drop(self.0.insert(key, format!("{value:?}"))),
        }
    }
}
