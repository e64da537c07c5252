//! The negotiated connections, by the secret id that their requests carry.

use std::{
    collections::VecDeque,
    fmt,
    sync::Arc,
    time::{Duration, Instant},
};

use axum::http::StatusCode;
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use bytes::Bytes;
use dashmap::DashMap;
use foldhash::fast::RandomState;
use parking_lot::Mutex;
use tokio::sync::mpsc;
use wirehub_protocols::{
    Framing, Refusal,
    signalr::{Settings, SignalR, Transport},
};

use super::{Visit, polling::Polls, remote::Remote};
use crate::{
    access::Identity,
    broker::{Outbox, rpc::InFlight},
    client::{Arrival, Client},
    clock,
    core::Core,
    server::{ApiError, Connection},
    telemetry::ProtocolName,
};

/// An id that is still unused after this many later negotiations expires early.
const MAX_RESERVATIONS: usize = 250_000;

pub struct Sessions {
    pub core: Arc<Core>,
    pub polling: InFlight,
    settings: Arc<Settings>,
    by_id: DashMap<SessionId, Session, RandomState>,
    /// The recent negotiations, oldest first, and when each expires if it is unused.
    reservations: Mutex<VecDeque<(SessionId, Instant)>>,
}

/// It has no `Debug`, so that it cannot reach a log.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct SessionId([u8; 16]);

/// The transport that a connection took first, and keeps.
#[derive(Clone)]
pub enum Carrier {
    Unclaimed { stateful: bool },
    WebSocket,
    Stateful(Remote),
    EventStream(mpsc::Sender<Bytes>),
    Polling(Arc<Polls>),
}

/// Keeps a claimed id valid until it is dropped.
pub struct Registration {
    sessions: Arc<Sessions>,
    id: SessionId,
}

struct Session {
    /// The latest that a request presented.
    identity: Arc<Identity>,
    carrier: Carrier,
    /// Once it has a connection.
    outbox: Option<Arc<Outbox>>,
}

impl Sessions {
    pub fn new(core: Arc<Core>) -> Self {
        Self {
            settings: Arc::new(core.config.signalr.settings()),
            core,
            polling: InFlight::default(),
            by_id: DashMap::default(),
            reservations: Mutex::default(),
        }
    }

    pub fn reserve(&self, identity: Arc<Identity>, stateful: bool) -> SessionId {
        self.expire_reservations();
        let id = SessionId::random().marked(stateful);
        self.by_id.insert(
            id,
            Session { identity, carrier: Carrier::Unclaimed { stateful }, outbox: None },
        );
        let expiry = Instant::now() + self.core.config.signalr.disconnect_timeout();
        self.reservations.lock().push_back((id, expiry));
        id
    }

    /// The connection that a request names, which takes on the request's token if it is a new one.
    pub(super) async fn find(&self, visit: &Visit) -> Result<(SessionId, Carrier), ApiError> {
        let id = visit.parameter("id").filter(|id| !id.is_empty()).ok_or_else(|| {
            ApiError::new(StatusCode::BAD_REQUEST, "`id` is missing: negotiate a connection first")
        })?;
        self.take_over(&id, &visit.identity).await
    }

    /// Finds the connection `id`, and returns once it has `identity` or has ended.
    pub async fn take_over(
        &self,
        id: &str,
        identity: &Arc<Identity>,
    ) -> Result<(SessionId, Carrier), ApiError> {
        self.expire_reservations();
        let id = SessionId::parse(id).ok_or_else(unknown)?;
        let (carrier, to_renew) = {
            let mut session = self.by_id.get_mut(&id).ok_or_else(|| self.not_here())?;
            check_succession(&session.identity, identity)?;
            let previous = std::mem::replace(&mut session.identity, identity.clone());
            (session.carrier.clone(), session.outbox.clone().filter(|_| previous != *identity))
        };
        if let Some(outbox) = to_renew {
            let is_polling = matches!(carrier, Carrier::Polling(_));
            let identity = if is_polling { self.with_grace(identity) } else { identity.clone() };
            self.core.hand_over(outbox, identity).await;
        }
        Ok((id, carrier))
    }

    pub fn has_ended(&self, id: SessionId) -> bool {
        self.by_id
            .get(&id)
            .is_none_or(|it| it.outbox.as_ref().is_some_and(|outbox| outbox.is_closed()))
    }

    /// Whether `id` may be another node's, and needs nothing of that node to open a WebSocket.
    pub fn is_free_to_adopt(&self, id: &str) -> bool {
        let is_stray = |id: SessionId| !id.is_stateful() && !self.by_id.contains_key(&id);
        self.core.cluster.is_some() && SessionId::parse(id).is_some_and(is_stray)
    }

