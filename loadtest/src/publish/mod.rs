//! Publishers, each on a thread of its own, so that no subscriber's work delays its schedule.

mod link;
mod pusher_api;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow};
use tokio::time::{sleep_until, timeout_at};

use self::link::Link;
use crate::{
    check::Stamp, client::Target, clock::Tick, ledger::Ledger, plan::Plan, threads::Threads,
};

/// Bursts that are already due share a write, up to this size.
const COALESCED_BYTES: usize = 64 * 1024;
/// The runtime's timers are up to a millisecond late, so the last stretch is slept by the thread.
const TIMER_SLACK: Duration = Duration::from_millis(2);

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Pace {
    /// Open loop: this many messages a second in all, whatever the server does.
    Rate(f64),
    /// As fast as the server takes them.
    FlatOut,
    /// Each burst once the one before has reached every subscriber.
    Lockstep,
    /// One burst.
    Once,
}

pub struct Publishers {
    threads: Threads,
    resting: Vec<Publisher>,
}

/// How one spell of publishing went. Times are those of the worst publisher.
#[derive(Default)]
pub struct Spell {
    /// Until the last message was written.
    pub took: Duration,
    /// Waiting for the server to take or acknowledge what was written.
    pub held_back: Duration,
    /// Making and writing messages.
    pub busy: Duration,
    /// How late the publisher woke for its bursts, on average.
    pub overslept: Duration,
    pub error: Option<anyhow::Error>,
}

struct Publisher {
    index: usize,
    link: Link,
    plan: Arc<Plan>,
    ledger: Arc<Ledger>,
    /// In the protocol's spelling.
    channels: Vec<String>,
    sent: u64,
    payload: Vec<u8>,
}

#[derive(Clone, Copy)]
struct Schedule {
    pace: Pace,
    burst: u32,
    start: Instant,
    end: Instant,
    patience: Duration,
}

impl Publishers {
    pub async fn connect(target: &Target, plan: &Arc<Plan>, ledger: &Arc<Ledger>) -> Result<Self> {
        let target = Arc::new(target.for_publishers()?);
        let threads = Threads::start("publisher", plan.publishers)?;
        let mut resting = Vec::new();
        for index in 0..plan.publishers {
            let (target, plan, ledger) = (target.clone(), plan.clone(), ledger.clone());
            let connect = async move {
                let names: Vec<_> = (0..plan.channels).map(|channel| plan.name(channel)).collect();
                let link = Link::open(&target, index, &names).await?;
                let protocol = target.options.publisher_protocol();
                let channels =
                    names.iter().map(|name| protocol.spell(name)).collect::<Result<_>>()?;
                anyhow::Ok(Publisher {
                    index,
                    link,
                    plan,
                    ledger,
                    channels,
                    sent: 0,
                    payload: Vec::new(),
                })
            };
            resting.push(threads.spawn(index, connect).await?.context("the publisher")?);
        }
        Ok(Self { threads, resting })
    }

    /// Publishes for `duration`, and waits until all is delivered. The server gets `patience` to
    /// take the last message, and the same again to deliver it.
    pub async fn run(
        &mut self,
        pace: Pace,
        burst: u32,
        duration: Duration,
        patience: Duration,
    ) -> Spell {
        let start = Instant::now() + TIMER_SLACK;
        let schedule = Schedule { pace, burst, start, end: start + duration, patience };
        let spawn = |mut publisher: Publisher| {
            self.threads.spawn(publisher.index, async move {
                let mut spell = Spell::default();
                spell.error = publisher.run(schedule, &mut spell).await.err();
                (publisher, spell)
            })
        };
        let mut worst = Spell::default();
        for task in self.resting.drain(..).map(spawn).collect::<Vec<_>>() {
            let (publisher, spell) = task.await.expect("a publisher does not panic");
            self.resting.push(publisher);
            worst = Spell {
                took: worst.took.max(spell.took),
                held_back: worst.held_back.max(spell.held_back),
                busy: worst.busy.max(spell.busy),
                overslept: worst.overslept.max(spell.overslept),
                error: worst.error.or(spell.error),
            };
        }
        worst
    }

