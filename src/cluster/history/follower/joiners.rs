//! Subscribers who resume. One may come from a node that was ahead of this one, and its backlog is
//! read from the stream, which always is. So live messages pass it over for a while.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use wirehub_protocols::{ConnectionId, Position};

use crate::cluster::history::ChannelHistory;

/// By then no message that a subscriber has had is still on its way to this node.
const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Joiners(Vec<Arc<Joiner>>);

/// A subscriber whose backlog does not know its end yet.
pub struct Joining(Arc<Joiner>);

struct Joiner {
    connection: ConnectionId,
    state: Mutex<State>,
}

struct State {
    /// It has had all up to this, or will from its backlog.
    has: Option<Position>,
    /// The first message that it has been given live.
    live_from: Option<Position>,
    settled_at: Option<Instant>,
}

impl ChannelHistory {
    /// Calls `subscribe` while no live message can be delivered.
    pub(in crate::cluster::history) fn join(
        &self,
        connection: ConnectionId,
        since: Position,
        subscribe: impl FnOnce(Joining),
    ) {
        let state = Mutex::new(State { has: Some(since), live_from: None, settled_at: None });
        let (joiner, follower) = (Arc::new(Joiner { connection, state }), &self.shelf.follower);
        let mut channels = follower.channels.lock();
        subscribe(Joining(joiner.clone()));
        follower.visit(&mut channels, &self.channel, |followed, _| match followed.reached {
            Some((at, _))
                if at.epoch == since.epoch
                    && at.offset >= since.offset
                    && followed.joiners.0.iter().all(|other| other.connection != connection) =>
            {
                joiner.state.lock().live_from = Some(after(at));
            }
            _ => followed.joiners.0.push(joiner),
        });
    }
}

impl Joining {
    /// Returns where live messages begin, given the `latest` position in the stream.
    pub fn settle(self, channel: &ChannelHistory, latest: Option<Position>) -> Option<Position> {
        let channels = channel.shelf.follower.channels.lock();
        let mut state = self.0.state.lock();
        state.settled_at = Some(Instant::now());
        if state.live_from.is_some() {
            return state.live_from;
        }
        let reached = channels.get(&channel.channel).and_then(|followed| followed.reached);
        state.has = latest.map(|latest| match reached {
            Some((at, _)) if at.epoch == latest.epoch && at.offset > latest.offset => at,
            _ => latest,
        });
        state.has.map(after)
    }
}

impl Drop for Joining {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        if state.settled_at.is_none() {
            (state.has, state.settled_at) = (None, Some(Instant::now()));
        }
    }
}

impl Joiners {
    /// Those whom the message at `position` passes over, sorted, and the offset up to which that
    /// stays so. The others are live from here.
    pub fn pass(&mut self, position: Position) -> (Vec<ConnectionId>, u64) {
        let (mut passed_over, mut through) = (Vec::new(), u64::MAX);
        for joiner in &self.0 {
            let has = joiner.state.lock().has;
            if let Some(has) =
                has.filter(|it| it.epoch == position.epoch && it.offset >= position.offset)
            {
                passed_over.push(joiner.connection);
                through = through.min(has.offset);
            }
        }
        passed_over.sort_unstable();
        self.0.retain(|joiner| {
            let stays = passed_over.binary_search(&joiner.connection).is_ok();
            joiner.state.lock().live_from = (!stays).then_some(position);
            stays
        });
        (passed_over, through)
    }

    /// Sorted.
    pub fn all(&self) -> Vec<ConnectionId> {
        let mut connections: Vec<_> = self.0.iter().map(|joiner| joiner.connection).collect();
        connections.sort_unstable();
        connections
    }

    pub fn drop_old(&mut self) {
        self.0.retain(|joiner| {
            joiner.state.lock().settled_at.is_none_or(|at| at.elapsed() < PATIENCE)
        });
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

fn after(position: Position) -> Position {
    Position { offset: position.offset + 1, ..position }
}
