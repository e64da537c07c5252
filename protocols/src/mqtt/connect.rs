//! Reading CONNECT.

use bytes::Bytes;

use super::{
    fault::{Code, Fault},
    peer::{Peer, Version},
    publish::{Properties, start_expiry, topic_channel},
    wire::{self, Reader, property},
};
use crate::{Credentials, Message, queues::Opened};

/// The one Authentication Method. Its data is a token.
pub const AUTHENTICATION_METHOD: &str = "JWT";

const MAX_CLIENT_ID_BYTES: usize = 4096;

const RESERVED: u8 = 0b0000_0001;
const CLEAN: u8 = 0b0000_0010;
const WILL: u8 = 0b0000_0100;
const WILL_QOS: u8 = 0b0001_1000;
const WILL_RETAIN: u8 = 0b0010_0000;
const PASSWORD: u8 = 0b0100_0000;
const USER_NAME: u8 = 0b1000_0000;

/// What a client asks for when it connects.
pub struct Connect {
    pub peer: Peer,
    /// Empty where the hub is to assign one.
    pub client_id: Box<str>,
    pub resumes: bool,
    /// The keep-alive in `peer` is not the one that the client asked for.
    pub is_keep_alive_capped: bool,
    pub will: Option<Box<Will>>,
    /// Its session, while the subscriptions that were kept in it wait to be decided.
    pub opened: Option<Opened>,
}

/// The message to publish if the connection ends without a normal DISCONNECT.
pub struct Will {
    pub message: Message,
    pub delay_seconds: u32,
    expiry_seconds: Option<u32>,
}

impl Connect {
    /// Fills `peer` in as it reads, so that a refusal can be worded for this client.
    pub fn decode(body: Bytes, peer: &mut Peer) -> Result<(Self, Credentials), Fault> {
        let mut reader = Reader::new(&body);
        let version = read_version(&mut reader)?;
        peer.version = version;
        let flags = reader.u8()?;
        check_flags(flags, version)?;
        peer.keep_alive_seconds = reader.u16()?;
        let has = |flag| flags & flag != 0;
        let mut token = None;
        if version == Version::V5 {
            token = read_properties(&mut reader, peer)?;
        } else if !has(CLEAN) {
            peer.expiry_seconds = u32::MAX;
        }
        let client_id = reader.text()?;
        let will = has(WILL).then(|| Will::read(&mut reader, flags, version)).transpose()?;
        let user = has(USER_NAME).then(|| reader.text()).transpose()?;
        let password = has(PASSWORD).then(|| reader.binary()).transpose()?;
        if reader.remaining() > 0 {
            return Err(Fault::malformed("CONNECT is longer than its fields"));
        }
        let may_omit_id = version == Version::V5 || version == Version::V311 && has(CLEAN);
        if client_id.is_empty() && !may_omit_id {
            return Err(Fault::new(Code::BadClientId, "the client identifier is empty"));
        } else if client_id.len() > MAX_CLIENT_ID_BYTES {
            let cause = format!("the client identifier is longer than {MAX_CLIENT_ID_BYTES} bytes");
            return Err(Fault::new(Code::BadClientId, cause));
        }
        let credentials = Credentials {
            user: user.map(str::to_owned),
            password: token.or(password).map(Bytes::copy_from_slice),
        };
        let connect = Self {
            peer: *peer,
            client_id: client_id.into(),
            resumes: !has(CLEAN),
            is_keep_alive_capped: false,
            will: will.map(Box::new),
            opened: None,
        };
        Ok((connect, credentials))
    }
}

impl Will {
    pub fn into_message(mut self, unix_millis: u64) -> Message {
        if let Some(seconds) = self.expiry_seconds {
            start_expiry(&mut self.message, seconds, unix_millis);
        }
        self.message
    }

