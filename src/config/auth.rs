//! `[auth]`, and all else in the configuration that bears on access.

use std::{num::NonZeroU32, time::Duration};

use serde::Deserialize;
use wirehub_protocols::Pattern;

use super::{
    Config, Problem, Secret, check_unique,
    values::{HttpUrl, TokenKeys},
};
use crate::access::{
    self, AppName, AppSettings, DenyList, Grant, Guards, HashedPassword, Hook, Key, KeySet, Names,
    Origins, Users, Verifier,
};

const JWKS_REFRESH_SECONDS: u32 = 300;
const HOOK_TIMEOUT_SECONDS: u32 = 5;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Auth {
    pub jwt_secret: Option<Secret>,
    jwt_public_key: Option<TokenKeys>,
    jwks_url: Option<HttpUrl>,
    jwks_refresh_seconds: Option<NonZeroU32>,
    pub issuer: Option<Names>,
    pub audience: Option<Names>,
    pub anonymous: Option<Grant>,
    authenticated: Grant,
    users: Vec<User>,
    deny: DenyList,
    hook: Option<HookConfig>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct User {
    name: Box<str>,
    password_hash: HashedPassword,
    #[serde(default)]
    subscribe: Box<[Pattern]>,
    #[serde(default)]
    publish: Box<[Pattern]>,
    #[serde(default)]
    call: Box<[Pattern]>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct HookConfig {
    connect_url: Option<HttpUrl>,
    subscribe_url: Option<HttpUrl>,
    token: Option<Secret>,
    timeout_seconds: Option<NonZeroU32>,
}

impl Config {
    /// Whether there is any way for a client to get in.
    pub fn has_access_settings(&self) -> bool {
        let auth = &self.auth;
        auth.has_keys()
            || auth.anonymous.is_some()
            || !auth.users.is_empty()
            || auth.hook.as_ref().is_some_and(|hook| hook.connect_url.is_some())
            || !self.pusher.apps.is_empty()
    }

    pub fn guards(&self) -> Guards {
        Guards {
            feeds: self.feeds.iter().map(|feed| feed.name.to_string()).collect(),
            app_prefixes: self.pusher.prefixes(),
            bridges: self.bridges.iter().map(|bridge| bridge.name.clone()).collect(),
        }
    }

    pub fn access_settings(&self) -> anyhow::Result<access::Settings> {
        let auth = &self.auth;
        let apps = self.pusher.apps.iter().filter(|app| app.is_enabled()).map(|app| {
            let anonymous = || Some(auth.anonymous.as_ref()?.subscribe.clone());
            let subscribe = app.public_channels().or_else(anonymous).unwrap_or_default();
            let (settings, grant) =
                (self.pusher.settings(app), Grant { subscribe, ..Grant::default() });
            (AppName::of(&settings), AppSettings { secret: settings.secret, grant })
        });
        Ok(access::Settings {
            verifier: auth.verifier()?,
            users: Users::new(auth.users.iter().map(User::account)),
            anonymous: auth.anonymous.clone(),
            is_anonymous_admin: self.is_open_for_trying,
            authenticated: auth.authenticated.clone(),
            deny: auth.deny.clone(),
            hook: auth.hook.as_ref().map(HookConfig::hook).transpose()?,
            origins: Origins {
                allowed: self.server.allowed_origins.clone(),
                loopback_host_only: self.is_open_for_trying,
            },
            apps: apps.collect(),
        })
    }
}

impl Auth {
    pub(super) fn check(&self) -> Result<(), Problem> {
        check_unique("auth.users", &self.users, |user| &user.name)?;
        self.secret_key()?;
        for (key, names) in [("auth.issuer", &self.issuer), ("auth.audience", &self.audience)] {
            match names.as_ref().map(Names::as_slice) {
                Some(names) if names.is_empty() || names.iter().any(String::is_empty) => {
                    return Err(Problem::new(key, "it is empty: leave it out to accept any"));
                }
                Some(_) if !self.has_keys() => {
                    return Err(Problem::new(
                        key,
                        "it needs jwt_secret, jwt_public_key or jwks_url",
                    ));
                }
                _ => {}
            }
        }
        if self.jwks_refresh_seconds.is_some() && self.jwks_url.is_none() {
            return Err(Problem::new("auth.jwks_refresh_seconds", "it needs jwks_url"));
        } else if self.anonymous.iter().flat_map(Grant::patterns).any(access::is_template) {
            let cause = "an anonymous client has no {sub}: put the pattern in [auth.authenticated]";
            return Err(Problem::new("auth.anonymous", cause));
        }
        match &self.hook {
            Some(HookConfig { connect_url: None, subscribe_url: None, .. }) => {
                Err(Problem::new("auth.hook", "it needs connect_url, subscribe_url or both"))
            }
            Some(HookConfig { token: Some(token), .. })
                if token.expose().contains(char::is_control) =>
            {
                Err(Problem::new("auth.hook.token", "a header cannot hold a control character"))
            }
            _ => Ok(()),
        }
    }

    fn has_keys(&self) -> bool {
        self.jwt_secret.is_some() || self.jwt_public_key.is_some() || self.jwks_url.is_some()
    }

    fn secret_key(&self) -> Result<Option<Key>, Problem> {
        let key = self.jwt_secret.as_ref().map(|secret| Key::from_secret(secret.expose()));
        key.transpose().map_err(|cause| Problem::new("auth.jwt_secret", cause))
    }

    fn verifier(&self) -> anyhow::Result<Verifier> {
        let public = self.jwt_public_key.iter().flat_map(|keys| keys.0.clone());
        let period = seconds(self.jwks_refresh_seconds, JWKS_REFRESH_SECONDS);
        Ok(Verifier {
            keys: self.secret_key()?.into_iter().chain(public).collect(),
            key_set: self
                .jwks_url
                .as_ref()
                .map(|url| KeySet::new(url.0.clone(), period))
                .transpose()?,
            issuers: self.issuer.clone(),
            audiences: self.audience.clone(),
        })
    }
}

impl User {
    fn account(&self) -> (Box<str>, HashedPassword, Grant) {
        let [subscribe, publish, call] =
            [&self.subscribe, &self.publish, &self.call].map(Box::clone);
        (self.name.clone(), self.password_hash.clone(), Grant { subscribe, publish, call })
    }
}

impl HookConfig {
    fn hook(&self) -> anyhow::Result<Hook> {
        let url = |url: &Option<HttpUrl>| url.as_ref().map(|url| url.0.clone());
        Hook::new(
            url(&self.connect_url),
            url(&self.subscribe_url),
            self.token.as_ref().map(|token| token.expose().into()),
            seconds(self.timeout_seconds, HOOK_TIMEOUT_SECONDS),
        )
    }
}

fn seconds(given: Option<NonZeroU32>, default: u32) -> Duration {
    Duration::from_secs(given.map_or(default, NonZeroU32::get).into())
}
