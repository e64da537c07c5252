//! Completes plain invocations in the order that they came, as ASP.NET Core does. Only `Call`
//! takes time, so the queue is empty unless one is in flight.

use std::collections::VecDeque;

use super::{
    output::Output,
    wire::{Ending, Outgoing},
};
use crate::{Flow, Hub, Refusal, rpc::CallId};

#[derive(Debug)]
pub struct Replies {
    queue: VecDeque<Reply>,
    held_bytes: usize,
    limit: usize,
}

#[derive(Debug)]
enum Reply {
    Awaited { call: CallId, id: Box<str> },
    Ready(Vec<u8>),
}

impl Replies {
    pub fn new(limit: usize) -> Self {
        Self { queue: VecDeque::new(), held_bytes: 0, limit }
    }

    pub fn complete(
        &mut self,
        id: &str,
        ending: Ending<'_>,
        output: &mut Output,
        hub: &mut dyn Hub,
    ) -> Flow {
        let frame = output.format.spell(&Outgoing::Completion { id, ending });
        if self.queue.is_empty() {
            return output.complete(&frame, hub);
        }
        self.held_bytes += frame.capacity();
        self.queue.push_back(Reply::Ready(frame));
        self.check_limit()
    }

    /// Keeps the invocation's place until [`Self::finish`]. The hub limits the calls in flight.
    pub fn expect(&mut self, call: CallId, id: &str) {
        self.queue.push_back(Reply::Awaited { call, id: id.into() });
    }

    pub fn finish(
        &mut self,
        finished: CallId,
        ending: Ending<'_>,
        output: &mut Output,
        hub: &mut dyn Hub,
    ) -> Flow {
        for reply in &mut self.queue {
            if let Reply::Awaited { call, id } = reply
                && *call == finished
            {
                let frame = output.format.spell(&Outgoing::Completion { id, ending });
                self.held_bytes += frame.capacity();
                *reply = Reply::Ready(frame);
                break;
            }
        }
        let is_ready = |reply: &mut Reply| matches!(reply, Reply::Ready(_));
        while let Some(Reply::Ready(frame)) = self.queue.pop_front_if(is_ready) {
            self.held_bytes -= frame.capacity();
            output.complete(&frame, hub)?;
        }
        if self.queue.is_empty() {
            self.queue = VecDeque::new();
        }
        self.check_limit()
    }

    fn check_limit(&self) -> Flow {
        let limit = self.limit;
        if self.held_bytes > limit {
            let cause = format!("more than {limit} bytes of completions wait for an earlier Call");
            return Err(Refusal::OverLimit(cause).into());
        }
        Ok(())
    }
}
