//! Tells a connection which of its consumers have messages, with one event however many there are.

use std::{collections::VecDeque, sync::Arc};

use parking_lot::Mutex;
use tokio::runtime::Handle;
use wirehub_protocols::{Event, queues::QueueEvent};

use crate::broker::Outbox;

pub struct Doorbell {
    pub outbox: Arc<Outbox>,
    /// The connection's. A publisher's thread may have none.
    pub(super) runtime: Handle,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    consumers: VecDeque<u64>,
    /// The events in the outbox. Only the last of them counts.
    unanswered: usize,
}

impl Doorbell {
    pub fn new(outbox: Arc<Outbox>) -> Arc<Self> {
        Arc::new(Self { outbox, runtime: Handle::current(), state: Mutex::default() })
    }

    pub fn ring(&self, consumer: u64) {
        self.put_back(consumer);
        self.remind();
    }

    /// Sends the event if a consumer has messages and none is on its way.
    pub fn remind(&self) {
        self.notify_if(|state| state.unanswered == 0 && !state.consumers.is_empty());
    }

    /// Moves the event that is on its way to the end of the outbox.
    pub fn defer(&self) {
        self.notify_if(|state| state.unanswered > 0);
    }

    /// Sends the next event only once `pause` is over.
    pub fn remind_after(&self, pause: impl Future + Send + 'static) {
        self.state.lock().unanswered += 1;
        let outbox = self.outbox.clone();
        self.runtime.spawn(async move {
            pause.await;
            outbox.notify(Event::Queue(QueueEvent::Ready));
        });
    }

    /// An event has arrived. Returns whether it counts.
    pub fn answer(&self) -> bool {
        let mut state = self.state.lock();
        state.unanswered = state.unanswered.saturating_sub(1);
        state.unanswered == 0
    }

    /// The consumer whose turn it is.
    pub fn next(&self) -> Option<u64> {
        self.state.lock().consumers.pop_front()
    }

    /// For a consumer that has more.
    pub fn put_back(&self, consumer: u64) {
        self.state.lock().consumers.push_back(consumer);
    }

    fn notify_if(&self, is_due: impl FnOnce(&State) -> bool) {
        let mut state = self.state.lock();
        if is_due(&state) {
            state.unanswered += 1;
            self.outbox.notify(Event::Queue(QueueEvent::Ready));
        }
    }
}
