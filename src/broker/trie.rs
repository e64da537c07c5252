//! A trie of wildcard patterns, by segment.

use std::str::Split;

use foldhash::HashMap;
use wirehub_protocols::{Channel, Segment, Wildcard};

/// Holds a `T` for each wildcard. Matching costs the channel's length, not the number of patterns.
pub struct Trie<T> {
    /// The value of the pattern that ends here.
    closed: Option<T>,
    /// The value of the pattern that goes on with `#`.
    open: Option<T>,
    literals: HashMap<Box<str>, Trie<T>>,
    /// By prefix; `*` is the empty one.
    prefixes: HashMap<Box<str>, Trie<T>>,
}

impl<T> Default for Trie<T> {
    fn default() -> Self {
        Self {
            closed: None,
            open: None,
            literals: HashMap::default(),
            prefixes: HashMap::default(),
        }
    }
}

impl<T> Trie<T> {
    /// Lets `change` set, alter or clear the value of `wildcard`.
    pub fn edit(&mut self, wildcard: &Wildcard, change: impl FnOnce(&mut Option<T>)) {
        self.edit_below(&wildcard.segments, wildcard.open, change);
    }

    /// Calls `found` with the value of each pattern that matches `channel`.
    pub fn visit(&self, channel: &Channel, found: &mut impl FnMut(&T)) {
        self.visit_below(channel.segments(), found);
    }

    /// Calls `found` with the spelling and the value of every pattern.
    pub fn each(&self, found: &mut impl FnMut(String, &T)) {
        self.each_below("", found);
    }

    pub fn is_empty(&self) -> bool {
        self.closed.is_none()
            && self.open.is_none()
            && self.literals.is_empty()
            && self.prefixes.is_empty()
    }

    fn edit_below(
        &mut self,
        segments: &[Segment],
        open: bool,
        change: impl FnOnce(&mut Option<T>),
    ) {
        let (children, key) = match segments.first() {
            None => return change(if open { &mut self.open } else { &mut self.closed }),
            Some(Segment::Literal(name)) => (&mut self.literals, name),
            Some(Segment::StartsWith(prefix)) => (&mut self.prefixes, prefix),
        };
        let child = children.entry(key.clone()).or_default();
        child.edit_below(&segments[1..], open, change);
        if child.is_empty() {
            children.remove(key);
            if children.len() < children.capacity() / 8 {
                children.shrink_to_fit();
            }
        }
    }

    /// Each segment of `path` is followed by a dot.
    fn each_below(&self, path: &str, found: &mut impl FnMut(String, &T)) {
        if let Some((value, spelling)) = self.closed.as_ref().zip(path.strip_suffix('.')) {
            found(spelling.into(), value);
        }
        self.open.iter().for_each(|value| found(format!("{path}#"), value));
        for (children, mark) in [(&self.literals, ""), (&self.prefixes, "*")] {
            for (name, child) in children {
                child.each_below(&format!("{path}{name}{mark}."), found);
            }
        }
    }

    fn visit_below(&self, mut names: Split<'_, char>, found: &mut impl FnMut(&T)) {
        self.open.iter().for_each(&mut *found);
        let Some(name) = names.next() else {
            return self.closed.iter().for_each(found);
        };
        let mut descend = |child: &Self| child.visit_below(names.clone(), found);
        self.literals.get(name).into_iter().for_each(&mut descend);
        // Try whichever is fewer: the prefixes that are subscribed, or those that the name has.
        if self.prefixes.len() <= name.len() {
            let matching = self.prefixes.iter().filter(|(prefix, _)| name.starts_with(&***prefix));
            matching.for_each(|(_, child)| descend(child));
        } else {
            (0..=name.len())
                .filter_map(|end| self.prefixes.get(name.get(..end)?))
                .for_each(descend);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};
    use wirehub_protocols::Pattern;

    use super::*;

    fn random_name(random: &mut StdRng, segments: &[&str]) -> String {
        let length = random.random_range(1..=4);
        (0..length).map(|_| *segments.choose(random).unwrap()).collect::<Vec<_>>().join(".")
    }

    #[test]
    fn agrees_with_trying_every_pattern() {
        for seed in 0..20 {
            let random = &mut StdRng::seed_from_u64(seed);
            let (mut trie, mut model) = (Trie::default(), BTreeSet::new());
            let toggle = |trie: &mut Trie<String>, text: &String, on: bool| {
                let Ok(Pattern::Wild(wildcard)) = Pattern::from_mask(text) else { return false };
                trie.edit(&wildcard, |value| *value = on.then(|| text.clone()));
                true
            };
            for _ in 0..200 {
                let text = random_name(random, &["a", "é", "", "*", "*", "#", "a*", "é*", "ab*"]);
                let on = !model.remove(&text);
                if toggle(&mut trie, &text, on) && on {
                    model.insert(text);
                }

                let Ok(channel) = Channel::parse(&random_name(random, &["a", "é", "", "ab"]))
                else {
                    continue;
                };
                let mut found = Vec::new();
                trie.visit(&channel, &mut |text| found.push(text.clone()));
                found.sort();
                let expected =
                    model.iter().filter(|text| Pattern::from_mask(text).unwrap().matches(&channel));
                assert_eq!(found, expected.cloned().collect::<Vec<_>>(), "seed {seed}, {channel}");
            }
            model.iter().for_each(|text| assert!(toggle(&mut trie, text, false)));
            assert!(trie.is_empty(), "seed {seed} left nodes behind");
        }
    }
}
