//! Subscribing from a position: the join of a channel's history with its live traffic.

use std::{
    future::poll_fn,
    pin::Pin,
    sync::{Arc, OnceLock},
    task::{Context, Poll, Waker},
};

use futures_util::{
    FutureExt, StreamExt, TryFutureExt, TryStreamExt,
    future::BoxFuture,
    stream::{self, BoxStream, Peekable},
};
use parking_lot::Mutex;
use wirehub_protocols::{Message, Pattern, Position, Qos, Refusal, State};

use super::{Broker, Interest, Item, Outbox, Receipt, Replay, retained};

/// About what a page of a cluster's backlog holds.
const PAGE_BYTES: usize = 128 * 1024;

type Messages = Box<dyn Iterator<Item = Arc<Message>> + Send>;
type Fetched = BoxStream<'static, Result<Messages, Refusal>>;
/// Makes a replay's contents, and leaves those of the retained values that are among them.
type Compose<'a> = Box<dyn FnOnce(&mut Vec<Arc<Message>>) -> (Messages, Option<Pages>) + 'a>;

pub struct Resumption<'a> {
    pub key: &'a str,
    pub since: Position,
    pub wants_retained: bool,
    /// For a subscriber whose QoS 1 and 2 messages come through a queue, and not live: the first
    /// offset that the queue has. The outbox must not be read until all before it are synced,
    /// nor in a cluster until it has been found out.
    pub queued_from: Option<Arc<OnceLock<u64>>>,
}

/// A backlog that is in a cluster's stream.
pub struct Stretch {
    pub gap: Option<Arc<Message>>,
    /// Whether the subscriber has had the message at a position, or will have it.
    pub covers: Box<dyn Fn(Position) -> bool + Send>,
    pub live_from: u64,
    /// They may go on past `live_from`.
    pub pages: BoxStream<'static, Result<Vec<Arc<Message>>, Refusal>>,
}

/// Adds a subscriber, whose backlog is yet to be found.
pub type Attach<'a> = Box<dyn FnOnce(BoxFuture<'static, Result<Stretch, Refusal>>) + 'a>;

/// The parts of a replay that have to be fetched.
pub struct Pages(Arc<Mutex<Peekable<Fetched>>>);

pub enum Turned {
    Page(Messages),
    /// Turn again when this has resolved.
    NotYet(Receipt),
    End,
}

impl Broker {
    /// Like [`Self::subscribe`], for an interest in one channel, with what has been published there
    /// after a position queued first. Returns how many retained values are among that.
    pub fn resume(
        &self,
        outbox: &Arc<Outbox>,
        old: &[Interest],
        new: &[Interest],
        Resumption { key, since, wants_retained, queued_from }: Resumption<'_>,
    ) -> Result<usize, Refusal> {
        let [Interest { pattern: Pattern::Exact(channel), voice, .. }] = new else {
            return Err(Refusal::Invalid("only one channel can resume from a position".into()));
        };
        let mut count = 0;
        let mut attach = |compose: Compose<'_>| {
            let (_locked, mut values) = self.retained.search(new, &self.guard_depth);
            values.retain(|_| wants_retained);
            let (messages, pages) = compose(&mut values);
            count = values.len();
            let held = if pages.is_some() { PAGE_BYTES.min(outbox.limit / 64) } else { 0 };
            let bytes = size_of_val(&*messages) + size_of_val(&values[..]) + held;
            let replay = Replay { key: key.into(), voice: voice.clone(), messages, pages, bytes };
            outbox.push(Item::Replay(Box::new(replay)));
            self.reindex(outbox, old, new);
        };

