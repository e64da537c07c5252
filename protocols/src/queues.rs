//! Queues and sessions, which outlive a connection, as a protocol sees them.

pub trait Queues {}

#[derive(Debug)]
pub enum QueueEvent {}

#[cfg(test)]
#[derive(Default)]
pub struct FakeQueues {}

#[cfg(test)]
impl Queues for crate::testing::FakeHub {}
