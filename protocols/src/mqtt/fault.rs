//! Errors, and the MQTT 5 reason codes that name them.

use crate::{CloseReason, Refusal};

/// MQTT 5, section 2.4. A number means the same in every packet that may carry it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Code {
    Unspecified = 0x80,
    Malformed = 0x81,
    ProtocolError = 0x82,
    ImplementationSpecific = 0x83,
    UnsupportedVersion = 0x84,
    BadClientId = 0x85,
    BadCredentials = 0x86,
    NotAuthorized = 0x87,
    Unavailable = 0x88,
    ShuttingDown = 0x8B,
    BadAuthenticationMethod = 0x8C,
    KeepAliveTimeout = 0x8D,
    TakenOver = 0x8E,
    BadFilter = 0x8F,
    BadTopic = 0x90,
    PacketIdNotFound = 0x92,
    ReceiveMaximumExceeded = 0x93,
    BadAlias = 0x94,
    TooLarge = 0x95,
    QuotaExceeded = 0x97,
    AdministrativeAction = 0x98,
    BadPayloadFormat = 0x99,

    MaximumConnectTime = 0xA0,
}

/// Why a packet fails.
#[derive(Debug)]
pub struct Fault {
    pub code: Code,
    pub reason: CloseReason,
}

impl Code {
    /// This code as one packet's own type, if that packet may carry it.
    pub fn narrow<T: TryFrom<u8>>(self) -> Option<T> {
        T::try_from(self as u8).ok()
    }
}

impl Fault {
    #[cold]
    pub fn new(code: Code, cause: impl ToString) -> Self {
        Self { code, reason: CloseReason::violation(cause) }
    }

    pub fn malformed(cause: impl ToString) -> Self {
        Self::new(Code::Malformed, cause)
    }

    pub fn protocol(cause: impl ToString) -> Self {
        Self::new(Code::ProtocolError, cause)
    }
}

impl From<CloseReason> for Fault {
    fn from(reason: CloseReason) -> Self {
        Self { code: code_for(&reason), reason }
    }
}

impl From<Refusal> for Fault {
    fn from(refusal: Refusal) -> Self {
        CloseReason::Refused(refusal).into()
    }
}

pub fn code_for(reason: &CloseReason) -> Code {
    match reason {
        CloseReason::Goodbye | CloseReason::ClosedByClient | CloseReason::Lost => Code::Unspecified,
        CloseReason::Violation(_) | CloseReason::WebSocket(_) => Code::ProtocolError,
        CloseReason::TooLarge { .. } => Code::TooLarge,
        CloseReason::Refused(Refusal::BadCredentials(_)) => Code::BadCredentials,
        CloseReason::Refused(Refusal::NoCredentials | Refusal::Forbidden(_)) => Code::NotAuthorized,
        CloseReason::Refused(Refusal::Invalid(_)) => Code::ImplementationSpecific,
        CloseReason::Refused(Refusal::Unavailable(_)) => Code::Unavailable,
        CloseReason::Refused(Refusal::OverLimit(_)) | CloseReason::SlowConsumer { .. } => {
            Code::QuotaExceeded
        }
        CloseReason::AccessChanged(_) => Code::NotAuthorized,
        CloseReason::TokenExpired => Code::MaximumConnectTime,
        CloseReason::HandshakeTimeout => Code::Unavailable,
        CloseReason::Silent => Code::KeepAliveTimeout,
        CloseReason::TakenOver => Code::TakenOver,
        CloseReason::Terminated => Code::AdministrativeAction,
        CloseReason::ShuttingDown => Code::ShuttingDown,
    }
}
