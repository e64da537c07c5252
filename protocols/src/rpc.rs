//! Remote procedure calls, as a protocol sees them.

pub trait Calls {}

#[derive(Debug)]
pub enum CallEvent {}

#[cfg(test)]
#[derive(Default)]
pub struct FakeCalls {}

#[cfg(test)]
impl Calls for crate::testing::FakeHub {}
