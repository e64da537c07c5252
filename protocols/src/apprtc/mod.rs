//! WebRTC signalling as AppRTC's clients speak it: rooms of two, and the relay "collider".
//!
//! A room is a channel. Signals for a peer that is listening are published there, and the others
//! wait in [`Rooms`] until it is.

mod collider;
mod rooms;
#[cfg(test)]
mod tests;

pub use collider::Collider;
pub use rooms::{Directory, Joined, Limits, Peer, RoomError, Rooms};
