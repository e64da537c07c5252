//! Who is on a channel and who is online, as a protocol sees it.

pub trait Presence {}

#[derive(Debug)]
pub enum PresenceEvent {}

#[cfg(test)]
#[derive(Default)]
pub struct FakePresence {}

#[cfg(test)]
impl Presence for crate::testing::FakeHub {}
