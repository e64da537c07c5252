//! Threads that each run their own event loop, so that a socket never moves between cores.

use std::{thread, time::Duration};

use anyhow::{Context, Result};
use tokio::{runtime, sync::oneshot, task::JoinHandle};

/// Dropping this drops every task, and so closes every socket at once.
pub struct Threads(Vec<Thread>);

struct Thread {
    runtime: runtime::Handle,
    stop: oneshot::Sender<()>,
    ended: thread::JoinHandle<()>,
}

impl Threads {
    pub fn start(name: &str, count: usize) -> Result<Self> {
        let start = |_| {
            let event_loop = runtime::Builder::new_current_thread().enable_all().build()?;
            let runtime = event_loop.handle().clone();
            let (stop, stopped) = oneshot::channel();
            let run = move || _ = event_loop.block_on(stopped);
            let ended = thread::Builder::new().name(name.into()).spawn(run)?;
            anyhow::Ok(Thread { runtime, stop, ended })
        };
        (0..count).map(start).collect::<Result<_>>().map(Self).context("cannot start a thread")
    }

    /// Tasks with the same `index` share a thread.
    pub fn spawn<F>(&self, index: usize, task: F) -> JoinHandle<F::Output>
    where
        F: Future<Output: Send> + Send + 'static,
    {
        self.0[index % self.0.len()].runtime.spawn(task)
    }

    /// How long each thread has had work to do, whether or not it had a core to do it on.
    pub fn busy(&self) -> Vec<Duration> {
        self.0.iter().map(|thread| thread.runtime.metrics().worker_total_busy_duration(0)).collect()
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        let (stops, threads): (Vec<_>, Vec<_>) =
            self.0.drain(..).map(|thread| (thread.stop, thread.ended)).unzip();
        drop(stops);
        for thread in threads {
            // A thread that panicked has already said why.
            _ = thread.join();
        }
    }
}
