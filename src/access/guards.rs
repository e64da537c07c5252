//! Guarded channels: those that a wildcard reaches only if the grant spells out the guarded part.

use wirehub_protocols::{Channel, Pattern};

/// What an application's signature opens, and a wildcard does not.
const SIGNED_PREFIXES: [&str; 3] = ["private-", "presence-", "#server-to-user-"];

#[derive(Debug, Clone, Default)]
pub struct Guards {
    pub feeds: Vec<String>,
    pub bridges: Vec<String>,
    /// The segments under which further Pusher apps have their channels, without the last dot.
    pub app_prefixes: Vec<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Action {
    Subscribe,
    Publish,
}

impl Guards {
    pub(super) fn with(&self, more: &Self) -> Self {
        let both = |of: fn(&Self) -> &Vec<String>| {
            let added = of(more).iter().filter(|name| !of(self).contains(name));
            of(self).iter().chain(added).cloned().collect()
        };
        Self {
            feeds: both(|it| &it.feeds),
            bridges: both(|it| &it.bridges),
            app_prefixes: both(|it| &it.app_prefixes),
        }
    }

    pub(super) fn listening_depth(&self, channel: &Channel) -> usize {
        self.depth(channel.as_str(), Action::Subscribe)
    }

    /// How many leading segments of `name` are its guarded part: zero for most.
    pub(super) fn depth(&self, name: &str, action: Action) -> usize {
        self.own_depth(name, action).max(self.signed_depth(name))
    }

    /// The [`Self::depth`] of the part that `pattern` spells out.
    pub(super) fn spelled_depth(&self, pattern: &Pattern, action: Action) -> usize {
        match pattern {
            Pattern::Exact(channel) => self.depth(channel.as_str(), action),
            Pattern::Wild(_) => self.depth(&pattern.spelled_segments().join("."), action),
        }
    }

    /// Whether `name` is guarded for the hub's sake, so that no application's signature opens it.
    pub(super) fn is_the_hubs_own(&self, name: &str, action: Action) -> bool {
        self.own_depth(name, action) > 0
    }

    fn own_depth(&self, name: &str, action: Action) -> usize {
        let of_feed = match self.feeds.iter().find_map(|feed| below(name, feed)) {
            Some(rest) if below(rest, "account").is_some() => 2,
            Some(_) => usize::from(action == Action::Publish),
            None => 0,
        };
        // During a reload, one name may be an old feed's and a new bridge's.
        let is_bridged = self.bridges.iter().any(|bridge| below(name, bridge).is_some());
        of_feed.max(usize::from(name.starts_with('$') || is_bridged))
    }

    fn signed_depth(&self, name: &str) -> usize {
        let is_signed = |name: &str| SIGNED_PREFIXES.iter().any(|prefix| name.starts_with(prefix));
        let signed_under =
            self.app_prefixes.iter().filter(|prefix| below(name, prefix).is_some_and(is_signed));
        signed_under
            .map(|prefix| prefix.split('.').count() + 1)
            .max()
            .unwrap_or(usize::from(is_signed(name)))
    }
}

/// The rest of `name`, if its leading segments are `parent`.
fn below<'a>(name: &'a str, parent: &str) -> Option<&'a str> {
    let rest = name.strip_prefix(parent)?;
    if rest.is_empty() { Some(rest) } else { rest.strip_prefix('.') }
}
