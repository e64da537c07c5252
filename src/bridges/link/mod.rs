//! The kinds of bridge that are one WebSocket with a small [`Dialect`] on top.

mod caller;
mod cometbft;
mod discord;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod pusher;
mod session;
mod signalr;
mod target;
mod websocket;
mod wire;

use std::convert::Infallible;

use bytes::Bytes;
use wirehub_protocols::rpc::CallError;

use self::{caller::Caller, session::Session, target::Target, wire::Wire};
pub use self::{
    cometbft::CometBft,
    discord::Discord,
    pusher::Pusher,
    signalr::{Classic, SignalR},
    websocket::WebSocket,
};
use super::{Bridge, Kind, Outgoing};
use crate::{
    broker::rpc::Request,
    config::{Problem, bridges::BridgeConfig},
    upstream::{socket::Socket, supervisor::Failure},
};

/// What the frames on a link mean. Past [`Self::open`], it works only through a [`Wire`].
pub trait Dialect: Sized + Send + 'static {
    fn new(config: &BridgeConfig) -> Result<Self, Problem>;

    fn target(&self) -> &Target;

    /// What is given to `caller` arrives at [`Self::call`].
    fn offer_methods(&self, _bridge: &Bridge, _caller: &Caller) {}

    fn open(&mut self) -> impl Future<Output = Result<Socket, Failure>> + Send {
        self.target().connect()
    }

    /// A connection begins. The bridge is live once the dialect has called [`Wire::ready`].
    fn start(&mut self, wire: &mut Wire);

    fn receive(&mut self, frame: Bytes, wire: &mut Wire) -> Result<(), End>;

    /// `Err` is why the other side can never take this message.
    fn send(&mut self, outgoing: &Outgoing, wire: &mut Wire) -> Result<(), String>;

    fn call(&mut self, request: &Request, _wire: &mut Wire) -> Result<Called, CallError> {
        Err(CallError::UnknownMethod(request.method.to_string()))
    }

    /// The time set with [`Wire::wake_in`] has come.
    fn wake(&mut self, _wire: &mut Wire) -> Result<(), End> {
        Ok(())
    }

    /// What was given to [`Wire::run`] has succeeded.
    fn job_done(&mut self, _wire: &mut Wire) {}

    /// The server has closed with `code`, which `failure` puts into words.
    fn closed(&mut self, _code: u16, failure: Failure) -> End {
        failure.into()
    }
}

pub enum Called {
    /// [`Wire::answer`] will end the call, by this id.
    Asked(u64),
    Done(serde_json::Value),
}

/// Why a connection is over.
pub enum End {
    Failed(Failure),
    /// No retry can mend it.
    Fatal(String),
}

pub struct Link<D> {
    dialect: D,
    caller: Caller,
}

impl<D: Dialect> Kind for Link<D> {
    type Connection = Session;

    fn new(config: &BridgeConfig) -> Result<Self, Problem> {
        Ok(Self { dialect: D::new(config)?, caller: Caller::default() })
    }

    fn offer_methods(&mut self, bridge: &Bridge) {
        self.dialect.offer_methods(bridge, &self.caller);
    }

    async fn connect(&mut self, bridge: &Bridge) -> Result<Session, Failure> {
        let opened = self.dialect.open().await;
        let socket = opened.map_err(|failure| self.dialect.target().wipe_failure(failure))?;
        let mut session = Session::new(socket, bridge.clone());
        self.dialect.start(&mut session.wire);
        while !session.wire.is_ready() {
            if let Err(end) = session.step(&mut self.dialect).await {
                return Err(self.conclude(session, end, bridge).await);
            }
        }
        session.calls = Some(self.caller.open());
        Ok(session)
    }

    async fn serve(
        &mut self,
        mut session: Session,
        bridge: &Bridge,
    ) -> Result<Infallible, Failure> {
        loop {
            if let Err(end) = session.step(&mut self.dialect).await {
                return Err(self.conclude(session, end, bridge).await);
            }
        }
    }
}

impl<D: Dialect> Link<D> {
    async fn conclude(&mut self, session: Session, end: End, bridge: &Bridge) -> Failure {
        // Any other message went by HTTP, or needs no answer.
        if !session.wire.awaits_confirmation() {
            bridge.excuse();
        }
        drop(session);
        match end {
            End::Failed(failure) => self.dialect.target().wipe_failure(failure),
            End::Fatal(reason) => {
                let reason = self.dialect.target().wipe(&reason);
                match bridge.give_up(&reason).await {}
            }
        }
    }
}

impl End {
    fn failed(reason: impl Into<String>) -> Self {
        Failure::new(reason).into()
    }
}

impl From<Failure> for End {
    fn from(failure: Failure) -> Self {
        Self::Failed(failure)
    }
}

impl From<serde_json::Error> for End {
    fn from(error: serde_json::Error) -> Self {
        Self::failed(format!("the server sent a frame that is not of this protocol: {error}"))
    }
}
