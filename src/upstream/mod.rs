//! What everything that connects to another server shares.

pub mod breaker;
pub mod proxy;
pub mod rest;
pub mod socket;
pub mod status;
pub mod supervisor;
