//! All that this node does to one queue happens in turn, so a message follows the change that made
//! its queue, and each publisher's messages keep their order.

use std::{collections::VecDeque, sync::Arc};

use futures_util::{FutureExt, future::BoxFuture};
use tokio::sync::oneshot;
use wirehub_protocols::Refusal;

use super::{Queue, Queues, collecting::Batch};
use crate::cluster::unavailable;

#[derive(Default)]
pub struct Lane {
    jobs: VecDeque<Job>,
    is_running: bool,
}

enum Job {
    /// Batches that wait next to each other are stored together.
    Append(Vec<Batch>),
    Task(BoxFuture<'static, ()>),
}

impl Queues {
    /// Runs `task` in the queue's turn, whether or not its outcome is awaited.
    pub(super) fn in_turn<T: Send + 'static>(
        self: &Arc<Self>,
        queue: &Arc<Queue>,
        task: impl Future<Output = Result<T, Refusal>> + Send + 'static,
    ) -> BoxFuture<'static, Result<T, Refusal>> {
        let (done, outcome) = promise();
        let job = Job::Task(task.map(|outcome| drop(done.send(outcome))).boxed());
        self.add_job(queue, |jobs| jobs.push_back(job));
        outcome
    }

    pub(super) fn append_in_turn(self: &Arc<Self>, queue: &Arc<Queue>, batch: Batch) {
        self.add_job(queue, |jobs| match jobs.back_mut() {
            Some(Job::Append(batches)) => batches.push(batch),
            _ => jobs.push_back(Job::Append(vec![batch])),
        });
    }

    fn add_job(self: &Arc<Self>, queue: &Arc<Queue>, add: impl FnOnce(&mut VecDeque<Job>)) {
        let mut lane = queue.lane.lock();
        add(&mut lane.jobs);
        if !std::mem::replace(&mut lane.is_running, true) {
            drop(lane);
            self.workers.spawn(self.clone().run_lane(queue.clone()));
        }
    }

    async fn run_lane(self: Arc<Self>, queue: Arc<Queue>) {
        loop {
            let job = queue.lane.lock().next();
            match job {
                Some(Job::Append(batches)) => self.append(&queue, batches).await,
                Some(Job::Task(task)) => task.await,
                None => return,
            }
        }
    }
}

impl Lane {
    fn next(&mut self) -> Option<Job> {
        if self.jobs.is_empty() {
            *self = Self::default();
        }
        self.jobs.pop_front()
    }
}

pub type Promise<T = ()> = oneshot::Sender<Result<T, Refusal>>;

/// An outcome that one task tells and another awaits.
pub fn promise<T: Send + 'static>() -> (Promise<T>, BoxFuture<'static, Result<T, Refusal>>) {
    let (promise, outcome) = oneshot::channel();
    let broken = |_| Err(unavailable("this node has given up on a queue"));
    (promise, outcome.map(move |outcome| outcome.unwrap_or_else(broken)).boxed())
}
