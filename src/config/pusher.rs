//! `[[pusher.apps]]`.

use serde::Deserialize;

use wirehub_protocols::{
    Pattern,
    pusher::{Limits, Settings},
};

use super::{Problem, Secret, datasets::CHANNEL_PREFIX, feeds::FeedConfig, values::HttpUrl};

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct PusherConfig {
    pub apps: Vec<AppConfig>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AppConfig {
    id: Name,
    key: Name,
    secret: Secret,
    prefix: Option<Prefix>,
    subscribe: Option<Vec<Pattern>>,
    enabled: Option<bool>,
    #[serde(default)]
    client_events: bool,
    #[serde(default)]
    subscription_count: bool,
    pub webhook_url: Option<HttpUrl>,
    #[serde(default)]
    limits: Limits,
}

/// An id or a key, which travels unescaped in paths, queries and headers.
#[derive(PartialEq, Deserialize)]
#[serde(try_from = "toml::Value")]
struct Name(String);

/// One segment of a channel's name, so that no app's channels can lie inside another's.
#[derive(PartialEq, Deserialize)]
#[serde(try_from = "String")]
struct Prefix(String);

impl PusherConfig {
    /// The app of a hub with no configuration.
    pub fn for_trying() -> Self {
        let app = AppConfig {
            id: Name("app-id".into()),
            key: Name("app-key".into()),
            secret: "app-secret".into(),
            prefix: None,
            subscribe: None,
            enabled: None,
            client_events: true,
            subscription_count: true,
            webhook_url: None,
            limits: Limits::default(),
        };
        Self { apps: vec![app] }
    }

    /// The segments under which further apps have their channels, without the last dot.
    pub fn prefixes(&self) -> Vec<String> {
        self.apps.iter().filter_map(|app| Some(app.prefix.as_ref()?.0.clone())).collect()
    }

    pub fn settings(&self, app: &AppConfig) -> Settings {
        let others = self.apps.iter().filter(|other| other.prefix != app.prefix);
        Settings {
            id: app.id.0.clone(),
            key: app.key.0.clone(),
            secret: app.secret.expose().into(),
            prefix: app.dotted_prefix().unwrap_or_default(),
            foreign_prefixes: others.filter_map(AppConfig::dotted_prefix).collect(),
            client_events: app.client_events,
            subscription_count: app.subscription_count,
            has_webhook: app.webhook_url.is_some(),
            limits: app.limits.clone(),
        }
    }

    pub(super) fn check(&self, feeds: &[FeedConfig]) -> Result<(), Problem> {
        for (index, app) in self.apps.iter().enumerate() {
            let problem = |key, cause| Problem::new(format!("pusher.apps[{index}].{key}"), cause);
            if let Some(Prefix(segment)) = &app.prefix {
                if feeds.iter().any(|feed| feed.name == **segment) {
                    return Err(problem("prefix", "a feed has its channels there"));
                } else if CHANNEL_PREFIX.strip_suffix('.') == Some(segment) {
                    return Err(problem("prefix", "tables have their channels there"));
                }
            }
            for earlier in &self.apps[..index] {
                let (key, cause) = if app.id == earlier.id {
                    ("id", "an earlier app has this id")
                } else if app.key == earlier.key {
                    ("key", "an earlier app has this key")
                } else if app.prefix != earlier.prefix {
                    continue;
                } else if app.prefix.is_some() {
                    ("prefix", "an earlier app has this prefix")
                } else {
                    ("prefix", "only one app may have no prefix, or they would share channels")
                };
                return Err(problem(key, cause));
            }
        }
        Ok(())
    }
}

impl AppConfig {
    pub fn is_enabled(&self) -> bool {
        self.enabled.unwrap_or(true)
    }

    /// The app's `subscribe` list, if it has one, in the hub's names.
    pub fn public_channels(&self) -> Option<Box<[Pattern]>> {
        let prefix = self.dotted_prefix().unwrap_or_default();
        // A pattern that the prefix makes too long could match no channel.
        let in_hub_names = |pattern| Pattern::parse(&format!("{prefix}{pattern}"));
        Some(self.subscribe.as_ref()?.iter().flat_map(in_hub_names).collect())
    }

    fn dotted_prefix(&self) -> Option<String> {
        self.prefix.as_ref().map(|prefix| format!("{}.", prefix.0))
    }
}

impl TryFrom<toml::Value> for Name {
    type Error = &'static str;

    /// Hosted Pusher's app ids are numbers.
    fn try_from(value: toml::Value) -> Result<Self, Self::Error> {
        match value {
            toml::Value::String(text) if is_made_of(&text, b"-_.~:@") => Ok(Self(text)),
            toml::Value::Integer(number) => Ok(Self(number.to_string())),
            _ => Err("expected a string of letters, digits and -_.~:@"),
        }
    }
}

impl TryFrom<String> for Prefix {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let segment = text.strip_suffix('.').unwrap_or(&text);
        if is_made_of(segment, b"-_") {
            return Ok(Self(segment.into()));
        }
        Err(format!("{text:?} is not one segment of letters, digits, - and _, such as \"shop\""))
    }
}

fn is_made_of(text: &str, punctuation: &[u8]) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || punctuation.contains(&byte);
    !text.is_empty() && text.bytes().all(is_allowed)
}

#[cfg(test)]
mod tests {
    use super::super::Config;

    #[test]
    fn a_prefix_must_be_free() {
        let fault = |prefix: &str, feeds: &str, has_file| {
            let app = format!("id = 'i'\nkey = 'k'\nsecret = 's'\nprefix = '{prefix}'");
            let config: Config =
                toml::from_str(&format!("[[pusher.apps]]\n{app}\n{feeds}")).unwrap();
            config.complete(has_file).err().map(|fault| format!("{}: {}", fault.key, fault.cause))
        };
        let feed = "[[feeds]]\nname = 'market'\nkind = 'demo'";
        let by_a_feed = Some("pusher.apps[0].prefix: a feed has its channels there".into());
        assert_eq!(fault("market.", feed, true), by_a_feed);
        assert_eq!(fault("demo", "", false), by_a_feed);
        assert!(fault("dataset", "", true).unwrap().ends_with("tables have their channels there"));
        assert_eq!(fault("markets", feed, true), None);
    }
}
