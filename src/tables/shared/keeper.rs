//! The one task that follows a table's chain on this node, and adds this node's writes to it.

use std::{sync::Arc, time::Duration};

use futures_util::future::try_join_all;
use wirehub_protocols::{Message, Refusal, Snapshot, tables::Update};

use super::{
    Job, SharedTable,
    record::{self, Head},
};
use crate::{
    cluster::{chain::Link, unavailable},
    tables::{
        edit::{self, Effect},
        version::Version,
    },
};

/// For changes that this node was not told of, such as those of a node that died just then.
const LOOK_EVERY: Duration = Duration::from_millis(500);
/// A checkpoint is due when the changes since the last one are larger than the table, and than this.
const MIN_LOGGED_BYTES: u64 = 1 << 20;
/// About what a link takes in the stream besides its body.
const LINK_BYTES: u64 = 256;
/// Waiting writes share a link, up to about this.
const GROUP_BYTES: usize = 512 * 1024;
/// Only an import is this large, and a snapshot announces it.
const RELOAD_BYTES: usize = 80 << 20;

pub struct Keeper {
    shared: Arc<SharedTable>,
    /// The sequence and head of the last link that has been applied. `None` until the table is read.
    place: Option<(u64, Head)>,
}

/// The link that a group of writes has become.
struct Decided {
    sequence: u64,
    /// For each job.
    outcomes: Vec<Result<(), Refusal>>,
    messages: Vec<Message>,
}

impl Keeper {
    pub fn new(shared: Arc<SharedTable>) -> Self {
        Self { shared, place: None }
    }

    pub async fn run(mut self) {
        let (shared, mut losses) = (self.shared.clone(), 0);
        let mut link = shared.cluster.nats.watch();
        loop {
            let now = shared.cluster.nats.losses();
            let jobs = self.take_jobs();
            if !jobs.is_empty() {
                self.carry_out(jobs).await;
                continue;
            }
            let outcome = if now == losses { self.catch_up().await } else { self.verify().await };
            losses = if outcome.is_ok() { now } else { losses };
            self.report(outcome.err());
            tokio::select! {
                () = shared.nudge.notified() => {}
                _ = tokio::time::timeout(LOOK_EVERY, link.changed()) => {}
            }
        }
    }

    /// A JetStream that does not answer is the whole cluster's trouble, unless the table is unread.
    fn report(&self, trouble: Option<Refusal>) {
        let trouble = trouble.filter(|_| self.place.is_none());
        let mut state = self.shared.state.lock();
        let is_news = |cause: &&Refusal| state.trouble.as_ref() != Some(cause);
        if let Some(cause) = trouble.as_ref().filter(is_news)
            && self.shared.cluster.nats.is_connected()
        {
            tracing::warn!(%cause, table = ?self.shared.table.name, "cannot read a table");
        }
        state.trouble = trouble;
    }

    fn take_jobs(&self) -> Vec<Job> {
        let (mut state, mut bytes) = (self.shared.state.lock(), 0);
        let has_room = |job: &&Job| {
            bytes += job.bytes;
            bytes - job.bytes < GROUP_BYTES
        };
        let count = state.waiting.iter().take_while(has_room).count();
        state.waiting.drain(..count).collect()
    }

    async fn carry_out(&mut self, mut jobs: Vec<Job>) {
        let decided = self.decide(&jobs).await;
        let shared = self.shared.clone();
        {
            let mut state = shared.state.lock();
            if decided.is_err() {
                // They may build on those that have failed.
                jobs.append(&mut state.waiting);
            }
            state.undecided_bytes -= jobs.iter().map(|job| job.bytes).sum::<usize>();
            if state.waiting.is_empty() {
                state.draft = None;
            }
        }
        let Decided { sequence, outcomes, messages } = match decided {
            Ok(decided) => decided,
            Err(refusal) => {
                return jobs
                    .into_iter()
                    .for_each(|job| drop(job.outcome.send(Err(refusal.clone()))));
            }
        };
        let done = jobs.iter_mut().zip(&outcomes).filter(|(_, outcome)| outcome.is_ok());
        let mut others = done.flat_map(|(job, _)| std::mem::take(&mut job.others)).collect();
        let mut receipts = Vec::from_iter(shared.cluster.queues.collect(&messages));
        receipts.extend(shared.broker.publish(&mut others).take_receipts());
        tokio::spawn(async move {
            // One that does not answer is cut off, and catches up when it is back.
            let question = (&shared.table.name, sequence);
            let everywhere = shared.cluster.calls.ask_others::<()>("table", &question);
            let (_, published) = tokio::join!(everywhere, try_join_all(receipts));
            for (job, outcome) in jobs.into_iter().zip(outcomes) {
                _ = job.outcome.send(outcome.and(published.clone().map(drop)));
            }
        });
    }

