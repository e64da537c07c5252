//! What the configuration says of access, and the identities that follow from it.

use foldhash::{HashMap, HashSet};
use serde::Deserialize;
use wirehub_protocols::{Refusal, pusher};

use super::{
    Caller, Fingerprint, Grant, Guards, Hook, Identity, Origins, Revocations, Users, Verifier,
    identity::{OwnGrant, Proof},
    subject, token,
};

/// Replaced as a whole at a reload.
#[derive(Default)]
pub struct Settings {
    pub verifier: Verifier,
    pub users: Users,
    pub anonymous: Option<Grant>,
    pub is_anonymous_admin: bool,
    /// Added to the grant of every client that has a subject.
    pub authenticated: Grant,
    pub deny: DenyList,
    pub hook: Option<Hook>,
    pub origins: Origins,
    /// The Pusher apps that are enabled.
    pub apps: HashMap<AppName, AppSettings>,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct DenyList {
    subjects: HashSet<Box<str>>,
    token_ids: HashSet<Box<str>>,
}

/// A Pusher app's id, key and prefix. With another of any, it is another app.
#[derive(PartialEq, Eq, Hash)]
pub struct AppName {
    pub(super) id: String,
    key: String,
    prefix: String,
}

pub struct AppSettings {
    pub secret: String,
    /// The public channels that its key opens.
    pub grant: Grant,
}

impl AppName {
    pub fn of(app: &pusher::Settings) -> Self {
        Self { id: app.id.clone(), key: app.key.clone(), prefix: app.prefix.clone() }
    }
}

impl Settings {
    /// Finds out who a client is, from its credentials and the hook. [`Self::judge`] must follow.
    pub(super) async fn identify(
        &self,
        (user, secret): (Option<&str>, Option<&[u8]>),
        presented: Option<&Identity>,
        caller: &Caller,
        revocations: &Revocations,
    ) -> Result<Identity, Refusal> {
        let hook = self.hook.as_ref().filter(|hook| hook.decides_connections());
        let is_user = user.is_some_and(|user| self.users.contains(user));
        let is_token = secret.is_some_and(token::is_one);
        let is_ours = if is_token { self.verifier.has_keys() } else { is_user };
        let foreign_secret = secret.filter(|_| hook.is_some() && !is_ours);
        let mut who = match (user, secret) {
            _ if foreign_secret.is_some() => self.stranger(),
            (Some(user), Some(password)) if !self.users.is_empty() && !is_token => {
                self.stamped(self.users.verify(user, password).await?)
            }
            (_, Some(token)) => self.stamped(self.verifier.verify(token).await?),
            (_, None) if is_user => {
                return Err(Refusal::BadCredentials("this user has a password".into()));
            }
            (_, None) => presented.cloned().unwrap_or_else(|| self.stranger()),
        };
        // An operator must get in while the application is down.
        if let Some(hook) = hook.filter(|_| !who.is_admin) {
            // The application takes a `sub` as proven, so it is not told of one that is refused here.
            self.check_credentials(&who, revocations)?;
            hook.admit(&mut who, (user, foreign_secret), caller).await?;
        }
        Ok(who)
    }

    /// The identity that an app's key gives, before the hook and [`Self::judge`].
    pub(super) fn app_client(&self, name: &AppName) -> Option<Identity> {
        let proof = Proof::App(Fingerprint::of((name, &self.apps.get(name)?.secret)));
        Some(self.stamped(Identity::proven_by(proof)))
    }

    /// `who` with the grant that these settings give it, if they admit it. The same rules hold at a
    /// login and for a live connection after a change.
    pub(super) fn judge(
        &self,
        who: &Identity,
        guards: &Guards,
        revocations: &Revocations,
    ) -> Result<Identity, Refusal> {
        let (basis, subject, nothing) = (&who.basis, who.subject.as_deref(), &Grant::default());
        if basis.proof == Proof::Internal {
            return Ok(who.clone());
        } else if basis.hook != self.hook_fingerprint() {
            return Err(Refusal::Unavailable(
                "the application's hook has changed: connect again".into(),
            ));
        }
        let configured = self.check_credentials(who, revocations)?;
        let own = match &basis.own_grant {
            OwnGrant::Configured => configured.unwrap_or(nothing),
            OwnGrant::InForce => &who.grant,
            OwnGrant::Given(grant) => grant,
        };
        let shared = if subject.is_some() { &self.authenticated } else { nothing };
        let grant = subject::fill([own, shared], subject, guards);
        let mut basis = basis.clone();
        if basis.own_grant == OwnGrant::InForce && grant != *own {
            basis.own_grant = OwnGrant::Given(Box::new(own.clone()));
        }
        Ok(Identity { subject: who.subject.clone(), grant, basis, ..*who })
    }

    /// Whether what `who` has shown still counts, and the grant that the settings have for it.
    fn check_credentials(
        &self,
        who: &Identity,
        revocations: &Revocations,
    ) -> Result<Option<&Grant>, Refusal> {
        let wrong = |cause: &str| Refusal::BadCredentials(cause.into());
        if who.subject.as_ref().is_some_and(|subject| self.deny.subjects.contains(subject)) {
            return Err(wrong("the subject is on the deny list"));
        } else if who.name().is_some_and(|name| revocations.voids(name, who.basis.issued_at)) {
            return Err(wrong("the subject's tokens have been revoked"));
        }
        match &who.basis.proof {
            Proof::Internal => Ok(None),
            Proof::Anonymous if self.hook.as_ref().is_some_and(Hook::decides_connections) => {
                Ok(self.anonymous.as_ref())
            }
            Proof::Anonymous => self.anonymous.as_ref().map(Some).ok_or(Refusal::NoCredentials),
            Proof::Token(facts)
                if facts.id.as_ref().is_some_and(|id| self.deny.token_ids.contains(id)) =>
            {
                Err(wrong("the token is on the deny list"))
            }
            Proof::Token(facts) => self.verifier.check(facts).map(|()| None),
            Proof::Password(password) => {
                let grant = who.subject.as_ref().and_then(|name| self.users.grant(name, *password));
                grant.map(Some).ok_or_else(|| wrong("the user is gone, or has another password"))
            }
            Proof::App(known) => {
                let app = self
                    .apps
                    .iter()
                    .find(|(name, app)| Fingerprint::of((name, &app.secret)) == *known);
                app.map(|(_, app)| Some(&app.grant))
                    .ok_or_else(|| wrong("the app is disabled, or has another secret"))
            }
        }
    }

    fn stranger(&self) -> Identity {
        self.stamped(Identity {
            is_admin: self.is_anonymous_admin,
            ..Identity::proven_by(Proof::Anonymous)
        })
    }

    fn stamped(&self, mut who: Identity) -> Identity {
        who.basis.hook = self.hook_fingerprint();
        who
    }

    fn hook_fingerprint(&self) -> Fingerprint {
        self.hook.as_ref().map(Hook::fingerprint).unwrap_or_default()
    }
}
