//! One feed or bridge, from the configuration that brings it to the one that ends it.

use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;
use wirehub_protocols::{Channel, Pattern};

use super::{Report, spec::Spec};
use crate::{
    bridges::Buffer,
    cluster::upstreams::Deputy,
    core::Core,
    feeds,
    upstream::{plan::Plan, status},
};

pub struct Post {
    pub spec: Spec,
    pub core: Arc<Core>,
    /// `NAME.#`.
    pub channels: Pattern,
    /// A bridge's, which outlives its plans.
    pub buffer: Option<Arc<Buffer>>,
    plan: Mutex<Arc<Plan>>,
    /// In a cluster, which decides when it runs.
    deputy: Option<Arc<Deputy>>,
}

impl Post {
    pub(super) fn new(core: &Arc<Core>, spec: Spec) -> anyhow::Result<Arc<Self>> {
        let channels = Pattern::parse(&format!("{}.#", spec.name()))?;
        let (plan, buffer) = spec.plan(core)?;
        let plan = Mutex::new(Arc::new(plan));
        let mut post = Self { plan, spec, core: core.clone(), channels, buffer, deputy: None };
        post.deputy = core.cluster.as_ref().map(|cluster| Deputy::new(cluster, &post));
        Ok(Arc::new(post))
    }

    pub fn plan(&self) -> Arc<Plan> {
        self.plan.lock().clone()
    }

    /// Its plan, made anew if it has run before.
    pub fn renew(&self) -> anyhow::Result<Arc<Plan>> {
        if self.plan().tasks.has_started() {
            let (plan, _) = self.spec.plan(&self.core)?;
            *self.plan.lock() = Arc::new(plan);
            self.install();
        }
        Ok(self.plan())
    }

    pub fn start(&self) {
        let plan = self.plan();
        self.buffer.iter().for_each(|buffer| buffer.set_open(true));
        plan.statuses().for_each(|status| status.start());
        plan.tasks.start();
    }

    /// Ends its tasks, and tells subscribers that its state is no longer kept up.
    pub async fn stop(&self, reason: &str) {
        self.stop_but_for(reason, None).await;
    }

    pub(super) fn runs_here(&self) -> bool {
        self.deputy.as_ref().is_none_or(|deputy| deputy.is_running())
    }

    pub(super) async fn hand_over(&self) {
        if let Some(deputy) = &self.deputy {
            deputy.hand_over(self).await;
        }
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
        broker.end_state(&plan.status.channel());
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
            let routed =
                self.deputy.as_ref().map(|it| it.route(method.clone(), plan.escort.clone()));
            broker.rpc.register_shared(name, routed.unwrap_or_else(|| method.clone()));
        }
        self.deputy.iter().for_each(Deputy::enlist);
        self.buffer.iter().for_each(|buffer| self.core.bridges.add(buffer));
    }

    pub(super) fn apply_rules(&self) {
        if let (Spec::Bridge(config), Some(buffer)) = (&self.spec, &self.buffer) {
            buffer.configure(config);
            buffer.listen();
        }
    }

    pub(super) async fn take_up(self: &Arc<Self>) {
        match &self.deputy {
            Some(deputy) => deputy.take_up(self).await,
            None => self.start(),
        }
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
            let reason = format!("the {role} is restarting with new settings");
            if let Some(deputy) = &self.deputy {
                deputy.dismiss(self, &reason, true).await;
            }
            self.stop(&reason).await;
            // What failed with the old settings says nothing of the new.
            breakers.forgive(|key| self.has_breaker(key));
        } else {
            if let Some(buffer) = &self.buffer {
                bridges.remove(buffer);
                buffer.close().await;
            }
            let reason = format!("the {role} was removed from the configuration");
            if let Some(deputy) = &self.deputy {
                deputy.dismiss(self, &reason, false).await;
            }
            let channel = plan.status.channel();
            self.stop_but_for(&reason, Some(&channel)).await;
            drop(broker.deliver_here(&mut vec![status::down(channel, &reason)]));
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
        let alone = || (self.plan().status.summary(), None);
        let (summary, node) = self.deputy.as_ref().map_or_else(alone, |deputy| deputy.summary());
        Report { name, role, kind, summary, node: node.map(|node| node.to_string()) }
    }

    async fn stop_but_for(&self, reason: &str, untold: Option<&Channel>) {
        let (broker, plan) = (&self.core.broker, self.plan());
        let states = || {
            self.deputy.as_ref().map_or_else(|| broker.states(&self.channels), |it| it.originals())
        };
        // A table's state goes with its task.
        let before = states();
        plan.tasks.stop().await;
        let states = before.into_iter().chain(states());
        let states: HashMap<_, _> = states.map(|last| (last.channel.clone(), last)).collect();
        let stale = states.values().flat_map(|last| feeds::stale_notices(last, reason));
        let shown = plan.statuses().map(|status| status.channel());
        let shown = shown.filter(|channel| states.contains_key(channel) && Some(channel) != untold);
        let _ =
            broker.publish(&mut stale.chain(shown.map(|it| status::down(it, reason))).collect());
        states.keys().for_each(|channel| broker.end_state(channel));
    }
}
