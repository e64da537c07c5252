//! What everything that connects to another server shares.

pub mod proxy;
pub mod socket;
pub mod status;
pub mod supervisor;
