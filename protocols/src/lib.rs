//! wirehub's wire protocols, as state machines without I/O.
//!
//! A [`Protocol`] is given bytes and a [`Hub`], and answers through that hub. It never touches a
//! socket or a clock, so one driver serves every transport and tests need no sleeping.

mod channel;
mod form;
mod framing;
mod hub;
mod message;
mod pattern;
mod position;
#[cfg(test)]
mod properties;
mod protocol;
mod reassembly;
mod state;
#[cfg(test)]
mod testing;

pub mod apprtc;
pub mod echo;
pub mod event_stream;
pub mod json;
pub mod mqtt;
pub mod presence;
pub mod pusher;
pub mod queues;
pub mod rpc;
pub mod sgc;
pub mod signalr;
pub mod stomp;
pub mod tables;
pub mod trace;
pub mod websocket;

pub use channel::{Channel, NameError};
pub use form::{Encoded, Encoder, Form};
pub use framing::{FrameKind, Framing};
pub use hub::{Authority, ConnectionId, Credentials, Hub, Refusal, Retained, Subscription};
pub use message::{Extras, Message, Qos};
pub use pattern::{Pattern, Segment, Wildcard};
pub use position::{Gap, Position};
pub use protocol::{CloseReason, Event, Flow, KeepAlive, Protocol};
pub use reassembly::Reassembly;
pub use state::{Snapshot, State};
