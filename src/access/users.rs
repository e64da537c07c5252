//! Users with passwords, for devices that cannot hold a token.

use std::sync::Arc;

use argon2::{
    Argon2, Params,
    password_hash::{PasswordHasher, PasswordVerifier, phc::PasswordHash},
};
use foldhash::HashMap;
use serde::Deserialize;
use tokio::sync::Semaphore;
use wirehub_protocols::Refusal;

use super::{Fingerprint, Grant, Identity, identity::Proof};
use crate::clock;

/// A hash takes tens of milliseconds and about 19 MiB, so a crowd of logins must take turns.
static TURNS: Semaphore = Semaphore::const_new(2);

/// An Argon2 hash in the PHC string format. It has no `Debug`, so that it cannot reach a log.
#[derive(Clone, Deserialize)]
#[serde(try_from = "String")]
pub struct HashedPassword(Arc<PasswordHash>);

#[derive(Default)]
pub struct Users {
    by_name: HashMap<Box<str>, (HashedPassword, Grant)>,
}

impl HashedPassword {
    /// The text to put in the configuration.
    pub fn text_for(password: &[u8]) -> Result<String, argon2::password_hash::Error> {
        Ok(Argon2::default().hash_password(password)?.to_string())
    }

    fn fingerprint(&self) -> Fingerprint {
        Fingerprint::of(self.0.to_string())
    }
}

impl TryFrom<String> for HashedPassword {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let is_usable = |hash: &PasswordHash| {
            hash.algorithm.as_str().starts_with("argon2")
                && hash.hash.is_some()
                && Params::try_from(hash).is_ok()
        };
        let hash = PasswordHash::new(text.trim()).ok().filter(is_usable);
        hash.map(|hash| Self(Arc::new(hash)))
            .ok_or("not an Argon2 hash: make one with `wirehub hash-password`")
    }
}

impl Users {
    pub fn new(users: impl IntoIterator<Item = (Box<str>, HashedPassword, Grant)>) -> Self {
        Self {
            by_name: users.into_iter().map(|(name, hash, grant)| (name, (hash, grant))).collect(),
        }
    }

    /// That of the user `name`, if it still has this password.
    pub(super) fn grant(&self, name: &str, password: Fingerprint) -> Option<&Grant> {
        let user = self.by_name.get(name).filter(|(hash, _)| hash.fingerprint() == password);
        user.map(|(_, grant)| grant)
    }

    pub fn contains(&self, name: &str) -> bool {
        self.by_name.contains_key(name)
    }

    pub fn is_empty(&self) -> bool {
        self.by_name.is_empty()
    }

    /// Hashes on a thread of its own, away from those that fan out.
    pub async fn verify(&self, name: &str, password: &[u8]) -> Result<Identity, Refusal> {
        let wrong = || Refusal::BadCredentials("the user name or the password is wrong".into());
        let user = self.by_name.get(name);
        // An unknown name takes as long as a known one, and so does not show itself.
        let (HashedPassword(hash), _) = user.or(self.by_name.values().next()).ok_or_else(wrong)?;
        let (hash, password) = (hash.clone(), password.to_vec());
        let turn = TURNS.acquire().await;
        let verified = tokio::task::spawn_blocking(move || {
            let _turn = turn;
            Argon2::default().verify_password(&password, &*hash).is_ok()
        });
        let is_right = verified.await.unwrap_or(false);
        let (hash, _) = user.filter(|_| is_right).ok_or_else(wrong)?;
        let mut who = Identity::proven_by(Proof::Password(hash.fingerprint()));
        (who.subject, who.basis.issued_at) = (Some(name.into()), clock::unix_millis() / 1000);
        Ok(who)
    }
}
