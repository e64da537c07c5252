//! Signed-in users, and who watches them.

use std::sync::Arc;

use bytestring::ByteString;
use foldhash::{HashMap, HashSet};
use wirehub_protocols::{
    CloseReason, ConnectionId, Event,
    presence::{PresenceEvent, UserStatus},
};

use crate::broker::Outbox;

#[derive(Default)]
pub struct Users {
    online: ByUser<Session>,
    watchers: ByUser<Arc<Outbox>>,
    /// Those who are signed in on another node.
    elsewhere: HashSet<ByteString>,
}

/// A user with no connections has no entry.
type ByUser<T> = HashMap<ByteString, HashMap<ConnectionId, T>>;

struct Session {
    outbox: Arc<Outbox>,
    watchlist: Vec<ByteString>,
}

impl Users {
    pub fn sign_in(
        &mut self,
        outbox: &Arc<Outbox>,
        user: &ByteString,
        watchlist: Vec<ByteString>,
    ) -> Vec<UserStatus> {
        if !self.is_online(user) {
            self.tell_watchers(user, true);
        }
        let session = Session { outbox: outbox.clone(), watchlist: watchlist.clone() };
        if let Some(old) = self.online.entry(user.clone()).or_default().insert(outbox.id, session) {
            self.unwatch(&old);
        }
        let watch = |user: ByteString| {
            self.watchers.entry(user.clone()).or_default().insert(outbox.id, outbox.clone());
            UserStatus { online: self.is_online(&user), user }
        };
        watchlist.into_iter().map(watch).collect()
    }

    pub fn sign_out(&mut self, connection: ConnectionId, user: &str) {
        let Some(session) = remove(&mut self.online, user, connection) else { return };
        self.unwatch(&session);
        if !self.is_online(user) {
            self.tell_watchers(&user.into(), false);
        }
    }

    pub fn note_elsewhere(&mut self, user: &ByteString, is_there: bool) {
        let has_changed = if is_there {
            self.elsewhere.insert(user.clone())
        } else {
            self.elsewhere.remove(user)
        };
        if has_changed && !self.is_here(user) {
            self.tell_watchers(user, is_there);
        }
    }

    /// Whether `user` is signed in on this node.
    pub fn is_here(&self, user: &str) -> bool {
        self.online.contains_key(user)
    }

    pub fn terminate(&self, user: &str) {
        for session in self.online.get(user).into_iter().flat_map(HashMap::values) {
            session.outbox.close(CloseReason::Terminated);
        }
    }

    fn is_online(&self, user: &str) -> bool {
        self.is_here(user) || self.elsewhere.contains(user)
    }

    fn unwatch(&mut self, session: &Session) {
        for user in &session.watchlist {
            remove(&mut self.watchers, user, session.outbox.id);
        }
    }

    fn tell_watchers(&self, user: &ByteString, online: bool) {
        for outbox in self.watchers.get(user).into_iter().flat_map(HashMap::values) {
            let status = UserStatus { user: user.clone(), online };
            outbox.notify(Event::Presence(PresenceEvent::Watched(status)));
        }
    }
}

fn remove<T>(table: &mut ByUser<T>, user: &str, connection: ConnectionId) -> Option<T> {
    let connections = table.get_mut(user)?;
    let removed = connections.remove(&connection);
    if connections.is_empty() {
        table.remove(user);
    }
    removed
}
