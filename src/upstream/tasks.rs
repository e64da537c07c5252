//! The tasks of one feed or bridge, which start together and stop together.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::task::JoinSet;

/// Cheap to clone.
#[derive(Clone)]
pub struct Tasks(Arc<Mutex<Phase>>);

enum Phase {
    Waiting(Vec<BoxFuture<'static, ()>>),
    Running(JoinSet<()>),
    Stopped,
}

impl Default for Tasks {
    fn default() -> Self {
        Self(Arc::new(Mutex::new(Phase::Waiting(Vec::new()))))
    }
}

impl Tasks {
    /// Runs `task` from [`Self::start`] until [`Self::stop`].
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        match &mut *self.0.lock() {
            Phase::Waiting(waiting) => waiting.push(Box::pin(task)),
            Phase::Running(running) => {
                while running.try_join_next().is_some() {}
                running.spawn(task);
            }
            Phase::Stopped => {}
        }
    }

    pub fn has_started(&self) -> bool {
        !matches!(*self.0.lock(), Phase::Waiting(_))
    }

    pub fn start(&self) {
        let phase = &mut *self.0.lock();
        if let Phase::Waiting(waiting) = phase {
            *phase = Phase::Running(waiting.drain(..).collect());
        }
    }

    /// When this returns, all have been dropped, and so have closed their sockets.
    pub async fn stop(&self) {
        if let Phase::Running(mut running) = self.end() {
            running.shutdown().await;
        }
    }

    /// Like [`Self::stop`], without the wait. A task may hold a clone, so dropping is not enough.
    pub fn abort(&self) {
        drop(self.end());
    }

    fn end(&self) -> Phase {
        std::mem::replace(&mut *self.0.lock(), Phase::Stopped)
    }
}
