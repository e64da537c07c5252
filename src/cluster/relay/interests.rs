//! One NATS subscription for each pattern that has a subscriber on this node.
//!
//! They form one queue group, so NATS gives the node one copy of a message however many match it.

use std::{
    sync::Arc,
    task::Poll,
    time::{Duration, Instant},
};

use async_nats::Subscriber;
use foldhash::{HashMap, HashSet};
use futures_util::{FutureExt, StreamExt, stream::BoxStream};
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc, oneshot, watch};
use wirehub_protocols::{Channel, Pattern};

use crate::{
    broker::Receipt,
    cluster::{Calls, Nats, NodeId, calls::PROMPTLY, subject},
};

pub type Subscription = BoxStream<'static, async_nats::Message>;
/// Ends a subscription when it is dropped.
type Ending = oneshot::Sender<()>;

/// How long a subscription takes to reach every server, at the very most.
const SETTLING: Duration = Duration::from_secs(5);

pub struct Interests {
    id: NodeId,
    nats: Arc<Nats>,
    calls: Arc<Calls>,
    state: Mutex<State>,
    has_work: Notify,
    /// How many of [`State::additions`] the other nodes know of.
    confirmed: watch::Sender<u64>,
    made: mpsc::Sender<Subscription>,
}

#[derive(Default)]
struct State {
    patterns: HashMap<Pattern, Interest>,
    /// Those that have gained their first subscriber or lost their last.
    changed: HashSet<Pattern>,
    additions: u64,
    wildcards: usize,
}

/// What NATS has yet to be told.
struct Changes {
    gained: Vec<Pattern>,
    lost: Vec<(Pattern, Option<Ending>)>,
    additions: u64,
    /// Whether a pattern that stays could match what a lost one does.
    may_overlap: bool,
}

struct Interest {
    subscribers: usize,
    since: Instant,
    /// `None` until NATS is asked.
    ending: Option<Ending>,
    is_asked: bool,
}

impl Interests {
    /// Also returns each subscription as it is made.
    pub fn start(
        nats: &Arc<Nats>,
        calls: &Arc<Calls>,
        id: NodeId,
    ) -> (Arc<Self>, mpsc::Receiver<Subscription>) {
        let (made, subscriptions) = mpsc::channel(1024);
        let interests = Arc::new(Self {
            id,
            nats: nats.clone(),
            calls: calls.clone(),
            state: Mutex::default(),
            has_work: Notify::new(),
            confirmed: watch::Sender::default(),
            made,
        });
        calls.answer("ping", |_, ()| std::future::ready(Ok(())));
        nats.spawn(interests.clone().run());
        (interests, subscriptions)
    }

    /// Returns whether this is its first subscriber.
    pub fn add(&self, pattern: &Pattern) -> bool {
        let state = &mut *self.state.lock();
        let interest = state.patterns.entry(pattern.clone()).or_insert_with(|| {
            state.changed.insert(pattern.clone());
            state.additions += 1;
            state.wildcards += usize::from(matches!(pattern, Pattern::Wild(_)));
            self.has_work.notify_one();
            Interest { subscribers: 0, since: Instant::now(), ending: None, is_asked: false }
        });
        interest.subscribers += 1;
        interest.subscribers == 1
    }

    /// Returns whether that was its last.
    pub fn remove(&self, pattern: &Pattern) -> bool {
        let mut state = self.state.lock();
        let Some(interest) = state.patterns.get_mut(pattern) else { return false };
        interest.subscribers -= 1;
        let was_last = interest.subscribers == 0;
        if was_last && interest.is_asked {
            state.changed.insert(pattern.clone());
            self.has_work.notify_one();
        } else if was_last {
            state.changed.remove(pattern);
            state.forget(pattern);
        }
        was_last
    }

    /// Resolves when the other nodes send all that has been added, unless they do already or NATS
    /// is away.
    pub fn confirmed(&self) -> Option<Receipt> {
        let goal = self.state.lock().additions;
        if *self.confirmed.borrow() >= goal || !self.nats.is_connected() {
            return None;
        }
        let mut confirmed = self.confirmed.subscribe();
        let waiting = async move {
            _ = tokio::time::timeout(2 * PROMPTLY, confirmed.wait_for(|it| *it >= goal)).await;
            Ok(())
        };
        Some(waiting.boxed())
    }

