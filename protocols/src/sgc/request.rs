//! What an sgc client sends.

use std::borrow::Cow;

use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::Bytes;
use serde::Deserialize;
use serde_json::value::RawValue;

use super::reply::Fault;
use crate::{Channel, FrameKind, Message, Position, Qos, json::Text};

/// One frame. Unknown members are ignored, since native clients send more than is documented.
#[derive(Deserialize)]
pub struct Request<'a> {
    #[serde(borrow)]
    method: Option<Text<'a>>,
    /// Read once the method is known: an RPC's may be anything.
    params: Option<&'a RawValue>,
    pub id: Option<&'a RawValue>,
    #[serde(skip, default = "no_frame")]
    pub frame: &'a Bytes,
}

#[derive(Deserialize)]
pub struct Params<'a> {
    #[serde(borrow)]
    channel: Option<Text<'a>>,
    #[serde(default, deserialize_with = "even_null")]
    message: Option<&'a RawValue>,
    qos: Option<Text<'a>>,
    queue: Option<Text<'a>>,
    event: Option<Text<'a>>,
    encoding: Option<Text<'a>>,
    since: Option<Text<'a>>,
}

impl<'a> Request<'a> {
    pub fn parse(kind: FrameKind, frame: &'a Bytes) -> Result<Self, Fault> {
        let text = str::from_utf8(frame).ok().filter(|_| kind == FrameKind::Text);
        let text = text
            .ok_or_else(|| Fault::invalid_request("binary frames are not part of this protocol"))?;
        match serde_json::from_str(text) {
            // serde would read an array by position.
            Ok(request) if text.trim_ascii_start().starts_with('{') => {
                Ok(Self { frame, ..request })
            }
            Err(error) if !error.is_data() => Err(Fault::not_json(error)),
            _ => {
                Err(Fault::invalid_request("a request is a JSON object whose `method` is a string"))
            }
        }
    }

    pub fn method(&self) -> Result<&str, Fault> {
        text(&self.method).ok_or_else(|| Fault::invalid_request("the request has no `method`"))
    }

    pub fn params(&self) -> Result<Params<'a>, Fault> {
        let object = self.params.map(RawValue::get).filter(|params| params.starts_with('{'));
        let object = object.ok_or_else(|| Fault::invalid_params("`params` must be an object"))?;
        serde_json::from_str(object).map_err(Fault::invalid_params)
    }
}

impl Params<'_> {
    pub fn channel(&self) -> Result<&str, Fault> {
        text(&self.channel).ok_or_else(|| Fault::invalid_params("`params` has no `channel`"))
    }

    pub fn since(&self) -> Result<Option<Position>, Fault> {
        Ok(text(&self.since).map(str::parse).transpose()?)
    }

    /// The publication that these describe. Its payload is a slice of `frame` where it can be.
    pub fn message(&self, frame: &Bytes) -> Result<Message, Fault> {
        let channel = Channel::parse(self.channel()?)?;
        let json =
            self.message.ok_or_else(|| Fault::invalid_params("`params` has no `message`"))?.get();
        let mut message = if json.starts_with('"') {
            match serde_json::from_str(json).map_err(Fault::invalid_params)? {
                Text(Cow::Borrowed(text)) => {
                    Message::new(channel, frame.slice_ref(text.as_bytes()))
                }
                Text(Cow::Owned(text)) => Message::new(channel, text),
            }
        } else {
            Message::json(channel, frame.slice_ref(json.as_bytes()))
        };
        if text(&self.encoding) == Some("base64") {
            let decoded = BASE64_STANDARD.decode(&message.payload);
            message.payload =
                decoded.map_err(|_| Fault::invalid_params("`message` is not base64"))?.into();
        }
        message.event = text(&self.event).map(Into::into);
        message.qos = match text(&self.qos) {
            None | Some("" | "qosLevel0") => Qos::AtMostOnce,
            Some("qosLevel1") => Qos::AtLeastOnce,
            Some("qosLevel2") => Qos::ExactlyOnce,
            Some(_) => {
                return Err(Fault::invalid_params(
                    "`qos` must be qosLevel0, qosLevel1 or qosLevel2",
                ));
            }
        };
        message.retain = match text(&self.queue) {
            None | Some("" | "queueLevel0") => false,
            Some("queueLevel1") => true,
            Some(_) => {
                return Err(Fault::invalid_params("`queue` must be queueLevel0 or queueLevel1"));
            }
        };
        Ok(message)
    }
}

fn text<'a>(member: &'a Option<Text<'_>>) -> Option<&'a str> {
    member.as_ref().map(|text| &*text.0)
}

fn no_frame<'a>() -> &'a Bytes {
    static EMPTY: Bytes = Bytes::new();
    &EMPTY
}

fn even_null<'de, D: serde::Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<&'de RawValue>, D::Error> {
    Deserialize::deserialize(deserializer).map(Some)
}