    fn read(reader: &mut Reader<'_>, flags: u8, version: Version) -> Result<Self, Fault> {
        let (mut properties, mut delay_seconds) = (Properties::default(), 0);
        if version == Version::V5 {
            reader.properties(|id, value| match id {
                property::WILL_DELAY => {
                    delay_seconds = value.u32()?;
                    Ok(true)
                }
                _ => properties.read(id, value),
            })?;
        }
        let expiry_seconds = properties.expiry_seconds;
        let channel = topic_channel(reader.text()?)?;
        let (qos, retain) = (wire::qos(flags >> 3)?, flags & WILL_RETAIN != 0);
        let message = properties.into_message(channel, reader.shared_binary()?, qos, retain)?;
        Ok(Self { message: message.detached(), delay_seconds, expiry_seconds })
    }
}

fn read_version(reader: &mut Reader<'_>) -> Result<Version, Fault> {
    match (reader.text()?, reader.u8()?) {
        ("MQIsdp", 3) => Ok(Version::V31),
        ("MQTT", 4) => Ok(Version::V311),
        ("MQTT", 5) => Ok(Version::V5),
        (name @ ("MQTT" | "MQIsdp"), level) => {
            Err(Fault::new(Code::UnsupportedVersion, format!("{name} has no level {level}")))
        }
        _ => Err(Fault::malformed("the protocol's name is neither MQTT nor MQIsdp")),
    }
}

fn check_flags(flags: u8, version: Version) -> Result<(), Fault> {
    if flags & RESERVED != 0 {
        Err(Fault::malformed("the reserved CONNECT flag is set"))
    } else if flags & WILL == 0 && flags & (WILL_QOS | WILL_RETAIN) != 0 {
        Err(Fault::malformed("will QoS or will retain is set without a will"))
    } else if version != Version::V5 && flags & (USER_NAME | PASSWORD) == PASSWORD {
        Err(Fault::malformed("before MQTT 5, a password needs a user name"))
    } else {
        Ok(())
    }
}

/// Returns the token, if it is among them.
fn read_properties<'a>(
    reader: &mut Reader<'a>,
    peer: &mut Peer,
) -> Result<Option<&'a [u8]>, Fault> {
    let (mut method, mut token) = (None, None);
    reader.properties(|id, value| {
        match id {
            property::SESSION_EXPIRY => peer.expiry_seconds = value.u32()?,
            property::RECEIVE_MAXIMUM => {
                peer.receive_maximum = above_zero(value.u16()?, "Receive Maximum")?;
            }
            property::MAXIMUM_PACKET_SIZE => {
                let bytes = above_zero(value.u32()?, "Maximum Packet Size")?;
                peer.max_packet_bytes = bytes.min(wire::MAX_PACKET_BYTES);
            }
            property::TOPIC_ALIAS_MAXIMUM => peer.alias_maximum = value.u16()?,
            property::REQUEST_PROBLEM_INFORMATION => peer.wants_reasons = value.flag()?,
            property::REQUEST_RESPONSE_INFORMATION => _ = value.flag()?,
            property::AUTHENTICATION_METHOD => method = Some(value.text()?),
            property::AUTHENTICATION_DATA => token = Some(value.binary()?),
            property::USER => _ = (value.text()?, value.text()?),
            _ => return Ok(false),
        }
        Ok(true)
    })?;
    peer.has_authentication_method = method.is_some();
    match method {
        None if token.is_some() => {
            Err(Fault::protocol("there is authentication data but no method"))
        }
        None | Some(AUTHENTICATION_METHOD) => Ok(token),
        Some(_) => {
            let cause = format!("the only authentication method is {AUTHENTICATION_METHOD}");
            Err(Fault::new(Code::BadAuthenticationMethod, cause))
        }
    }
}

fn above_zero<T: Copy + Into<u32>>(value: T, name: &str) -> Result<T, Fault> {
    if value.into() == 0 { Err(Fault::protocol(format!("{name} is 0"))) } else { Ok(value) }
}