    /// Gives a connection its transport, unless another request has just done so.
    pub fn claim(
        self: &Arc<Self>,
        id: SessionId,
        carrier: Carrier,
    ) -> Result<Registration, ApiError> {
        let mut session = self.by_id.get_mut(&id).ok_or_else(unknown)?;
        if !matches!(session.carrier, Carrier::Unclaimed { .. }) {
            return Err(already_open());
        }
        session.carrier = carrier;
        Ok(Registration { sessions: self.clone(), id })
    }

    pub fn remove(&self, id: SessionId) {
        self.by_id.remove(&id);
    }

    pub(super) fn connection(
        &self,
        visit: &Visit,
        transport: Transport,
        framing: Framing,
    ) -> Connection {
        let identity = Some(match transport {
            Transport::LongPolling => self.with_grace(&visit.identity),
            _ => visit.identity.clone(),
        });
        let arrival = Arrival { protocol: ProtocolName::SignalR, peer: visit.peer, identity };
        let client = Client::new(self.core.clone(), arrival, framing);
        let id = visit.parameter("id").and_then(|id| SessionId::parse(&id));
        if let Some(mut session) = id.and_then(|id| self.by_id.get_mut(&id)) {
            session.outbox = Some(client.outbox.clone());
        }
        Connection::new(client, SignalR::new(self.settings.clone(), transport))
    }

    /// A polling client fetches a new token only after a 401, so its connection must outlast the old
    /// one. Nothing passes either way meanwhile, since every request needs a valid token.
    fn with_grace(&self, identity: &Arc<Identity>) -> Arc<Identity> {
        let Some(expiry) = identity.expires_at else { return identity.clone() };
        let grace = self.core.config.signalr.disconnect_timeout().as_secs() * 1000;
        Arc::new(Identity {
            expires_at: Some(expiry.saturating_add(grace)),
            ..Identity::clone(identity)
        })
    }

    fn not_here(&self) -> ApiError {
        let cause = "no connection on this node has this id: it may have ended, or be on another. \
            In a cluster, all the requests of a connection must be routed to one node";
        self.core
            .cluster
            .as_ref()
            .map_or_else(unknown, |_| ApiError::new(StatusCode::NOT_FOUND, cause))
    }

    fn expire_reservations(&self) {
        let now = Instant::now();
        let mut reservations = self.reservations.lock();
        while let Some(&(id, expiry)) = reservations.front()
            && (expiry <= now || reservations.len() > MAX_RESERVATIONS)
        {
            reservations.pop_front();
            self.by_id
                .remove_if(&id, |_, session| matches!(session.carrier, Carrier::Unclaimed { .. }));
        }
        if reservations.is_empty() {
            reservations.shrink_to_fit();
        }
    }
}

impl Registration {
    /// Whether the latest token that a request presented has expired.
    pub fn has_lapsed(&self) -> bool {
        let session = self.sessions.by_id.get(&self.id);
        session.is_some_and(|session| time_left(&session.identity).is_zero())
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        self.sessions.remove(self.id);
    }
}

impl SessionId {
    pub fn random() -> Self {
        Self(rand::random())
    }

    /// One bit tells any node whether the connection was negotiated as stateful.
    fn marked(mut self, stateful: bool) -> Self {
        self.0[0] = self.0[0] & !1 | u8::from(stateful);
        self
    }

    fn is_stateful(self) -> bool {
        self.0[0] & 1 == 1
    }

    fn parse(text: &str) -> Option<Self> {
        BASE64_URL_SAFE_NO_PAD.decode(text).ok()?.try_into().ok().map(Self)
    }
}

impl fmt::Display for SessionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&BASE64_URL_SAFE_NO_PAD.encode(self.0))
    }
}

pub fn unknown() -> ApiError {
    ApiError::new(StatusCode::NOT_FOUND, "no connection has this id: it may have ended")
}

pub fn already_open() -> ApiError {
    ApiError::new(StatusCode::CONFLICT, "this connection's transport is already open")
}

pub fn other_transport() -> ApiError {
    ApiError::new(StatusCode::BAD_REQUEST, "a connection cannot change its transport")
}

/// Until the token of `who` expires.
pub fn time_left(who: &Identity) -> Duration {
    let left = |expiry: u64| Duration::from_millis(expiry.saturating_sub(clock::unix_millis()));
    who.expires_at.map_or(Duration::MAX, left)
}

/// Whether `new` may go on with the connection of `old`.
fn check_succession(old: &Identity, new: &Identity) -> Result<(), Refusal> {
    if old.subject != new.subject {
        Err(Refusal::Forbidden("use another user's connection".into()))
    } else if time_left(old).is_zero() && old.grant != new.grant {
        // What was queued since then is for a grant that nobody holds.
        Err(Refusal::Forbidden("change the grant of a connection whose token has expired".into()))
    } else {
        Ok(())
    }
}
