//! Signed-in users, and who watches them.

use std::sync::Arc;

use bytestring::ByteString;
use foldhash::HashMap;
use wirehub_protocols::{
    CloseReason, ConnectionId, Event,
    presence::{PresenceEvent, UserStatus},
};

use crate::broker::Outbox;

#[derive(Default)]
pub struct Users {
    online: ByUser<Session>,
    watchers: ByUser<Arc<Outbox>>,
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
        if !self.online.contains_key(user) {
            self.tell_watchers(user, true);
        }
        let session = Session { outbox: outbox.clone(), watchlist: watchlist.clone() };
        if let Some(old) = self.online.entry(user.clone()).or_default().insert(outbox.id, session) {
            self.unwatch(&old);
        }
        let watch = |user: ByteString| {
            self.watchers.entry(user.clone()).or_default().insert(outbox.id, outbox.clone());
            UserStatus { online: self.online.contains_key(&user), user }
        };
        watchlist.into_iter().map(watch).collect()
    }

    pub fn sign_out(&mut self, connection: ConnectionId, user: &str) {
        let Some(session) = remove(&mut self.online, user, connection) else { return };
        self.unwatch(&session);
        if !self.online.contains_key(user) {
            self.tell_watchers(&user.into(), false);
        }
    }

    pub fn terminate(&self, user: &str) {
        for session in self.online.get(user).into_iter().flat_map(HashMap::values) {
            session.outbox.close(CloseReason::Terminated);
        }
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
