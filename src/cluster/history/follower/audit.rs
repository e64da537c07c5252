//! A lost run that nothing follows shows no hole. So after any trouble, and now and then without,
//! each channel with subscribers is held against the stream.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::task::JoinHandle;
use wirehub_protocols::{Pattern, Refusal};

use super::{Floor, Followed};
use crate::cluster::{
    history::{AT_ONCE, Shelf, run::Run},
    subject,
};

const LOOK_EVERY: Duration = Duration::from_millis(500);
const REST: Duration = Duration::from_secs(5);
/// Audits that nothing calls for take at most one part of the time in this many.
const REST_FACTOR: u32 = 50;

/// If any of these changes, NATS may have dropped a run.
#[derive(PartialEq)]
struct Circumstances {
    losses: u64,
    leader: Option<String>,
    created: i128,
}

/// The last audit that went through.
struct Audited {
    sequence: u64,
    next_at: Instant,
}

impl Shelf {
    /// Looks at the stream for as long as the hub runs.
    pub(in crate::cluster::history) async fn watch(self: Arc<Self>) {
        let listeners = &self.follower.listeners;
        let (mut known, mut sequence, mut is_due) = (None::<Circumstances>, None, false);
        let mut audited = Audited { sequence: 0, next_at: Instant::now() };
        let mut audit = None::<JoinHandle<Result<Audited, Refusal>>>;
        loop {
            let (generation, losses) = (listeners.generation(), self.nats.losses());
            if let Ok(info) = self.chain.log.info().await {
                let leader = info.cluster.and_then(|cluster| cluster.leader);
                let now =
                    Circumstances { losses, leader, created: info.created.unix_timestamp_nanos() };
                let end = info.state.last_sequence;
                if known.as_ref().is_some_and(|it| it.created != now.created)
                    || Some(end) < sequence
                {
                    self.start_afresh();
                }
                is_due |= known.as_ref() != Some(&now)
                    || audit.is_none()
                        && end != audited.sequence
                        && Instant::now() > audited.next_at;
                (known, sequence) = (Some(now), Some(end));
                listeners.place(generation, end);
                if audit.is_none() && std::mem::take(&mut is_due) {
                    audit = Some(tokio::spawn(self.clone().audit(end)));
                }
            } else {
                is_due = true;
                listeners.place(generation, sequence.unwrap_or(0));
            }
            if audit.is_none() && !is_due && Instant::now() > audited.next_at {
                // Subscribers come and go even while the stream stands still.
                self.tidy(audited.sequence);
                audited.next_at = Instant::now() + REST;
            }
            if let Some(finished) = audit.take_if(|audit| audit.is_finished()) {
                match finished.await {
                    Ok(Ok(done)) => audited = done,
                    _ => is_due = true,
                }
            }
            _ = tokio::time::timeout(LOOK_EVERY, listeners.has_new.notified()).await;
        }
    }

    /// JetStream has lost the stream, and its sequences start again.
    fn start_afresh(&self) {
        let mut channels = self.follower.channels.lock();
        self.follower.listeners.move_floors(|_| 0);
        for (_, sequence) in channels.values_mut().filter_map(|it| it.reached.as_mut()) {
            *sequence = 0;
        }
    }

    /// `sequence` is where the stream ended just before.
    async fn audit(self: Arc<Self>, sequence: u64) -> Result<Audited, Refusal> {
        let (started, follower) = (Instant::now(), &self.follower);
        let mut keys = foldhash::HashSet::default();
        for pattern in follower.listeners.patterns() {
            match &pattern {
                Pattern::Exact(channel) => _ = keys.insert(subject::of_channel(channel)),
                Pattern::Wild(_) => {
                    keys.extend(self.chain.keys(&subject::of_pattern(&pattern)).await?)
                }
            }
        }
        let check = |key: String| {
            let shelf = self.clone();
            async move {
                shelf.last(&key).await.map(|run| run.inspect(|run| shelf.hear_late(run)).is_some())
            }
        };
        stream::iter(keys)
            .map(check)
            .buffer_unordered(AT_ONCE)
            .try_for_each(async |_| Ok(()))
            .await?;
        self.tidy(sequence);
        Ok(Audited {
            sequence,
            next_at: Instant::now() + REST.max(started.elapsed() * REST_FACTOR),
        })
    }

    /// Unlike a run that NATS brings, this may be from before anyone subscribed.
    fn hear_late(self: &Arc<Self>, last: &Run) {
        let channel = &last.head.channel;
        let is_owed = |followed: &mut Followed, floor: Option<Floor>| {
            followed.reached.is_some()
                || floor.is_some_and(|floor| match floor.sequence {
                    0 => last.head.kept_at >= floor.time,
                    sequence => last.link.sequence > sequence,
                })
        };
        if self.follower.with(channel, is_owed) == Some(true) {
            self.hear(last);
        }
    }

    /// Forgets what is no longer needed, now that all up to `sequence` is accounted for.
    fn tidy(&self, sequence: u64) {
        let (follower, mut channels) = (&self.follower, self.follower.channels.lock());
        let is_crowded = channels.len() as u64 / 2 > self.broker.history.max_channels()
            && channels.values().all(|followed| followed.filling.is_none());
        if is_crowded {
            follower.listeners.move_floors(|floor| floor.max(sequence));
        }
        channels.retain(|channel, followed| {
            followed.joiners.drop_old();
            let has_place = followed.reached.is_some_and(|(_, at)| !is_crowded || at > sequence);
            followed.filling.is_some()
                || (has_place || !followed.joiners.is_empty())
                    && follower.listeners.look(channel).is_some()
        });
    }
}