    pub fn sent_on(&self, channel: usize) -> u64 {
        let share = |publisher: &Publisher| {
            publisher.sent.saturating_sub(channel as u64).div_ceil(publisher.channels.len() as u64)
        };
        self.resting.iter().map(share).sum()
    }
}

impl Publisher {
    async fn run(&mut self, schedule: Schedule, spell: &mut Spell) -> Result<()> {
        let Schedule { start, end, patience, .. } = schedule;
        let sent = timeout_at((end + patience).into(), self.send(schedule, spell)).await;
        spell.took = start.elapsed();
        sent.map_err(|_| {
            anyhow!("the server had not taken every message {patience:?} after the end")
        })??;
        let ledger = &self.ledger;
        // Another publisher may still add to what is owed; it then waits for that itself.
        self.link.listen_until(tokio::time::timeout(patience, ledger.settled())).await.map(drop)
    }

    async fn send(&mut self, schedule: Schedule, spell: &mut Spell) -> Result<()> {
        let (mut waited, mut overslept, mut wakings) = (Duration::ZERO, Duration::ZERO, 0);
        for round in 0.. {
            let now = Instant::now();
            let due = match schedule.pace {
                Pace::Rate(rate) => {
                    let bursts = (round * self.plan.publishers + self.index) as f64;
                    let after =
                        Duration::try_from_secs_f64(bursts * f64::from(schedule.burst) / rate);
                    let after = after.ok().and_then(|after| schedule.start.checked_add(after));
                    after.unwrap_or(schedule.end)
                }
                Pace::Once if round > 0 => break,
                _ => now,
            };
            if due >= schedule.end && schedule.pace != Pace::Once {
                break;
            }
            if due > now || self.link.unsent_bytes() >= COALESCED_BYTES {
                spell.held_back += self.link.flush().await?;
                let resting = Instant::now();
                self.rest_until(due).await?;
                waited += resting.elapsed();
                if due > resting {
                    (overslept, wakings) = (overslept + due.elapsed(), wakings + 1);
                }
            }
            spell.held_back += self.queue_burst(schedule.burst, Tick::at(due)).await?;
            if schedule.pace == Pace::Lockstep {
                spell.held_back += self.link.flush().await?;
                let resting = Instant::now();
                let settled = timeout_at(schedule.end.into(), self.ledger.settled());
                _ = self.link.listen_until(settled).await?;
                waited += resting.elapsed();
            }
        }
        spell.held_back += self.link.finish().await?;
        spell.busy = schedule.start.elapsed().saturating_sub(waited + spell.held_back);
        spell.overslept = overslept / wakings.max(1);
        Ok(())
    }

    /// Messages take turns at the channels. Returns how long the server held this back.
    async fn queue_burst(&mut self, burst: u32, scheduled: Tick) -> Result<Duration> {
        let channels = self.channels.len() as u64;
        let numbers = self.sent..self.sent + u64::from(burst);
        self.sent = numbers.end;
        let owed =
            numbers.clone().map(|number| self.plan.audience_of((number % channels) as usize));
        self.ledger.publish(burst.into(), owed.sum());

        let mut held_back = Duration::ZERO;
        for number in numbers {
            let (channel, sequence) = ((number % channels) as u32, (number / channels) as u32);
            let stamp = Stamp { publisher: self.index as u32, channel, sequence, scheduled };
            self.plan.payload.write(stamp, &mut self.payload);
            held_back += self.link.queue(&self.channels[channel as usize], &self.payload).await?;
        }
        Ok(held_back)
    }

    /// Even with no time to spare, this lets pings be answered and refusals be heard.
    async fn rest_until(&mut self, due: Instant) -> Result<()> {
        if due > Instant::now() + TIMER_SLACK {
            self.link.listen_until(sleep_until((due - TIMER_SLACK).into())).await?;
        } else {
            self.link.listen_until(tokio::task::yield_now()).await?;
        }
        std::thread::sleep(due.saturating_duration_since(Instant::now()));
        Ok(())
    }
}
