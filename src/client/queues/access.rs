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
        let pattern = match &source {
            Source::Work(channel) => &Pattern::Exact(channel.clone()),
            Source::Group { pattern, .. } | Source::Durable { pattern, .. } => pattern,
        };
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

pub fn exact(spelled: &Channel, resolved: Channel) -> Binding {
    let alias = (resolved != *spelled).then(|| spelled.clone());
    Binding::new([Pattern::Exact(resolved)].into(), alias)
}
