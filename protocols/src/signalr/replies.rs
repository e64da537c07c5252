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
    /// Each with its own call, or else the last one before it. Those count up, so they are sorted.
    queue: VecDeque<(CallId, Reply)>,
    held_bytes: usize,
    limit: usize,
}

#[derive(Debug)]
enum Reply {
    Awaited { id: Box<str> },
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
        let Some(&(last_call, _)) = self.queue.back() else { return output.complete(&frame, hub) };
        self.held_bytes += frame.capacity();
        self.queue.push_back((last_call, Reply::Ready(frame)));
        self.check_limit()
    }

    /// Keeps the invocation's place until [`Self::finish`]. The hub limits the calls in flight.
    pub fn expect(&mut self, call: CallId, id: &str) {
        self.queue.push_back((call, Reply::Awaited { id: id.into() }));
    }

    pub fn finish(
        &mut self,
        finished: CallId,
        ending: Ending<'_>,
        output: &mut Output,
        hub: &mut dyn Hub,
    ) -> Flow {
        let place = self.queue.partition_point(|(call, _)| call.0 < finished.0);
        if let Some((call, reply)) = self.queue.get_mut(place)
            && *call == finished
            && let Reply::Awaited { id } = reply
        {
            let frame = output.format.spell(&Outgoing::Completion { id, ending });
            self.held_bytes += frame.capacity();
            *reply = Reply::Ready(frame);
        }
        let is_ready = |(_, reply): &mut (_, Reply)| matches!(reply, Reply::Ready(_));
        while let Some((_, Reply::Ready(frame))) = self.queue.pop_front_if(is_ready) {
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
