//! RPC routing.

#[derive(Default)]
pub struct Registry {}