    async fn decide(&mut self, jobs: &[Job]) -> Result<Decided, Refusal> {
        let shared = self.shared.clone();
        let mut turn = shared.chain.turn(&shared.key).await;
        loop {
            let (previous, last) =
                self.place.ok_or_else(|| unavailable("the table is being read again"))?;
            let (mut version, mut effects) = (Version::clone(&shared.current()), Vec::new());
            let decide = |job: &Job| {
                let (next, more) = shared.decide(&job.write, &version)?;
                version = next;
                effects.extend(more);
                Ok(())
            };
            let outcomes = jobs.iter().map(decide).collect();

            // Even with no effect: only a link shows that these were judged against the last one.
            let body = record::write_effects(&effects);
            let logged = last.logged + body.len() as u64 + LINK_BYTES;
            let is_checkpoint_due = logged > MIN_LOGGED_BYTES.max(version.bytes() as u64);
            let head =
                Head { logged: if is_checkpoint_due { 0 } else { logged }, ..Head::default() };
            if let Some(link) =
                shared.chain.append(&shared.key, previous, head.write(&shared.table), &body).await?
            {
                let (sequence, messages) =
                    (link.sequence, self.advance(&link, head, version, &effects).await);
                if is_checkpoint_due {
                    tokio::spawn(shared.clone().checkpoint(shared.current(), link));
                }
                return Ok(Decided { sequence, outcomes, messages });
            }
            turn.lose().await?;
            // The next attempt waits out an election, and shows whether this has caught up.
            _ = self.verify().await;
        }
    }

    /// Catches up, even with a stream that has been lost and made again.
    async fn verify(&mut self) -> Result<(), Refusal> {
        let before = self.place.map(|(sequence, _)| sequence);
        self.catch_up().await?;
        if before == self.place.map(|(sequence, _)| sequence) {
            let last = self.shared.chain.last(&self.shared.key).await?;
            if Some(last.map_or(0, |link| link.sequence)) < before {
                return self.reload().await;
            }
        }
        Ok(())
    }

    async fn catch_up(&mut self) -> Result<(), Refusal> {
        let shared = self.shared.clone();
        loop {
            let Some((mut sequence, _)) = self.place else { return self.reload().await };
            let links = shared.chain.read(&shared.key, sequence + 1).await?;
            for link in &links {
                let body = shared.chain.body(&shared.key, link).await?;
                let Some(body) =
                    body.filter(|it| link.previous == sequence && it.len() < RELOAD_BYTES)
                else {
                    return self.reload().await;
                };
                let (mut version, mut effects) = (Version::clone(&shared.current()), Vec::new());
                let read = Head::read(&link.head, &shared.table).and_then(|head| {
                    record::apply(&body, &mut version, Some(&mut effects)).map(|()| head)
                });
                let head = read.inspect_err(|_| self.place = None)?;
                self.advance(link, head, version, &effects).await;
                sequence = link.sequence;
            }
            // Mostly one link is all. Whoever waits for another asks again, and so does the clock.
            if links.len() < 2 {
                return Ok(());
            }
        }
    }

    /// Reads the whole table, and gives its subscribers a new snapshot.
    async fn reload(&mut self) -> Result<(), Refusal> {
        self.place = None;
        let (version, place) = self.shared.read_whole().await?;
        let version = Arc::new(version);
        self.shared.state.lock().current = version.clone();
        self.place = Some(place);
        self.report(None);
        let ready = Update::ready(&version.table, version.seq);
        self.shared.broker.restate(edit::with_state(ready, &version));
        self.shared.applied.send_replace(place.0);
        Ok(())
    }

    /// Makes `version` the table, and returns the messages that have announced it.
    async fn advance(
        &mut self,
        link: &Link,
        head: Head,
        version: Version,
        effects: &[Effect],
    ) -> Vec<Message> {
        let version = Arc::new(version);
        self.shared.state.lock().current = version.clone();
        let messages = edit::announce(&version, effects);
        let published = self.shared.broker.deliver_here(&mut messages.clone());
        self.place = Some((link.sequence, head));
        self.shared.applied.send_replace(link.sequence);
        published.eased().await;
        messages
    }
}
