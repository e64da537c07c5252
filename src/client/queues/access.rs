//! What a connection's grant lets a queue collect for it.

use std::sync::Arc;

use wirehub_protocols::{Authority, Channel, Pattern, Refusal, queues::Source};

use crate::{
    broker::{
        Want,
        queues::{Binding, Kind, Name, QueueName},
    },
    client::Client,
};

impl Client {
    /// The queue that `source` means for this identity, its binding, and its claim on a feed.
    pub(super) fn plan_source(
        &self,
        source: Source<'_>,
    ) -> Result<(Name, Binding, Option<Want>), Refusal> {
        let pattern = &pattern_of(&source);
        let binding = self.plan_binding(pattern)?;
        let resolved = if let Pattern::Exact(_) = pattern { &binding.reaches[0] } else { pattern };
        let consumers = self.queues.active.iter().flat_map(|active| active.consumers.iter());
        self.core.broker.admit_want(resolved, consumers.filter_map(|(_, it)| it.want.as_ref()))?;
        let want = self.core.broker.want(resolved)?;
        let name = match source {
            Source::Work(channel) => Kind::Work.named(None, channel.as_str()),
            Source::Durable { name, .. } => self.private_name(Kind::Durable, name)?,
            Source::Group { name, .. } => Arc::new(QueueName {
                kind: Kind::Group,
                owner: None,
                text: name.into(),
                reaches: binding.reaches.clone(),
            }),
        };
        Ok((name, binding, want))
    }

    pub(super) fn plan_binding(&self, pattern: &Pattern) -> Result<Binding, Refusal> {
        let binding = self.granted_binding(pattern)?;
        self.check_consent(pattern).map(|()| binding)
    }

    /// Whether the grant and the guards still allow each consumer.
    pub(in crate::client) fn check_consumers(&self) -> Result<(), Refusal> {
        for (_, consumer) in self.queues.active.iter().flat_map(|active| active.consumers.iter()) {
            let Some(pattern) = &consumer.pattern else { continue };
            self.granted_binding(pattern)?;
            // A group's queue goes on collecting all that its members were once allowed.
            let (who, reaches) = (self.identity()?, &consumer.hold.name().reaches);
            let is_allowed = |reach| self.core.access.allows_whole(who, reach);
            if matches!(pattern, Pattern::Wild(_)) && !reaches.iter().all(is_allowed) {
                return Err(Refusal::Forbidden(format!("share all of {:?}", pattern.to_string())));
            }
        }
        Ok(())
    }

    fn granted_binding(&self, pattern: &Pattern) -> Result<Binding, Refusal> {
        if let Pattern::Exact(spelled) = pattern {
            return Ok(exact(spelled, self.allowed_spelling(spelled)?));
        }
        // No clearance is kept: a reach has passed the guards that it spells out, and since it
        // spells out all that its grant does, it would pass no deeper one.
        let reaches = self.core.access.narrow(self.identity()?, pattern)?;
        let reaches = reaches.into_iter().map(|reach| reach.pattern).collect();
        Ok(Binding::new(self.core.broker.simplest_reaches(reaches), None))
    }

    /// The spelling under which a channel is published, if the grant allows either.
    pub(super) fn allowed_spelling(&self, spelled: &Channel) -> Result<Channel, Refusal> {
        self.core.hearable(self.identity()?, Authority::Grant, spelled)
    }
}

pub fn pattern_of(source: &Source<'_>) -> Pattern {
    match source {
        Source::Work(channel) => Pattern::Exact(channel.clone()),
        Source::Group { pattern, .. } | Source::Durable { pattern, .. } => pattern.clone(),
    }
}

pub fn exact(spelled: &Channel, resolved: Channel) -> Binding {
    let alias = (resolved != *spelled).then(|| spelled.clone());
    Binding::new([Pattern::Exact(resolved)].into(), alias)
}
