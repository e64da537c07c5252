//! What everything that connects to another server shares.

pub mod audit;
pub mod breaker;
pub mod classic_signalr;
pub mod pace;
pub mod packed;
pub mod plan;
pub mod proxy;
pub mod rest;
pub mod socket;
pub mod status;
pub mod supervisor;
pub mod tasks;
