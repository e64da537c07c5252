//! Who may do what. Every way in asks here, and nothing else decides.

mod guards;
mod origin;
#[cfg(test)]
mod tests;
mod token;
mod users;

use std::sync::Arc;

use guards::Action;
pub use guards::Guards;
pub use origin::{AllowedOrigin, Origins};
use serde::Deserialize;
pub use token::{Claims, PublicKey, Verifier};
pub use users::{HashedPassword, Users};
use wirehub_protocols::{Authority, Channel, Pattern, Refusal};

pub struct Access {
    verifier: Verifier,
    users: Users,
    anonymous: Option<Arc<Identity>>,
    guards: Arc<Guards>,
}

/// Who a client is, and what it may do.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Identity {
    /// `None` for anonymous clients.
    pub subject: Option<Box<str>>,
    /// Unix milliseconds.
    pub expires_at: Option<u64>,
    pub grant: Grant,
    pub is_admin: bool,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Grant {
    pub subscribe: Box<[Pattern]>,
    pub publish: Box<[Pattern]>,
    pub call: Box<[Pattern]>,
}

/// A part of a subscription that its grant allows.
#[derive(Debug, PartialEq, Eq)]
pub struct Reach {
    pub pattern: Pattern,
    /// How many leading segments the grant spells out, and so the deepest guard that it passes.
    pub clearance: u8,
}

impl Identity {
    /// A client without credentials that has `grant`.
    pub fn anonymous(grant: Grant) -> Arc<Self> {
        Arc::new(Self { grant, ..Self::default() })
    }
}

impl Access {
    pub fn new(
        verifier: Verifier,
        users: Users,
        anonymous: Option<Identity>,
        guards: Arc<Guards>,
    ) -> Self {
        Self { verifier, users, anonymous: anonymous.map(Arc::new), guards }
    }

    /// `secret` is a token, or the password of `user`. Without one, a client keeps the identity that
    /// its transport `presented`, or is anonymous. Wrong credentials are never treated as none.
    pub async fn log_in(
        &self,
        user: Option<&str>,
        secret: Option<&[u8]>,
        presented: Option<Arc<Identity>>,
    ) -> Result<Arc<Identity>, Refusal> {
        match (user, secret) {
            (Some(user), Some(password)) if !self.users.is_empty() && !token::is_one(password) => {
                self.users.verify(user, password).await
            }
            (_, Some(token)) => self.verifier.verify(token).map(Arc::new),
            (Some(user), None) if self.users.contains(user) => {
                Err(Refusal::BadCredentials("this user has a password".into()))
            }
            (_, None) => presented.or_else(|| self.anonymous.clone()).ok_or(Refusal::NoCredentials),
        }
    }

    pub fn check_publish(
        &self,
        who: &Identity,
        authority: Authority,
        channel: &Channel,
    ) -> Result<(), Refusal> {
        self.check(&who.grant.publish, authority, Action::Publish, channel)
    }

    pub fn check_subscribe(
        &self,
        who: &Identity,
        authority: Authority,
        channel: &Channel,
    ) -> Result<(), Refusal> {
        self.check(&who.grant.subscribe, authority, Action::Subscribe, channel)
    }

    /// Cuts a wildcard subscription down to what the grant allows, so that no message needs a check
    /// for each subscriber. Refuses one that could never hear anything.
    pub fn narrow(&self, who: &Identity, wanted: &Pattern) -> Result<Vec<Reach>, Refusal> {
        let reaches = who.grant.subscribe.iter().filter_map(|granted| {
            let pattern = wanted.intersect(granted)?;
            let clearance = granted.spelled_length();
            let guard = self.guards.depth(&pattern.spelled_segments().join("."), Action::Subscribe);
            (guard <= clearance)
                .then(|| Reach { pattern, clearance: u8::try_from(clearance).unwrap_or(u8::MAX) })
        });
        let reaches: Vec<_> = reaches.collect();
        if reaches.is_empty() {
            return Err(forbidden(Action::Subscribe, &wanted.to_string()));
        }
        Ok(reaches)
    }

    /// `spelled` is how many leading segments of the method a grant must spell out.
    pub fn check_call(
        &self,
        who: &Identity,
        method: &Channel,
        spelled: usize,
    ) -> Result<(), Refusal> {
        if covers(&who.grant.call, method, spelled) {
            Ok(())
        } else {
            Err(Refusal::Forbidden(format!("call {method:?}")))
        }
    }

    pub fn check_admin(&self, who: &Identity) -> Result<(), Refusal> {
        if who.is_admin {
            Ok(())
        } else {
            Err(Refusal::Forbidden("administer the hub without the claim `admin: true`".into()))
        }
    }

    fn check(
        &self,
        grant: &[Pattern],
        authority: Authority,
        action: Action,
        channel: &Channel,
    ) -> Result<(), Refusal> {
        let allowed = match authority {
            Authority::Grant => covers(grant, channel, self.guards.depth(channel.as_str(), action)),
            Authority::Signature => !self.guards.is_the_hubs_own(channel.as_str(), action),
        };
        if allowed { Ok(()) } else { Err(forbidden(action, channel.as_str())) }
    }
}

fn covers(grant: &[Pattern], name: &Channel, spelled: usize) -> bool {
    grant.iter().any(|pattern| {
        pattern.matches(name) && (spelled == 0 || pattern.spelled_length() >= spelled)
    })
}

fn forbidden(action: Action, name: &str) -> Refusal {
    Refusal::Forbidden(match action {
        Action::Subscribe => format!("subscribe to {name:?}"),
        Action::Publish => format!("publish to {name:?}"),
    })
}
