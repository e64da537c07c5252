//! wirehub, a realtime hub. Its interface is the command line and the wire; `docs/architecture.md`
//! is the map of what is inside.

mod access;
mod admin;
mod admission;
mod bridges;
mod broker;
mod cli;
mod client;
mod clock;
mod cluster;
mod config;
mod core;
mod feeds;
mod fetch;
mod fifo;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod named;
mod reload;
mod roster;
mod server;
mod store;
mod tables;
mod telemetry;
mod upstream;

pub use cli::run;
