//! One feed or bridge, from the configuration that brings it to the one that ends it.

use std::sync::Arc;

use foldhash::HashMap;
use wirehub_protocols::{Message, Pattern};

use super::{Report, spec::Spec};
use crate::{
    core::Core,
    feeds,
    upstream::{plan::Plan, status},
};

pub struct Post {
    pub spec: Spec,
    pub core: Arc<Core>,
    /// `NAME.#`.
    pub channels: Pattern,
    plan: Arc<Plan>,
}

impl Post {
    pub(super) fn new(core: &Arc<Core>, spec: Spec) -> anyhow::Result<Self> {
        let channels = Pattern::parse(&format!("{}.#", spec.name()))?;
        Ok(Self { plan: Arc::new(spec.plan(core)?), spec, core: core.clone(), channels })
    }

    pub fn plan(&self) -> Arc<Plan> {
        self.plan.clone()
    }

    pub(super) fn replaces(&self, old: &Self) -> bool {
        (self.spec.role(), self.spec.name()) == (old.spec.role(), old.spec.name())
    }

    pub(super) fn has_breaker(&self, key: &str) -> bool {
        key.split('.').take(2).eq([self.spec.role(), self.spec.name()])
    }

    /// Offers its channels and methods, in place of any of the same names.
    pub(super) fn install(&self) {
        let (broker, plan) = (&self.core.broker, self.plan());
        // It may say that one of this name was removed.
        broker.forget(&plan.status.channel());
        let set =
            |(name, source): &(String, Arc<_>)| broker.set_source(name, Some(Arc::clone(source)));
        let refused: Vec<_> = plan.sources.iter().flat_map(set).collect();
        if let Some((channel, refusal)) = refused.first() {
            let (status, count) = (plan.status.clone(), refused.len());
            let remark =
                format!("channels that could not be opened again: {count} ({channel}: {refusal})");
            plan.tasks.spawn(async move { status.remark(&remark) });
        }
        for (name, method) in &plan.methods {
            broker.rpc.register_shared(name, method.clone());
        }
        plan.buffer.iter().for_each(|buffer| self.core.bridges.add(buffer));
    }

    pub(super) fn apply_rules(&self) {
        if let (Spec::Bridge(config), Some(buffer)) = (&self.spec, &self.plan().buffer) {
            buffer.configure(config);
            buffer.listen();
        }
    }

    pub(super) async fn take_up(self: &Arc<Self>) {
        self.start();
    }

    /// Leaves only what `successor` is about to take over.
    pub(super) async fn retire(&self, successor: Option<&Self>) {
        let (Core { broker, breakers, bridges, .. }, plan) = (&*self.core, self.plan());
        let next = successor.map(Self::plan);
        for (name, _) in &plan.methods {
            if !next.iter().flat_map(|next| &next.methods).any(|(kept, _)| kept == name) {
                broker.rpc.unregister(name);
            }
        }
        let role = self.spec.role();
        if successor.is_some() {
            self.stop(&format!("the {role} is restarting with new settings"), |_| true).await;
            // What failed with the old settings says nothing of the new.
            breakers.forgive(|key| self.has_breaker(key));
        } else {
            if let Some(buffer) = &plan.buffer {
                bridges.remove(buffer);
                buffer.close().await;
            }
            let reason = format!("the {role} was removed from the configuration");
            let farewell = status::down(plan.status.channel(), &reason);
            self.stop(&reason, |notice| notice.channel != farewell.channel).await;
            let _ = broker.publish(&mut vec![farewell]);
        }
        for (name, _) in &plan.sources {
            if !next.iter().flat_map(|next| &next.sources).any(|(kept, _)| kept == name) {
                broker.set_source(name, None);
            }
        }
    }

    pub(super) fn report(&self) -> Report {
        let Self { spec, .. } = self;
        let (name, role, kind) = (spec.name().to_owned(), spec.role(), spec.kind().to_owned());
        Report { name, role, kind, summary: self.plan().status.summary(), node: None }
    }

    fn start(&self) {
        let plan = self.plan();
        plan.statuses().for_each(|status| status.start());
        plan.tasks.start();
    }

    /// Ends its tasks, and tells subscribers that its state is no longer kept up.
    async fn stop(&self, reason: &str, is_told: impl Fn(&Message) -> bool) {
        let (broker, plan) = (&self.core.broker, self.plan());
        // A table's state goes with its task.
        let before = broker.states(&self.channels);
        plan.tasks.stop().await;
        let states = before.into_iter().chain(broker.states(&self.channels));
        let states: HashMap<_, _> = states.map(|last| (last.channel.clone(), last)).collect();
        let stale = states.values().flat_map(|last| feeds::stale_notices(last, reason));
        let shown = plan.statuses().map(|it| it.channel()).filter(|it| states.contains_key(it));
        let notices = stale.chain(shown.map(|channel| status::down(channel, reason)));
        let _ = broker.publish(&mut notices.filter(is_told).collect());
        states.keys().for_each(|channel| broker.forget(channel));
    }
}
