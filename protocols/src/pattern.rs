//! Patterns: the sets of channels that subscriptions and grants name.

use std::{fmt, str::FromStr, sync::Arc};

use crate::{
    Channel, NameError,
    channel::{check, swap_separators},
};

/// One channel, or many by wildcard. Cheap to clone.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Pattern {
    Exact(Channel),
    Wild(Arc<Wildcard>),
}

/// A pattern that matches more than one channel.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Wildcard {
    pub segments: Box<[Segment]>,
    /// Whether any number of further segments may follow, as after `#`.
    pub open: bool,
}

/// What one segment of a channel must be.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Segment {
    Literal(Box<str>),
    /// With an empty prefix this is `*`; with more, the end of an sgc mask.
    StartsWith(Box<str>),
}

impl Pattern {
    /// The hub's own spelling: `*` is one segment, and a final `#` zero or more.
    pub fn parse(text: &str) -> Result<Self, NameError> {
        Self::parse_with(text, "*")
    }

    /// An MQTT topic filter, in which `+` is one level and `*` an ordinary character.
    pub fn from_topic_filter(filter: &str) -> Result<Self, NameError> {
        if filter.split('/').any(|level| level.len() > 1 && level.contains(['+', '#'])) {
            return Err(NameError::PartialWildcard);
        }
        Self::parse_with(&swap_separators(filter), "+")
    }

    /// sgc's spelling: as [`Self::parse`], but a final `*` attached to other text is a prefix mask.
    pub fn from_mask(mask: &str) -> Result<Self, NameError> {
        let pattern = Self::parse(mask)?;
        let last = mask.rsplit('.').next().unwrap_or(mask);
        let Some(prefix) = last.strip_suffix('*').filter(|prefix| !prefix.is_empty()) else {
            return Ok(pattern);
        };
        let (mut segments, _) = pattern.parts();
        segments.pop();
        segments.push(Segment::StartsWith(prefix.into()));
        Self::from_parts(segments, true)
    }

    pub fn matches(&self, channel: &Channel) -> bool {
        match self {
            Self::Exact(exact) => exact == channel,
            Self::Wild(wildcard) => {
                let mut names = channel.segments();
                let mut segments = wildcard.segments.iter();
                segments.all(|segment| names.next().is_some_and(|name| segment.matches(name)))
                    && (wildcard.open || names.next().is_none())
            }
        }
    }

    /// The pattern of just those channels that both match, if there are any.
    pub fn intersect(&self, other: &Self) -> Option<Self> {
        let (ours, theirs) = match (self, other) {
            (Self::Exact(channel), pattern) | (pattern, Self::Exact(channel)) => {
                return pattern.matches(channel).then(|| Self::Exact(channel.clone()));
            }
            (Self::Wild(ours), Self::Wild(theirs)) => (ours, theirs),
        };
        let (short, long) = if ours.segments.len() <= theirs.segments.len() {
            (ours, theirs)
        } else {
            (theirs, ours)
        };
        if short.segments.len() < long.segments.len() && !short.open {
            return None;
        }
        let narrowed = long.segments.iter().enumerate().map(|(index, segment)| {
            short
                .segments
                .get(index)
                .map_or(Some(segment), |other| segment.narrower(other))
                .cloned()
        });
        Self::from_parts(narrowed.collect::<Option<_>>()?, short.open && long.open).ok()
    }

    /// The leading segments that are spelled out, before any wildcard.
    pub fn spelled_segments(&self) -> Vec<&str> {
        match self {
            Self::Exact(channel) => channel.segments().collect(),
            Self::Wild(wildcard) => wildcard.segments.iter().map_while(Segment::literal).collect(),
        }
    }

    /// How many [`Self::spelled_segments`] there are.
    pub fn spelled_length(&self) -> usize {
        match self {
            Self::Exact(channel) => channel.segments().count(),
            Self::Wild(wildcard) => wildcard.segments.iter().map_while(Segment::literal).count(),
        }
    }

    fn parse_with(text: &str, one_segment: &str) -> Result<Self, NameError> {
        check(text)?;
        if !text.split('.').any(|name| name == one_segment || name == "#") {
            return Channel::literal(text).map(Self::Exact);
        }
        let mut names: Vec<&str> = text.split('.').collect();
        let open = names.pop_if(|last| *last == "#").is_some();
        let segments = names.into_iter().map(|name| match name {
            "#" => Err(NameError::RestNotLast),
            _ if name == one_segment => Ok(Segment::StartsWith("".into())),
            _ => Ok(Segment::Literal(name.into())),
        });
        Self::from_parts(segments.collect::<Result<_, _>>()?, open)
    }

    fn from_parts(segments: Vec<Segment>, open: bool) -> Result<Self, NameError> {
        match segments.iter().map(Segment::literal).collect::<Option<Vec<_>>>() {
            Some(names) if !open => Channel::literal(&names.join(".")).map(Self::Exact),
            _ => Ok(Self::Wild(Arc::new(Wildcard { segments: segments.into(), open }))),
        }
    }

