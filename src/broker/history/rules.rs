//! Which channels have history, and how much.

use wirehub_protocols::{Channel, Pattern};

use crate::config::{Config, channels::Policy};

/// The first that matches decides. One without a policy makes an exception to those after it.
pub struct Rules(Vec<(Pattern, Option<Policy>)>);

impl Rules {
    pub fn new(config: &Config) -> Self {
        let is_feed = |name: &str| config.feeds.iter().any(|feed| feed.name == name);
        let mut rules = Vec::new();
        for (place, rule) in config.channels.iter().enumerate() {
            let mut spellings = vec![rule.pattern.clone()];
            // A symbol may be written in either case, and a feed publishes it in one.
            if let [feed, kind, symbol, rest @ ..] =
                &rule.pattern.to_string().split('.').collect::<Vec<_>>()[..]
                && is_feed(feed)
            {
                for cased in [symbol.to_lowercase(), symbol.to_uppercase()] {
                    let text = [&[*feed, *kind, &cased], rest].concat().join(".");
                    spellings.extend(Pattern::parse(&text).ok().filter(|_| cased != *symbol));
                }
            }
            rules.extend(spellings.into_iter().map(|pattern| (pattern, rule.policy(place))));
        }
        Self(rules)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn has_durable(&self) -> bool {
        self.0.iter().any(|(_, policy)| policy.is_some_and(|policy| policy.is_durable))
    }

    pub fn patterns(&self, is_durable: bool) -> Vec<Pattern> {
        let rules = self
            .0
            .iter()
            .filter(|(_, policy)| policy.is_some_and(|it| it.is_durable == is_durable));
        rules.map(|(pattern, _)| pattern.clone()).collect()
    }

    pub fn find(&self, channel: &Channel) -> Option<Policy> {
        self.0.iter().find(|(pattern, _)| pattern.matches(channel))?.1
    }
}
