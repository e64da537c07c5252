//! Pusher Channels, protocol 7: its WebSocket protocol, HTTP API and webhooks.

pub mod api;
mod app;
mod connection;
mod encoder;
mod frames;
mod handshake;
mod names;
mod signature;
mod user;
pub mod webhook;

pub use api::sign_request;
pub use app::{App, Limits, Settings};
pub use connection::Pusher;
pub use handshake::{Rejection, check_version};
pub use signature::Secret;
