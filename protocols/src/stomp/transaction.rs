//! Messages and acknowledgements held back until COMMIT.

use super::consumers::Verdict;
use crate::{CloseReason, Flow, Message, Refusal};

const MAX_OPEN: usize = 64;

/// For all of a connection's transactions together.
const MAX_HELD_BYTES: usize = 8 << 20;

/// One connection's open transactions.
#[derive(Default)]
pub struct Transactions(Vec<Transaction>);

struct Transaction {
    name: Box<str>,
    steps: Vec<Step>,
    bytes: usize,
}

pub enum Step {
    Send(Target, Message),
    Settle(Verdict),
}

/// The kind of destination that a message's channel came from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Target {
    Topic,
    Queue,
    Reply,
}

impl Transactions {
    pub fn begin(&mut self, name: &str) -> Flow {
        if self.0.iter().any(|open| *open.name == *name) {
            return Err(CloseReason::Violation(format!("transaction {name:?} is already open")));
        } else if self.0.len() == MAX_OPEN {
            let cause = format!("a connection may have at most {MAX_OPEN} open transactions");
            return Err(Refusal::OverLimit(cause).into());
        }
        self.0.push(Transaction { name: name.into(), steps: Vec::new(), bytes: name.len() });
        Ok(())
    }

    pub fn check_open(&self, name: &str) -> Flow {
        self.position(name).map(drop)
    }

    pub fn hold(&mut self, name: &str, step: Step) -> Flow {
        let index = self.position(name)?;
        let size = match &step {
            Step::Send(_, message) => message.size(),
            Step::Settle(_) => size_of::<Step>(),
        };
        if self.0.iter().map(|open| open.bytes).sum::<usize>() + size > MAX_HELD_BYTES {
            let cause = format!("open transactions may hold at most {MAX_HELD_BYTES} bytes");
            return Err(Refusal::OverLimit(cause).into());
        }
        self.0[index].bytes += size;
        self.0[index].steps.push(step);
        Ok(())
    }

    /// Closes a transaction, and returns what was done in it.
    pub fn end(&mut self, name: &str) -> Result<Vec<Step>, CloseReason> {
        let ended = self.0.swap_remove(self.position(name)?);
        self.0.shrink_to_fit();
        Ok(ended.steps)
    }

    fn position(&self, name: &str) -> Result<usize, CloseReason> {
        let position = self.0.iter().position(|open| *open.name == *name);
        position.ok_or_else(|| CloseReason::Violation(format!("transaction {name:?} is not open")))
    }
}
