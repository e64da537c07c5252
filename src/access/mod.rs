//! Who may do what. Every way in asks here, and nothing else decides.

mod changes;
mod guards;
mod hook;
mod identity;
mod key_set;
mod keys;
mod origin;
mod permissions;
mod remote;
mod revocations;
mod settings;
mod subject;
#[cfg(test)]
mod tests;
mod token;
mod users;

use std::{collections::VecDeque, sync::Arc};

use arc_swap::ArcSwap;
pub use changes::{Changes, Standing};
pub use guards::Guards;
pub use hook::{Caller, Hook};
use identity::Fingerprint;
pub use identity::{Grant, Identity};
pub use key_set::KeySet;
pub use keys::Key;
pub use origin::{AllowedOrigin, Origins, is_own_origin};
use parking_lot::Mutex;
pub use revocations::Revocations;
pub use settings::{AppName, AppSettings, DenyList, Settings};
pub use subject::is_template;
pub use token::{Claims, Names, Verifier};
use tokio::time::Instant;
pub use users::{HashedPassword, Users};
use wirehub_protocols::{Channel, Pattern, Refusal, pusher::App};

/// The anonymous one, and one for each Pusher app.
const SHARED_IDENTITIES: usize = 16;

pub struct Access {
    pub revocations: Arc<Revocations>,
    pub changes: Arc<Changes>,
    settings: ArcSwap<Settings>,
    guards: Arc<ArcSwap<Guards>>,
    /// The latest identities that have no subject, which many connections share.
    nameless: Mutex<VecDeque<Arc<Identity>>>,
    /// The Pusher apps that are being served, whose secrets follow the settings.
    apps: Mutex<Vec<Arc<App>>>,
}

impl Access {
    pub fn new(settings: Settings, guards: Guards, revocations: Revocations) -> Self {
        let changes = revocations.changes.clone();
        // The hub does not wait for the issuer. The first tokens do.
        drop(settings.verifier.key_set.as_ref().map(|set| set.start(changes.clone())));
        Self {
            revocations: Arc::new(revocations),
            changes,
            settings: ArcSwap::from_pointee(settings),
            guards: Arc::new(ArcSwap::from_pointee(guards)),
            nameless: Mutex::default(),
            apps: Mutex::default(),
        }
    }

    /// `secret` is a token, or the password of `user`. Without one, a client keeps the identity that
    /// its transport `presented`, or is anonymous. Wrong credentials are never treated as none.
    pub async fn log_in(
        &self,
        user: Option<&str>,
        secret: Option<&[u8]>,
        presented: Option<&Identity>,
        caller: &Caller,
    ) -> Result<Arc<Identity>, Refusal> {
        let settings = self.settings.load_full();
        self.review(&settings.identify((user, secret), presented, caller, &self.revocations).await?)
    }

    /// The identity of a client that has the key of `app`. `None` if the app is switched off.
    pub fn app_client(&self, app: &App) -> Option<Identity> {
        self.settings.load().app_client(&AppName::of(app.settings()))
    }

    /// The key of an app that lets clients in, if possible the one whose channels have no prefix.
    pub fn usable_app_key(&self) -> Option<String> {
        let apps = self.apps.lock();
        let usable = apps.iter().filter(|app| self.app_client(app).is_some());
        let app = usable.min_by_key(|app| app.settings().prefix.len())?;
        Some(app.settings().key.clone())
    }

    /// Has the secret of `app` follow the settings.
    pub fn adopt(&self, app: Arc<App>) {
        self.apps.lock().push(app);
    }

    /// `who` as the present settings have it, if they still admit it.
    pub fn review(&self, who: &Identity) -> Result<Arc<Identity>, Refusal> {
        let who = self.settings.load().judge(who, &self.guards.load(), &self.revocations)?;
        if who.subject.is_some() {
            return Ok(Arc::new(who));
        }
        let mut known = self.nameless.lock();
        if let Some(same) = known.iter().find(|known| ***known == who) {
            return Ok(same.clone());
        }
        known.truncate(SHARED_IDENTITIES - 1);
        known.push_front(Arc::new(who));
        Ok(known[0].clone())
    }

    /// Whether the application is asked before each login, and so needs to know the [`Caller`].
    pub fn asks_to_connect(&self) -> bool {
        self.settings.load().hook.as_ref().is_some_and(Hook::decides_connections)
    }

    /// Whether a subscription needs [`Self::consent`] as well as the grant.
    pub fn asks_to_subscribe(&self) -> bool {
        self.settings.load().hook.as_ref().is_some_and(Hook::decides_subscriptions)
    }

    /// The application's word on a subscription that was asked for at `since`.
    pub async fn consent(
        &self,
        who: &Identity,
        pattern: &Pattern,
        caller: &Caller,
        since: Instant,
    ) -> Result<(), Refusal> {
        match &self.settings.load_full().hook {
            Some(hook) => hook.consent(who, pattern, caller, since).await,
            None => Ok(()),
        }
    }

    /// See [`Origins::check`].
    pub fn check_origin(&self, host: Option<&str>, origin: Option<&str>) -> Result<(), Refusal> {
        self.settings.load().origins.check(host, origin)
    }

    /// Gives the number of leading segments of a channel that a grant must spell out, as the guards are by then.
    pub fn listening_depth(&self) -> impl Fn(&Channel) -> usize + use<> {
        let guards = self.guards.clone();
        move |channel| guards.load().listening_depth(channel)
    }

    pub fn is_feed(&self, name: &str) -> bool {
        self.guards.load().feeds.iter().any(|feed| feed == name)
    }

    /// Puts `settings` in force, and `guards` beside the present ones: what those guard is still running.
    pub async fn replace(&self, settings: Settings, guards: &Guards) {
        if let Some(set) = &settings.verifier.key_set {
            self.settings.load().verifier.key_set.iter().for_each(|old| set.inherit(old));
            // Its keys first, or every connection would seem to have lost the key of its token.
            set.start(self.changes.clone()).await;
        }
        let apps = self.apps.lock();
        for (name, new) in &settings.apps {
            match apps.iter().find(|app| AppName::of(app.settings()) == *name) {
                Some(app) => app.set_secret(&new.secret),
                None => {
                    tracing::warn!(id = name.id, "a new Pusher app, key or prefix needs a restart")
                }
            }
        }
        self.guards.rcu(|old| old.with(guards));
        self.settings.store(Arc::new(settings));
        self.changes.announce();
    }

    /// Drops the guards of the feeds and bridges that `guards` lacks, which must have stopped.
    pub fn release_guards(&self, guards: &Guards) {
        self.guards.rcu(|old| Guards { app_prefixes: old.app_prefixes.clone(), ..guards.clone() });
    }
}
