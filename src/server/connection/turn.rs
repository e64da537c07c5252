//! One turn of a connection: it reads, writes and keeps the time, and then lets others have theirs.

use std::{
    pin::{Pin, pin},
    task::{Context, Poll, Waker},
    time::Instant,
};

use tokio::time::Sleep;
use wirehub_protocols::{CloseReason, Flow};

use super::Connection;
use crate::{
    admin::Errands,
    server::{
        link::{Link, Transport},
        liveness::Due,
    },
};

/// How much one turn writes before other connections have theirs.
const TURN_BYTES: usize = 128 * 1024;

impl Connection {
    /// Does a bounded amount of whatever can be done, and arranges to be woken for the rest. If only
    /// new items have woken it, it just writes them: all else is cold in the cache, and would cost more.
    pub(super) fn turn<T: Transport>(
        &mut self,
        cx: &mut Context<'_>,
        link: &mut Link<T>,
        mut timer: Pin<&mut Sleep>,
        is_first: bool,
    ) -> Flow {
        self.take_over();
        let is_stirred = self.client.outbox.take_stir() || is_first || !self.is_listening;
        let mut heard = false;
        if is_stirred {
            self.is_listening = false;
            self.client.follow_access()?;
            Errands::run(&mut self.client, &mut *self.protocol, self.liveness.opened);
            // A batch that is being gathered must not be fanned out by the look at the disk.
            let was_gathering = self.gathered > 0;
            let may_read = was_gathering || self.poll_sync(cx)?.is_ready();
            heard = (may_read && self.read(cx, link)?) || was_gathering;
            let has_partial_frame =
                link.held_bytes() > 0 || self.protocol.partial_frame_bytes() > Some(0);
            self.liveness.is_mid_frame = self.is_listening && has_partial_frame;
            if self.gathered > 0 && !is_first {
                return Ok(());
            }
        }

        let timer_rang = is_first || is_stirred && timer.is_elapsed();
        if timer_rang {
            self.keep_time()?;
        }
        let mut is_synced = !is_stirred || self.poll_sync(cx)?.is_ready();
        let involved = is_synced && self.client.pull(&mut *self.protocol, TURN_BYTES)?;
        if involved {
            is_synced = self.poll_sync(cx)?.is_ready();
        }
        if is_synced {
            self.write(cx, link)?;
        } else {
            // Publishers do not wait for a blocked connection, and so not for its disk.
            self.blocked_since.get_or_insert_with(Instant::now);
            self.is_listening = false;
        }

        if is_stirred || involved || self.blocked_since.is_some() {
            let wire = &self.client.wire;
            let own = self.protocol.kept_bytes()
                + link.held_bytes()
                + self.protocol.partial_frame_bytes().unwrap_or(0);
            self.client.outbox.report_held(own, wire.total_len(), wire.last_chunk());
        }

        // A delivery can only move deadlines later, and a timer that rings early is simply reset.
        if timer_rang || heard || involved || self.liveness.is_mid_frame {
            let (deadline, _) = self.next_due();
            if timer_rang || deadline < timer.deadline().into_std() {
                timer.as_mut().reset(deadline.into());
                // After many reads tokio would put the poll off, and the timer would have no waker.
                if pin!(tokio::task::unconstrained(timer)).poll(cx).is_ready() {
                    cx.waker().wake_by_ref();
                }
            }
        }
        Ok(())
    }

    pub(super) fn park(&self, task: &Waker) -> Flow {
        // Only the client's input ends a hold, so nobody is to wake this task or wait for it.
        let held_since = self.client.is_holding_deliveries().then_some(self.liveness.opened);
        match self.blocked_since.or(held_since) {
            None if self.is_listening && self.client.wire.is_empty() => {
                self.client.outbox.rest(task)
            }
            since => self.client.outbox.park(task, since),
        }
    }

    fn write<T: Transport>(&mut self, cx: &mut Context<'_>, link: &mut Link<T>) -> Flow {
        let wire = &mut self.client.wire;
        let before = wire.len();
        let mut is_blocked = false;
        while !wire.is_empty() && !is_blocked {
            match wire.poll_write(cx, &mut link.transport) {
                Poll::Ready(written) => written.map_err(|_| CloseReason::Lost)?,
                Poll::Pending => is_blocked = true,
            }
        }
        // TLS takes more than the socket does.
        is_blocked = is_blocked || link.poll_flush(cx)?.is_pending();
        if wire.len() < before {
            self.blocked_since = None;
            if !std::mem::take(&mut self.has_control_frame) {
                self.liveness.speak();
            }
        }
        self.blocked_since = is_blocked.then(|| self.blocked_since.unwrap_or_else(Instant::now));
        if !is_blocked && before > self.client.outbox.limit {
            // Reading had stopped for want of room.
            cx.waker().wake_by_ref();
        }
        Ok(())
    }

    fn next_due(&mut self) -> (Instant, Due) {
        let client = &self.client;
        self.liveness.want(self.protocol.keep_alive());
        self.liveness.next_due(
            &client.core.limits(),
            client.wire.framing,
            client.arrival.identity.as_deref(),
        )
    }

    /// Does the first thing that is due; the timer rings again for any other.
    fn keep_time(&mut self) -> Flow {
        let (deadline, due) = self.next_due();
        let now = Instant::now();
        match due {
            _ if deadline > now => Ok(()),
            Due::Close(reason) => Err(reason),
            Due::Wake => self.drive(|protocol, client| protocol.handle_timeout(client)),
            Due::Heartbeat => {
                self.liveness.speak();
                self.protocol.send_heartbeat(&mut self.client);
                Ok(())
            }
            Due::Ping => {
                self.liveness.ping(now);
                self.has_control_frame = true;
                self.client.wire.framing.write_ping(self.client.wire.control());
                Ok(())
            }
        }
    }
}
