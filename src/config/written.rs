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

    /// This without the items of `list` whose `id` no item of `later` has. The rest move up, as
    /// they have there.
    pub fn without_removed(&self, later: &Self, list: &str, id: &str) -> Self {
        let ids = |of: &Self| {
            let each = (0..).map_while(|index| of.0.get(&format!("{list}[{index}].{id}")).cloned());
            each.collect::<Vec<_>>()
        };
        let staying = ids(later);
        let is_kept: Vec<_> = ids(self).iter().map(|id| staying.contains(id)).collect();
        let place = |key: &str| {
            let (index, rest) = key.strip_prefix(list)?.strip_prefix('[')?.split_once(']')?;
            Some((is_kept.get(..=index.parse().ok()?)?, rest.to_owned()))
        };
        let entries = self.0.iter().filter_map(|(key, value)| match place(key) {
            Some(([.., false], _)) => None,
            Some(([earlier @ .., _], rest)) => {
                let index = earlier.iter().filter(|is_kept| **is_kept).count();
                Some((format!("{list}[{index}]{rest}"), value.clone()))
            }
            _ => Some((key.clone(), value.clone())),
        });
        Self(entries.collect())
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
