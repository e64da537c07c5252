//! Turning a connection away.

use bytes::BytesMut;

use super::frames;
use crate::{CloseReason, Flow, FrameKind, Hub, Protocol, Refusal};

/// Why a connection is not served.
///
/// This is a [`Protocol`] that says so and closes: after a plain HTTP error, Pusher's clients would
/// try again for ever.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[repr(u16)]
pub enum Rejection {
    #[error("no app has this key")]
    UnknownKey = 4001,
    #[error("the app is disabled")]
    Disabled = 4003,
    #[error("the app is at its limit of connections")]
    OverQuota = 4004,
    #[error("no such path: connect to /app/KEY")]
    UnknownPath = 4005,
    #[error("the protocol version is not a number")]
    MalformedVersion = 4006,
    #[error("only protocol versions 4 to 7 are supported")]
    UnsupportedVersion = 4007,
    #[error("no protocol version was given: add ?protocol=7")]
    NoVersion = 4008,
    #[error("the application has refused the connection")]
    Refused = 4009,
    #[error("the application that decides access has not answered")]
    Undecided = 4100,
}

/// Checks the `protocol` parameter of a connection's URL.
pub fn check_version(protocol: Option<&str>) -> Result<(), Rejection> {
    match protocol.ok_or(Rejection::NoVersion)?.parse::<u64>() {
        Ok(4..=7) => Ok(()),
        Ok(_) => Err(Rejection::UnsupportedVersion),
        Err(_) => Err(Rejection::MalformedVersion),
    }
}

impl Protocol for Rejection {
    fn open(&mut self, _hub: &mut dyn Hub) -> Flow {
        Err(Refusal::Invalid(self.to_string()).into())
    }

    fn receive(&mut self, _kind: FrameKind, _data: BytesMut, hub: &mut dyn Hub) -> Flow {
        self.open(hub)
    }

    fn close(&mut self, _reason: &CloseReason, hub: &mut dyn Hub) -> u16 {
        frames::send_error(hub, Some(*self as u16), &self.to_string());
        *self as u16
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::Rig;

    #[test]
    fn a_rejection_is_an_error_and_a_close_with_the_same_code() {
        for (version, code) in [(None, 4008), (Some("seven"), 4006), (Some("3"), 4007)] {
            let mut rig = Rig::open(check_version(version).unwrap_err());
            assert!(rig.take_texts()[0].contains(&format!(r#""code":{code}"#)));
            assert_eq!(rig.closed.unwrap().1, code);
        }
        assert_eq!(check_version(Some("4")).and(check_version(Some("7"))), Ok(()));
    }
}
