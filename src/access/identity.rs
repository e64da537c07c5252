//! Who a client is, what it may do, and what that rests on.

use std::{
    hash::{DefaultHasher, Hash, Hasher},
    sync::Arc,
};

use serde::Deserialize;
use wirehub_protocols::Pattern;

use super::token::Facts;

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Identity {
    /// `None` for anonymous clients, and empty for a token without `sub`.
    pub subject: Option<Box<str>>,
    /// Unix milliseconds.
    pub expires_at: Option<u64>,
    pub grant: Grant,
    pub is_admin: bool,
    pub basis: Basis,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Grant {
    pub subscribe: Box<[Pattern]>,
    pub publish: Box<[Pattern]>,
    pub call: Box<[Pattern]>,
}

/// Enough to judge an identity again under other settings, without keeping its credentials.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Basis {
    pub(super) proof: Proof,
    /// The Unix second of the token's issue, or else of the login. Zero if a token does not say.
    pub(super) issued_at: u64,
    pub(super) own_grant: OwnGrant,
    /// Of the hook's URLs at the login.
    pub(super) hook: Fingerprint,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(super) enum Proof {
    /// The hub made it for its own use, and no setting bears on it.
    #[default]
    Internal,
    /// None that the hub checks itself.
    Anonymous,
    Token(Box<Facts>),
    Password(Fingerprint),
    /// The key of a Pusher app.
    App(Fingerprint),
}

/// A client's grant before `[auth.authenticated]` is added and `{sub}` is filled in.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(super) enum OwnGrant {
    /// The settings have it.
    #[default]
    Configured,
    /// A token or the hook gave it, and it is [`Identity::grant`], which spares most a second copy.
    InForce,
    Given(Box<Grant>),
}

/// Tells whether a setting has changed. It is no defence against someone who chooses the setting.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Fingerprint(u64);

impl Grant {
    pub fn patterns(&self) -> impl Iterator<Item = &Pattern> {
        self.subscribe.iter().chain(&self.publish).chain(&self.call)
    }
}

impl Identity {
    /// The subject, if it tells this client from others.
    pub fn name(&self) -> Option<&str> {
        self.subject.as_deref().filter(|subject| !subject.is_empty())
    }

    /// The same client with no right left, not even to leave a will.
    pub fn stripped(&self) -> Arc<Self> {
        Arc::new(Self { subject: self.subject.clone(), ..Self::default() })
    }

    pub(super) fn proven_by(proof: Proof) -> Self {
        Self { basis: Basis { proof, ..Basis::default() }, ..Self::default() }
    }
}

impl Fingerprint {
    pub fn of(value: impl Hash) -> Self {
        let mut hasher = DefaultHasher::new();
        value.hash(&mut hasher);
        Self(hasher.finish())
    }
}
