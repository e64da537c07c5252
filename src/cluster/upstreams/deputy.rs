//! One node's part in one feed or bridge: it runs it while it holds the lease, and otherwise follows
//! the node that does.

use std::{future::ready, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::{
    sync::watch,
    time::{Instant, sleep, timeout},
};
use wirehub_protocols::{Message, Refusal};

use super::{courier, replicas::Replicas};
use crate::{
    bridges::Buffer,
    cluster::{Cluster, NodeId, calls::PROMPTLY, claims::Lease},
    roster::Post,
    upstream::{
        status::{Status, Summary},
        tasks::Tasks,
    },
};

const PULSE: &str = "upstream";
const PULSE_EVERY: Duration = Duration::from_secs(1);
/// How often the lease's holder is looked up, and an owner that did not answer is asked again.
const LOOK_EVERY: Duration = Duration::from_millis(100);

pub struct Deputy {
    pub(super) cluster: Arc<Cluster>,
    pub(super) name: String,
    role: &'static str,
    lease_name: String,
    pub(super) buffer: Option<Arc<Buffer>>,
    pub(super) replicas: Replicas,
    /// Locked through each change of `part`. `None` once this node has stepped out of the line.
    lease: tokio::sync::Mutex<Option<Arc<Lease>>>,
    part: watch::Sender<Part>,
    /// Why it last could not be followed, or what its owner last said.
    summary: Mutex<Summary>,
    tasks: Tasks,
}

enum Part {
    Undecided,
    Running(Status),
    Following(NodeId),
    Waiting,
}

/// The messages that the asker's buffer has lost since it last said, and the cause of the last.
type Pulse = (String, Option<(u64, String)>);

impl Deputy {
    /// It does nothing before [`Self::take_up`].
    pub fn new(cluster: &Arc<Cluster>, post: &Post) -> Arc<Self> {
        let (spec, plan, broker) = (&post.spec, post.plan(), post.core.broker.clone());
        let statuses = plan.statuses().map(Status::channel).collect();
        let is_feed = post.buffer.is_none();
        Arc::new(Self {
            cluster: cluster.clone(),
            name: spec.name().to_owned(),
            role: spec.role(),
            lease_name: spec.lease_name(),
            buffer: post.buffer.clone(),
            replicas: Replicas::new(spec.name(), post.channels.clone(), is_feed, statuses, broker),
            lease: Default::default(),
            part: watch::Sender::new(Part::Undecided),
            summary: Mutex::new(plan.status.summary()),
            tasks: Tasks::default(),
        })
    }

    /// From now on it hears what this node publishes, in place of any deputy of the same name.
    pub fn enlist(self: &Arc<Self>) {
        self.cluster.upstreams.enlist(&self.name, Some(self));
    }

    /// Joins the line for the lease, and waits a little to learn where `post` runs.
    pub async fn take_up(self: &Arc<Self>, post: &Arc<Post>) {
        let Self { cluster, tasks, .. } = &**self;
        let lease = cluster.upstreams.lease(cluster, &self.lease_name);
        tasks.spawn(self.clone().obey(lease.watch(), post.clone()));
        *self.lease.lock().await = Some(lease);
        if cluster.check().is_ok() {
            _ = timeout(PROMPTLY, cluster.claims.settled()).await;
        }
        let this = self.clone();
        tasks.spawn(async move {
            tokio::join!(this.follow(), this.replicas.tend(&this.cluster));
        });
        if let Some(buffer) = &self.buffer {
            tasks.spawn(self.clone().run_courier(buffer.clone()));
            tasks.spawn(buffer.clone().drain_at(post.core.last_call.clone()));
        }
        tasks.start();
        let mut part = self.part.subscribe();
        _ = timeout(PROMPTLY, part.wait_for(|part| !matches!(part, Part::Undecided))).await;
    }

    /// Lets another node run `post` now.
    pub async fn hand_over(&self, post: &Post) {
        if self.cluster.calls.others().is_empty() {
            return;
        }
        let mut lease = self.lease.lock().await;
        self.step_down(post, &format!("the {} is moving to another node", self.role)).await;
        *lease = None;
    }

    /// Ends its tasks. Its place in the line lasts until it is dropped, for a successor to keep.
    pub async fn dismiss(&self, post: &Post, reason: &str, is_replaced: bool) {
        let mut lease = self.lease.lock().await;
        self.tasks.stop().await;
        if !is_replaced {
            self.step_down(post, reason).await;
            self.cluster.upstreams.enlist(&self.name, None);
            *lease = None;
        }
        self.part.send_replace(Part::Waiting);
        self.replicas.lose(reason, false);
    }

    /// How it is doing, and where.
    pub fn summary(&self) -> (Summary, Option<NodeId>) {
        match &*self.part.borrow() {
            Part::Running(status) => (status.summary(), Some(self.cluster.id)),
            Part::Following(owner) => (self.summary.lock().clone(), Some(*owner)),
            Part::Undecided | Part::Waiting => (self.summary.lock().clone(), None),
        }
    }

    /// The last message of each channel whose state this node publishes.
    pub fn originals(&self) -> Vec<Arc<Message>> {
        self.cluster.upstreams.originals.of(&self.name)
    }

    pub fn is_running(&self) -> bool {
        matches!(*self.part.borrow(), Part::Running(_))
    }

    /// The other node that holds the lease.
    pub(super) fn holder(&self) -> Result<NodeId, Refusal> {
        self.cluster.nats.check()?;
        let holder = self.cluster.claims.holder(&self.lease_name);
        holder.filter(|holder| *holder != self.cluster.id).ok_or_else(|| self.absent())
    }

    pub(super) fn absent(&self) -> Refusal {
        let (role, name) = (self.role, &self.name);
        let unheld =
            || Refusal::Unavailable(format!("no node is running the {role} `{name}` just now"));
        self.cluster.check().err().unwrap_or_else(unheld)
    }

    async fn obey(self: Arc<Self>, mut is_held: watch::Receiver<bool>, post: Arc<Post>) {
        loop {
            let mut lease = self.lease.lock().await;
            if !*is_held.borrow_and_update() {
                self.step_down(&post, "the node that ran it has lost touch with the cluster").await;
                self.buffer.iter().for_each(|buffer| buffer.stand_by());
            } else if lease.is_some() && !self.is_running() {
                match post.renew() {
                    Ok(plan) => {
                        self.replicas.follow(self.cluster.id);
                        self.part.send_replace(Part::Running(plan.status.clone()));
                        tracing::info!(name = self.name, "this node now runs a {}", self.role);
                        post.start();
                    }
                    Err(error) => {
                        tracing::error!(cause = ?format!("{error:#}"), "leaving it to other nodes");
                        *lease = None;
                    }
                }
            }
            drop(lease);
            if is_held.changed().await.is_err() {
                return;
            }
        }
    }

    async fn step_down(&self, post: &Post, reason: &str) {
        if !self.is_running() {
            return;
        }
        tracing::info!(name = self.name, reason, "this node stops running a {}", self.role);
        let Self { cluster, buffer, .. } = self;
        let is_in_touch = cluster.check().is_ok();
        if let Some(buffer) = buffer {
            buffer.pause().await;
        }
        post.stop(reason).await;
        buffer.iter().for_each(|buffer| buffer.stand_by());
        self.replicas.lose(reason, false);
        self.part.send_replace(Part::Waiting);
        // The next owner must start after all that this one has said and confirmed.
        if is_in_touch {
            _ = timeout(PROMPTLY, async {
                tokio::join!(cluster.relay.flush(), cluster.upstreams.cursors.flush())
            })
            .await;
        }
    }

    /// A lease outlasts its holder by several seconds, and books must not look live meanwhile.
    async fn follow(&self) {
        let mut told_losses = 0;
        loop {
            let (holder, asked_at) = (self.holder().ok(), Instant::now());
            let is_due = self.cluster.claims.holder(&self.lease_name) == Some(self.cluster.id)
                && self.cluster.check().is_ok();
            let is_well = self.is_running() || is_due || self.take_pulse(&mut told_losses).await;
            sleep(LOOK_EVERY).await;
            while is_well && asked_at.elapsed() < PULSE_EVERY && self.holder().ok() == holder {
                sleep(LOOK_EVERY).await;
            }
        }
    }

    /// Returns whether the owner has answered.
    async fn take_pulse(&self, told_losses: &mut u64) -> bool {
        let losses = self.buffer.as_ref().and_then(|buffer| buffer.losses.since(*told_losses));
        let pulse: Pulse = (self.name.clone(), losses);
        let asking = async {
            let owner = self.holder()?;
            Ok::<_, Refusal>((owner, self.cluster.calls.ask(owner, PULSE, &pulse, PROMPTLY).await?))
        };
        let answer = asking.await;
        let _unchanging = self.lease.lock().await;
        match answer {
            _ if self.is_running() => {}
            Ok((owner, summary)) => {
                *told_losses += pulse.1.map_or(0, |(count, _)| count);
                *self.summary.lock() = summary;
                self.replicas.follow(owner);
                self.part.send_replace(Part::Following(owner));
            }
            Err(refusal) => {
                let reason = refusal.to_string();
                self.summary.lock().fail(&reason);
                self.replicas.lose(&reason, true);
                self.part.send_replace(Part::Waiting);
                return false;
            }
        }
        true
    }

    async fn run_courier(self: Arc<Self>, buffer: Arc<Buffer>) {
        let mut part = self.part.subscribe();
        let is_running = |part: &Part| matches!(part, Part::Running(_));
        while part.wait_for(|part| !is_running(part)).await.is_ok() {
            tokio::select! {
                biased;
                _ = part.wait_for(is_running) => {}
                () = courier::run(&self, &buffer) => {}
            }
        }
    }
}

pub fn answer_pulses(cluster: &Arc<Cluster>) {
    let own = cluster.clone();
    cluster.calls.answer(PULSE, move |_, (name, losses): Pulse| {
        ready(own.upstreams.find(&name).and_then(|deputy| {
            let summary =
                deputy.is_running().then(|| deputy.summary().0).ok_or_else(|| deputy.absent())?;
            if let Some((buffer, (count, cause))) = deputy.buffer.as_ref().zip(losses) {
                buffer.losses.add_many(count, cause);
            }
            Ok(summary)
        }))
    });
}
