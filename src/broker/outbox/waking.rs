//! How a connection waits on its outbox, and is woken.

use std::{
    sync::{Arc, atomic::Ordering::SeqCst},
    task::{Wake, Waker},
    time::Instant,
};

use wirehub_protocols::CloseReason;

use super::{Item, Outbox};

impl Outbox {
    /// Gives the connection a whole turn.
    pub fn stir(&self) {
        self.is_stirred.store(true, SeqCst);
        let waker = self.state.lock().waker.take();
        waker.into_iter().for_each(Waker::wake);
    }

    /// Whether the outbox has been woken, as a [`Waker`], since the last time that this was asked.
    pub fn take_stir(&self) -> bool {
        self.is_stirred.load(SeqCst) && self.is_stirred.swap(false, SeqCst)
    }

    /// Asks to be woken: by a close, and unless the socket is blocked, by a new item.
    pub fn park(&self, waker: &Waker, blocked_since: Option<Instant>) -> Result<(), CloseReason> {
        self.wait(waker, blocked_since, false)
    }

    /// Like [`Self::park`], for a connection with nothing to write: ready frames need not wake it.
    pub fn rest(&self, waker: &Waker) -> Result<(), CloseReason> {
        self.wait(waker, None, true)
    }

    fn wait(
        &self,
        waker: &Waker,
        blocked_since: Option<Instant>,
        may_rest: bool,
    ) -> Result<(), CloseReason> {
        let mut state = self.state.lock();
        if let Some(reason) = &state.closed {
            return Err(CloseReason::clone(reason));
        }
        state.blocked_since = blocked_since;
        state.is_replaying = matches!(state.items.front(), Some(Item::Replay(_)));
        let is_empty = state.items.is_empty();
        if is_empty && self.is_far_behind() && state.lags.is_empty() {
            self.is_far_behind.store(false, SeqCst);
            state.lags.shrink_to_fit();
        }
        if self.is_stirred.load(SeqCst) || !is_empty && blocked_since.is_none() {
            drop(state);
            waker.wake_by_ref();
            return Ok(());
        }
        state.waker = Some(waker.clone());
        state.is_resting = may_rest && state.spout.is_some();
        Ok(())
    }
}

/// A connection's socket and timer wake it through its outbox. It can then tell a turn that only has
/// items to write, which is most turns, and leave them alone.
impl Wake for Outbox {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.stir();
    }
}
