//! A crowd of subscribers, on threads of its own.

use std::{
    sync::{
        Arc, Mutex, MutexGuard,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use tokio::sync::{Semaphore, mpsc};

use crate::{
    check::{Batch, Check, Faults},
    client::{Client, Target},
    latency::Latencies,
    ledger::Ledger,
    progress::{Progress, Timeline},
    threads::Threads,
};

/// Dropping an audience drops all of its connections at once.
pub struct Audience {
    pub ledger: Arc<Ledger>,
    pub threads: Threads,
    /// One a thread, so that only a reader of the totals ever contends for a lock.
    tallies: Vec<Arc<Mutex<Tally>>>,
}

#[derive(Default)]
pub struct Tally {
    pub deliveries: u64,
    pub bytes: u64,
    pub latencies: Latencies,
    pub faults: Faults,
    /// Why the first subscriber to be disconnected was.
    pub disconnection: Option<String>,
}

pub struct Joining {
    pub took: Duration,
    /// From each subscriber's first packet to the confirmation of its last subscription.
    pub latencies: Latencies,
    pub timeline: Timeline,
}

impl Audience {
    /// Joins `count` subscribers, each with the channels and the check that `member` gives it.
    pub async fn join<C: Check + Send + 'static>(
        target: &Arc<Target>,
        progress: &Progress,
        count: usize,
        mut member: impl FnMut(usize) -> (Vec<String>, C),
    ) -> Result<(Self, Joining)> {
        let thread_count = target.options.threads().min(count);
        let audience = Self {
            ledger: Arc::default(),
            threads: Threads::start("subscribers", thread_count)?,
            tallies: (0..thread_count).map(|_| Arc::default()).collect(),
        };
        let started = Instant::now();
        let turns = Arc::new(Semaphore::new(target.options.joining.get().into()));
        let (report, mut reports) = mpsc::channel(count);
        for index in 0..count {
            let (channels, check) = member(index);
            let (target, turns, report) = (target.clone(), turns.clone(), report.clone());
            let (tally, ledger) =
                (audience.tallies[index % thread_count].clone(), audience.ledger.clone());
            audience.threads.spawn(index, async move {
                let turn = turns.acquire().await;
                let started = Instant::now();
                let joined =
                    Client::join(&target, target.protocol_of(index), index, &channels).await;
                drop((turn, channels));
                match joined {
                    Ok(client) => {
                        _ = report.try_send(Ok(started.elapsed()));
                        drop(report);
                        listen(client, check, &tally, &ledger).await;
                    }
                    Err(error) => _ = report.try_send(Err(error)),
                }
            });
        }
        // With no sender left, a subscriber that died without reporting ends the wait.
        drop(report);

        let (joined, mut latencies) = (AtomicU64::new(0), Latencies::default());
        let all_joined = async {
            for done in 0..count {
                let report = reports.recv().await.context("a thread has stopped")?;
                latencies.record(
                    report.with_context(|| format!("{done} of {count} subscribers joined"))?,
                );
                joined.fetch_add(1, Relaxed);
            }
            anyhow::Ok(started.elapsed())
        };
        let (took, timeline) =
            progress.watch("joining", "connections", || joined.load(Relaxed), all_joined).await;
        Ok((audience, Joining { took: took?, latencies, timeline }))
    }

    /// Everything counted since this was last called.
    pub fn take_tally(&self) -> Tally {
        let mut sum = Tally::default();
        for tally in &self.tallies {
            let tally = std::mem::take(&mut *lock(tally));
            sum.deliveries += tally.deliveries;
            sum.bytes += tally.bytes;
            sum.latencies.add(&tally.latencies);
            sum.faults += tally.faults;
            sum.disconnection = sum.disconnection.or(tally.disconnection);
        }
        sum
    }
}

async fn listen(mut client: Client, mut check: impl Check, tally: &Mutex<Tally>, ledger: &Ledger) {
    let mut batch = Batch::default();
    loop {
        let read = client.read(&mut check, &mut batch).await;
        let mut tally = lock(tally);
        tally.deliveries += batch.deliveries;
        tally.bytes += batch.bytes;
        tally.faults += batch.faults;
        for &(micros, count) in &batch.latencies {
            tally.latencies.record_micros(micros.into(), count.into());
        }
        ledger.deliver(batch.deliveries);
        batch.clear();
        if let Err(error) = read {
            tally.faults.disconnected += 1;
            tally.disconnection.get_or_insert_with(|| format!("{error:#}"));
            return;
        }
    }
}

fn lock(tally: &Mutex<Tally>) -> MutexGuard<'_, Tally> {
    tally.lock().expect("nothing panics under this lock")
}
