//! What a grant allows.

use wirehub_protocols::{Authority, Channel, Pattern, Refusal};

use super::{Access, Identity, guards::Action};

/// A part of a subscription that its grant allows.
#[derive(Debug, PartialEq, Eq)]
pub struct Reach {
    pub pattern: Pattern,
    /// How many leading segments the grant spells out, and so the deepest guard that it passes.
    pub clearance: u8,
}

impl Access {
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
        let guards = self.guards.load();
        let reaches = who.grant.subscribe.iter().filter_map(|granted| {
            let pattern = wanted.intersect(granted)?;
            let clearance = granted.spelled_length();
            (guards.spelled_depth(&pattern, Action::Subscribe) <= clearance)
                .then(|| Reach { pattern, clearance: u8::try_from(clearance).unwrap_or(u8::MAX) })
        });
        let reaches: Vec<_> = reaches.collect();
        if reaches.is_empty() {
            return Err(forbidden(Action::Subscribe, &wanted.to_string()));
        }
        Ok(reaches)
    }

    /// Whether the grant allows all that `reach` hears.
    pub fn allows_whole(&self, who: &Identity, reach: &Pattern) -> bool {
        self.narrow(who, reach).is_ok_and(|parts| parts.iter().any(|part| part.pattern == *reach))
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
            Authority::Grant => {
                covers(grant, channel, self.guards.load().depth(channel.as_str(), action))
            }
            Authority::Signature => !self.guards.load().is_the_hubs_own(channel.as_str(), action),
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
