//! Rules that give a channel another name on the other side of a bridge.

use serde::Deserialize;
use wirehub_protocols::{Channel, Pattern};

/// Each wildcard of `to` stands for what the same one of `from` matched.
#[derive(Clone, PartialEq, Deserialize)]
#[serde(try_from = "Written")]
pub struct Rule {
    pub pattern: Pattern,
    from: String,
    to: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Written {
    from: String,
    to: String,
}

impl Rule {
    pub fn new(from: String, to: String) -> Result<Self, String> {
        let pattern = Pattern::parse(&from).map_err(|cause| format!("`from`: {cause}"))?;
        Pattern::parse(&to).map_err(|cause| format!("`to`: {cause}"))?;
        let given: Vec<_> = wildcards(&from).collect();
        if !given.starts_with(&wildcards(&to).collect::<Vec<_>>()) {
            return Err("`to` has a wildcard that `from` does not have in the same order".into());
        }
        Ok(Self { pattern, from, to })
    }

    /// The first segment of every name that the rule gives, if they share one.
    pub fn root(&self) -> Option<&str> {
        self.to.split('.').next().filter(|segment| !is_wildcard(segment))
    }

    /// The one channel that it matches, unless it has a wildcard.
    pub fn channel(&self) -> Option<&Channel> {
        match &self.pattern {
            Pattern::Exact(channel) => Some(channel),
            Pattern::Wild(_) => None,
        }
    }

    /// This rule of one channel, for the spelling under which that is published.
    pub fn respelled(&self, channel: Channel) -> Self {
        Self { from: channel.to_string(), pattern: Pattern::Exact(channel), to: self.to.clone() }
    }

    /// The new name, if the rule matches.
    pub fn apply(&self, name: &str) -> Option<String> {
        let (mut segments, mut matched) = (name.split('.'), Vec::new());
        for wanted in self.from.split('.') {
            match wanted {
                "#" => matched.push(segments.by_ref().collect()),
                "*" => matched.push(vec![segments.next()?]),
                _ if segments.next()? == wanted => {}
                _ => return None,
            }
        }
        let mut matched = matched.into_iter();
        let renamed = self.to.split('.').flat_map(|segment| {
            if is_wildcard(segment) { matched.next().unwrap_or_default() } else { vec![segment] }
        });
        segments.next().is_none().then(|| renamed.collect::<Vec<_>>().join("."))
    }
}

impl TryFrom<Written> for Rule {
    type Error = String;

    fn try_from(Written { from, to }: Written) -> Result<Self, String> {
        Self::new(from, to)
    }
}

fn is_wildcard(segment: &str) -> bool {
    matches!(segment, "*" | "#")
}

fn wildcards(pattern: &str) -> impl Iterator<Item = &str> {
    pattern.split('.').filter(|segment| is_wildcard(segment))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wildcards_carry_over() {
        for (from, to, name, renamed) in [
            ("a.#", "b.c.#", "a.x.y", Some("b.c.x.y")),
            ("a.#", "b.#", "a", Some("b")),
            ("a.*.c.#", "*.#", "a.x.c.y", Some("x.y")),
            ("a.*", "all", "a.x", Some("all")),
            ("a.*", "b.*", "a.x.y", None),
            ("a.b", "c", "a", None),
        ] {
            let rule = Rule::new(from.into(), to.into()).unwrap();
            assert_eq!(rule.apply(name).as_deref(), renamed, "{from} on {name}");
        }
        assert!(Rule::new("a.*".into(), "b.#".into()).is_err());
    }
}
