//! Presence.

#[derive(Default)]
pub struct Presence {}