    /// Whether NATS had to give this node all that was published on `channel` after `moment`.
    pub fn covered(&self, channel: &Channel, moment: Instant) -> bool {
        let state = self.state.lock();
        let is_settled = |interest: &Interest| interest.since + SETTLING < moment;
        state.patterns.get(&Pattern::Exact(channel.clone())).is_some_and(is_settled)
            || state.wildcards > 0
                && state
                    .patterns
                    .iter()
                    .any(|(it, interest)| is_settled(interest) && it.matches(channel))
    }

    pub fn is_empty(&self) -> bool {
        self.state.lock().patterns.is_empty()
    }

    pub fn patterns(&self) -> Vec<Pattern> {
        self.state.lock().patterns.keys().cloned().collect()
    }

    async fn run(self: Arc<Self>) {
        let mut standing = Vec::new();
        for rest in ["beat".into(), format!("audit.{}", self.id)] {
            standing.push(self.subscribe(self.nats.subject(rest), None).await);
        }
        loop {
            self.has_work.notified().await;
            let Changes { gained, lost, additions, may_overlap } = self.take_changes();
            for pattern in gained {
                let ending = self.subscribe(self.subject(&pattern), Some(self.id)).await;
                self.state.lock().patterns.entry(pattern).and_modify(|it| it.ending = ending);
            }
            // NATS may have chosen an ending subscription for a message that another one matches
            // too. Until no such message can be on its way, one outside the group gets a copy.
            let mut stand_ins = Vec::new();
            for (pattern, _) in lost.iter().filter(|_| may_overlap) {
                stand_ins.push(self.subscribe(self.subject(pattern), None).await);
            }
            if !stand_ins.is_empty() {
                let interests = self.clone();
                tokio::spawn(async move {
                    interests.round_trip().await;
                    drop(lost);
                    tokio::time::sleep(Duration::from_millis(100)).await;
                    interests.round_trip().await;
                    drop(stand_ins);
                });
            }
            if *self.confirmed.borrow() < additions {
                self.round_trip().await;
                self.confirmed.send_replace(additions);
            }
        }
    }

    fn take_changes(&self) -> Changes {
        let mut state = self.state.lock();
        let (mut gained, mut lost, may_overlap) = (Vec::new(), Vec::new(), state.wildcards > 0);
        for pattern in std::mem::take(&mut state.changed) {
            let Some(interest) = state.patterns.get_mut(&pattern) else { continue };
            if interest.subscribers == 0 {
                let ending = interest.ending.take();
                state.forget(&pattern);
                lost.push((pattern, ending));
            } else if !std::mem::replace(&mut interest.is_asked, true) {
                gained.push(pattern);
            }
        }
        let may_overlap = may_overlap && !state.patterns.is_empty();
        Changes { gained, lost, additions: state.additions, may_overlap }
    }

    /// A question follows this node's subscriptions through the servers, so whoever answers it is
    /// connected to a server that has them.
    async fn round_trip(&self) {
        self.calls.ask_others::<()>("ping", &()).await;
    }

    fn subject(&self, pattern: &Pattern) -> String {
        self.nats.subject(format_args!("message.{}", subject::of_pattern(pattern)))
    }

    async fn subscribe(&self, subject: String, group: Option<NodeId>) -> Option<Ending> {
        let subscribed = match group {
            Some(group) => self.nats.client.queue_subscribe(subject, group.to_string()).await,
            None => self.nats.client.subscribe(subject).await,
        };
        let subscriber = subscribed
            .inspect_err(|error| tracing::error!(%error, "cannot subscribe to NATS"))
            .ok()?;
        let (ending, ended) = oneshot::channel();
        self.made.send(until(subscriber, ended)).await.ok()?;
        Some(ending)
    }
}

impl State {
    fn forget(&mut self, pattern: &Pattern) {
        self.patterns.remove(pattern);
        self.wildcards -= usize::from(matches!(pattern, Pattern::Wild(_)));
    }
}

/// What has arrived is still given, even after the end.
fn until(mut subscriber: Subscriber, mut ended: oneshot::Receiver<()>) -> Subscription {
    let stream = futures_util::stream::poll_fn(move |cx| match subscriber.poll_next_unpin(cx) {
        Poll::Pending => ended.poll_unpin(cx).map(|_| None),
        ready => ready,
    });
    stream.boxed()
}
