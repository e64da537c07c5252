//! The messages in a buffer: those that wait their turn, and those that wait to be confirmed.

use std::{collections::VecDeque, sync::Arc};

use indexmap::IndexSet;
use tokio::sync::watch;
use wirehub_protocols::{Channel, Message};

use super::{Outgoing, Progress};

/// The most that may be sent and not yet confirmed.
const WINDOW_MESSAGES: usize = 100;
const WINDOW_BYTES: usize = 4 << 20;

#[derive(Default)]
pub struct Line {
    waiting: VecDeque<(Arc<Message>, Keeper)>,
    pub waiting_bytes: usize,
    /// The durable channels that may have more, in turn.
    pub behind: IndexSet<Channel>,
    /// Read from one of those.
    pub page: VecDeque<Arc<Message>>,
    /// In the order of their ids.
    window: VecDeque<Sent>,
    pub window_bytes: usize,
    pub next_id: u64,
    /// The first id that this connection has not been given.
    unsent: u64,
}

/// Who has a message until it is confirmed.
pub enum Keeper {
    /// Only this buffer.
    Buffer,
    History,
    /// The buffer of another node, which follows this.
    Node(watch::Sender<Progress>),
}

struct Sent {
    outgoing: Outgoing,
    keeper: Keeper,
    is_done: bool,
}

impl Line {
    pub fn push(&mut self, message: Arc<Message>, keeper: Keeper) {
        self.waiting_bytes += message.size();
        self.waiting.push_back((message, keeper));
    }

    pub fn next_behind(&mut self) -> Option<Channel> {
        self.page.is_empty().then(|| self.behind.shift_remove_index(0))?
    }

    /// What an earlier connection left unconfirmed.
    pub fn next_repeat(&mut self) -> Option<Outgoing> {
        let first = self.window.partition_point(|sent| sent.outgoing.id < self.unsent);
        let again = &self.window.range(first..).find(|sent| !sent.is_done)?.outgoing;
        self.unsent = again.id + 1;
        Some(again.clone())
    }

    /// The next for the window, if that has room. Durable channels and the others take turns.
    pub fn pop(&mut self) -> Option<(Arc<Message>, Keeper)> {
        if self.window.len() >= WINDOW_MESSAGES || self.window_bytes >= WINDOW_BYTES {
            return None;
        }
        if self.waiting.is_empty() || !self.page.is_empty() && self.next_id.is_multiple_of(2) {
            return self.page.pop_front().map(|message| (message, Keeper::History));
        }
        self.waiting.pop_front().inspect(|(message, _)| self.waiting_bytes -= message.size())
    }

    /// `outgoing` has [`Self::next_id`].
    pub fn note_sent(&mut self, outgoing: Outgoing, keeper: Keeper) {
        self.window_bytes += outgoing.message.size();
        self.window.push_back(Sent { outgoing, keeper, is_done: false });
        self.next_id += 1;
        self.unsent = self.next_id;
    }

    /// Gives `passed` each message of a history that is now confirmed, with all before it.
    pub fn confirm(&mut self, id: u64, passed: impl Fn(&Message)) {
        if let Ok(index) = self.window.binary_search_by_key(&id, |sent| sent.outgoing.id) {
            self.window[index].is_done = true;
        }
        while let Some(Sent { outgoing, keeper, .. }) = self.window.pop_front_if(|it| it.is_done) {
            self.window_bytes -= outgoing.message.size();
            match keeper {
                Keeper::Buffer => {}
                Keeper::History => passed(&outgoing.message),
                Keeper::Node(progress) => progress.send_modify(|progress| progress.left -= 1),
            }
        }
    }

    /// What is unconfirmed will be sent again.
    pub fn rewind(&mut self) {
        self.unsent = 0;
    }

    pub fn has_unconfirmed(&self) -> bool {
        !self.window.is_empty()
    }

    /// How many would be lost with the buffer.
    pub fn at_stake(&self) -> usize {
        let sent = self.window.iter().filter(|sent| !sent.is_done).map(|sent| &sent.keeper);
        let keepers = sent.chain(self.waiting.iter().map(|(_, keeper)| keeper));
        keepers.filter(|keeper| matches!(keeper, Keeper::Buffer)).count()
    }

    /// Drops what history, and any other keeper that is not `is_kept`, will give again.
    pub fn give_back(&mut self, is_kept: impl Fn(&Keeper) -> bool) {
        self.waiting.retain(|(_, keeper)| is_kept(keeper));
        self.waiting_bytes = self.waiting.iter().map(|(message, _)| message.size()).sum();
        self.window.retain(|sent| !matches!(sent.keeper, Keeper::History) && is_kept(&sent.keeper));
        self.window_bytes = self.window.iter().map(|sent| sent.outgoing.message.size()).sum();
        self.confirm(u64::MAX, |_| {});
        self.page.clear();
        self.behind.clear();
    }
}
