//! Tables, as a protocol sees them.

pub trait Tables {}

#[cfg(test)]
#[derive(Default)]
pub struct FakeTables {}

#[cfg(test)]
impl Tables for crate::testing::FakeHub {}