        if let Some(peers) = self.peers.get().filter(|_| self.history.policy(channel).is_some()) {
            let attach = |stretch| {
                attach(Box::new(|values| {
                    let pages = Pages::of(stretch, values.clone(), queued_from);
                    (Box::new(std::iter::empty()), Some(pages))
                }));
            };
            peers.resume(channel, outbox.id, since, Box::new(attach))?;
        } else {
            let mut logs = self.history.lock([channel]);
            let mut backlog = logs.backlog(channel, Some(since))?;
            attach(Box::new(|values| {
                let live_from = backlog.end().map_or(0, |end| end.offset + 1);
                let queued_from = known(queued_from).unwrap_or(live_from);
                backlog.extend_to(queued_from);
                let (older, snapshot) = sort_values(values, |at| backlog.covers(at));
                let messages = (backlog.take_gap().into_iter().chain(older))
                    .chain(backlog.filter_map(comes_no_other_way(live_from, queued_from)))
                    .chain(snapshot);
                (Box::new(messages), None)
            }));
        }
        self.retire(outbox, old);
        Ok(count)
    }
}

impl Pages {
    pub fn turn(&self) -> Turned {
        match self.0.lock().poll_next_unpin(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(Some(Ok(page))) => Turned::Page(page),
            Poll::Ready(Some(Err(refusal))) => {
                Turned::NotYet(std::future::ready(Err(refusal)).boxed())
            }
            Poll::Ready(None) => Turned::End,
            Poll::Pending => {
                let pages = self.0.clone();
                let fetched = poll_fn(move |cx| {
                    Pin::new(&mut *pages.lock()).poll_peek(cx).map(|page| match page {
                        Some(Err(refusal)) => Err(refusal.clone()),
                        _ => Ok(()),
                    })
                });
                Turned::NotYet(fetched.boxed())
            }
        }
    }

    fn of(
        stretch: BoxFuture<'static, Result<Stretch, Refusal>>,
        mut values: Vec<Arc<Message>>,
        queued_from: Option<Arc<OnceLock<u64>>>,
    ) -> Self {
        let pages =
            stretch.map_ok(move |Stretch { gap, covers, live_from, pages }| {
                let (older, snapshot) = sort_values(&mut values, covers);
                let filter = comes_no_other_way(live_from, known(queued_from).unwrap_or(live_from));
                let page = |messages: Messages| stream::iter([Ok(messages)]);
                page(Box::new(gap.into_iter().chain(older)))
                    .chain(pages.map_ok(move |page| {
                        Box::new(page.into_iter().filter_map(filter)) as Messages
                    }))
                    .chain(page(Box::new(snapshot)))
            });
        // After a failure it must never end: the live messages behind it would follow a hole.
        let pages = pages.try_flatten_stream().flat_map(|page| match page {
            Ok(page) => stream::iter([Ok(page)]).left_stream(),
            Err(refusal) => stream::repeat_with(move || Err(refusal.clone())).right_stream(),
        });
        Self(Arc::new(Mutex::new(pages.boxed().peekable())))
    }
}

/// Leaves the retained `values` that a backlog does not cover. Returns those to give before it, and
/// those to give after: what the history lacks is older than it, but a snapshot is of the present.
fn sort_values<F: Fn(Position) -> bool>(
    values: &mut Vec<Arc<Message>>,
    covers: F,
) -> (Vec<Arc<Message>>, Messages) {
    values.retain(|value| !value.extras().position.is_some_and(&covers));
    let is_snapshot =
        |value: &Arc<Message>| matches!(value.extras().state, Some(State::Snapshot(_)));
    let (snapshot, older): (Vec<_>, Vec<_>) = values.iter().cloned().partition(is_snapshot);
    (older, Box::new(snapshot.into_iter().flat_map(retained::spelled_out)))
}

fn known(offset: Option<Arc<OnceLock<u64>>>) -> Option<u64> {
    offset?.get().copied()
}

fn comes_no_other_way(
    live_from: u64,
    queued_from: u64,
) -> impl Fn(Arc<Message>) -> Option<Arc<Message>> + Copy {
    move |mut message| {
        let offset = message.extras().position.map(|position| position.offset);
        if message.qos == Qos::AtMostOnce {
            return (offset < Some(live_from)).then_some(message);
        }
        if offset >= Some(live_from.max(queued_from)) {
            return None;
        }
        // The form skips these like live ones, a turn's worth at a time: there may be millions.
        if offset >= Some(queued_from) {
            Arc::make_mut(&mut message).extras_mut().is_backlog = false;
        }
        Some(message)
    }
}