    fn parts(&self) -> (Vec<Segment>, bool) {
        match self {
            Self::Exact(channel) => {
                (channel.segments().map(|name| Segment::Literal(name.into())).collect(), false)
            }
            Self::Wild(wildcard) => (wildcard.segments.to_vec(), wildcard.open),
        }
    }
}

impl Segment {
    fn literal(&self) -> Option<&str> {
        match self {
            Self::Literal(name) => Some(name),
            Self::StartsWith(_) => None,
        }
    }

    fn matches(&self, name: &str) -> bool {
        match self {
            Self::Literal(literal) => **literal == *name,
            Self::StartsWith(prefix) => name.starts_with(&**prefix),
        }
    }

    /// Two segments either share no name, or one covers the other.
    fn narrower<'a>(&'a self, other: &'a Self) -> Option<&'a Self> {
        let covers = |wide: &Self, narrow: &Self| match (wide, narrow) {
            (_, Self::Literal(name)) | (Self::StartsWith(_), Self::StartsWith(name)) => {
                wide.matches(name)
            }
            (Self::Literal(_), Self::StartsWith(_)) => false,
        };
        if covers(other, self) { Some(self) } else { covers(self, other).then_some(other) }
    }
}

impl FromStr for Pattern {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        Self::parse(text)
    }
}

impl<'de> serde::Deserialize<'de> for Pattern {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::parse(&String::deserialize(deserializer)?).map_err(serde::de::Error::custom)
    }
}

/// For people to read. An MQTT level that is literally `*` prints like the wildcard.
impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (segments, open) = self.parts();
        let names = segments.iter().map(|segment| match segment {
            Segment::Literal(name) => name.to_string(),
            Segment::StartsWith(prefix) => format!("{prefix}*"),
        });
        f.write_str(&names.chain(open.then(|| "#".to_owned())).collect::<Vec<_>>().join("."))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn matches(pattern: Result<Pattern, NameError>, channel: &str) -> bool {
        pattern.unwrap().matches(&Channel::literal(channel).unwrap())
    }

    #[test]
    fn star_is_one_segment_and_hash_is_zero_or_more() {
        assert!(matches(Pattern::parse("a.*"), "a.b"));
        assert!(matches(Pattern::parse("a.*"), "a."));
        assert!(!matches(Pattern::parse("a.*"), "a"));
        assert!(!matches(Pattern::parse("a.*"), "a.b.c"));
        assert!(matches(Pattern::parse("a.#"), "a"));
        assert!(matches(Pattern::parse("a.#"), "a.b.c"));
        assert!(!matches(Pattern::parse("a.#"), "ab"));
        assert_eq!(Pattern::parse("a.#.b"), Err(NameError::RestNotLast));
    }

    #[test]
    fn an_mqtt_star_is_no_wildcard() {
        assert!(matches(Pattern::from_topic_filter("a/*"), "a.*"));
        assert!(!matches(Pattern::from_topic_filter("a/*"), "a.b"));
        assert!(matches(Pattern::from_topic_filter("+/v1.2/#"), "a.v1/2.c"));
        assert_eq!(Pattern::from_topic_filter("a/b+"), Err(NameError::PartialWildcard));
    }

    #[test]
    fn a_mask_is_a_prefix_of_the_whole_name() {
        for name in ["news", "newsroom", "news.uk"] {
            assert!(matches(Pattern::from_mask("news*"), name));
        }
        assert!(matches(Pattern::from_mask("weather/usa/*"), "weather/usa/ny"));
        assert!(!matches(Pattern::from_mask("news*"), "new"));
        assert!(!matches(Pattern::from_mask("news.*"), "news.uk.today"));
    }

    #[test]
    fn an_intersection_matches_exactly_what_both_match() {
        let words = |parts: &[&str]| {
            let mut all: Vec<String> = parts.iter().map(|part| part.to_string()).collect();
            for shorter in 0..parts.len() * (1 + parts.len()) {
                let head = all[shorter].clone();
                all.extend(parts.iter().map(|part| format!("{head}.{part}")));
            }
            all
        };
        let patterns: Vec<_> = words(&["a", "ab", "a*", "*", "#"])
            .iter()
            .flat_map(|text| Pattern::from_mask(text))
            .collect();
        let channels: Vec<_> =
            words(&["a", "ab", "b"]).iter().flat_map(|name| Channel::parse(name)).collect();
        for ours in &patterns {
            for theirs in &patterns {
                let both = ours.intersect(theirs);
                for channel in &channels {
                    assert_eq!(
                        both.as_ref().is_some_and(|both| both.matches(channel)),
                        ours.matches(channel) && theirs.matches(channel),
                        "{ours} and {theirs} on {channel}"
                    );
                }
            }
        }
    }
}
