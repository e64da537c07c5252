//! The way from the feeds and bridges that there are to those of a configuration.

use std::sync::Arc;

use anyhow::Context;
use futures_util::future::join_all;
use wirehub_protocols::{Channel, Refusal};

use super::{Post, spec::Spec};
use crate::{config::Config, core::Core};

pub struct Changes {
    core: Arc<Core>,
    /// All that there will be.
    all: Vec<Arc<Post>>,
    coming: Vec<Arc<Post>>,
    leaving: Vec<Arc<Post>>,
}

impl Changes {
    /// Does all that can fail, and changes nothing.
    pub fn prepare(core: &Arc<Core>, config: &Config) -> anyhow::Result<Self> {
        let leaving = core.upstreams.posts();
        let mut changes = Self { core: core.clone(), all: Vec::new(), coming: Vec::new(), leaving };
        for spec in Spec::all(config) {
            if let Spec::Bridge(bridge) = &spec {
                let mut sent = bridge.outward.iter().filter_map(|rule| rule.channel());
                sent.try_for_each(|it| changes.check(it)).with_context(|| spec.to_string())?;
            }
            let post = match changes.leaving.iter().position(|post| post.spec == spec) {
                Some(unchanged) => changes.leaving.remove(unchanged),
                None => changes.coming.push_mut(Post::new(core, spec)?).clone(),
            };
            changes.all.push(post);
        }
        Ok(changes)
    }

    /// The guards of both the old and the new configuration must be in force.
    pub async fn apply(self) {
        let Self { core, all, coming, leaving } = self;
        let successor = |old: &Post| coming.iter().find(|new| new.replaces(old));
        join_all(leaving.iter().map(|old| old.retire(successor(old).map(|new| &**new)))).await;
        core.upstreams.posts.lock().clone_from(&all);
        core.breakers.retain(|key| {
            let is_upstreams = key.starts_with("feed.") || key.starts_with("bridge.");
            !is_upstreams || all.iter().any(|post| post.has_breaker(key))
        });
        coming.iter().for_each(|post| post.install());
        if coming.iter().any(|post| matches!(post.spec, Spec::Feed(_))) {
            core.review_connections().await;
        }
        // Before any connects: what one hears, another may have to send on. Those that stay may have
        // a rule for a feed that is new.
        all.iter().for_each(|post| post.apply_rules());
        join_all(coming.iter().map(Post::take_up)).await;
    }

    /// Fails for a channel that a feed will not have.
    fn check(&self, channel: &Channel) -> Result<(), Refusal> {
        let sources = self.all.iter().flat_map(|post| post.plan().sources.clone());
        let is_above =
            |name: &str| name.split('.').eq(channel.segments().take(name.split('.').count()));
        let owner = sources.filter(|(name, _)| is_above(name)).max_by_key(|(name, _)| name.len());
        owner.map_or(Ok(()), |(_, source)| source.resolve(channel).map(drop))
    }
}
