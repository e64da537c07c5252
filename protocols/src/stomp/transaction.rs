//! Messages held back until COMMIT.

use crate::{CloseReason, Flow, Message, Refusal};

const MAX_OPEN: usize = 64;

/// For all of a connection's transactions together.
const MAX_HELD_BYTES: usize = 8 << 20;

/// One connection's open transactions.
#[derive(Default)]
pub struct Transactions(Vec<Transaction>);

struct Transaction {
    name: Box<str>,
    messages: Vec<Message>,
    bytes: usize,
}

impl Transactions {
    pub fn begin(&mut self, name: &str) -> Flow {
        if self.0.iter().any(|open| *open.name == *name) {
            return Err(CloseReason::Violation(format!("transaction {name:?} is already open")));
        } else if self.0.len() == MAX_OPEN {
            let cause = format!("a connection may have at most {MAX_OPEN} open transactions");
            return Err(Refusal::OverLimit(cause).into());
        }
        self.0.push(Transaction { name: name.into(), messages: Vec::new(), bytes: name.len() });
        Ok(())
    }

    pub fn check_open(&self, name: &str) -> Flow {
        self.position(name).map(drop)
    }

    pub fn hold(&mut self, name: &str, message: &Message) -> Flow {
        let (index, size) = (self.position(name)?, message.size());
        if self.0.iter().map(|open| open.bytes).sum::<usize>() + size > MAX_HELD_BYTES {
            let cause = format!("open transactions may hold at most {MAX_HELD_BYTES} bytes");
            return Err(Refusal::OverLimit(cause).into());
        }
        self.0[index].bytes += size;
        self.0[index].messages.push(message.detached());
        Ok(())
    }

    /// Closes a transaction, and returns what was sent in it.
    pub fn end(&mut self, name: &str) -> Result<Vec<Message>, CloseReason> {
        let ended = self.0.swap_remove(self.position(name)?);
        self.0.shrink_to_fit();
        Ok(ended.messages)
    }

    fn position(&self, name: &str) -> Result<usize, CloseReason> {
        let position = self.0.iter().position(|open| *open.name == *name);
        position.ok_or_else(|| CloseReason::Violation(format!("transaction {name:?} is not open")))
    }
}
