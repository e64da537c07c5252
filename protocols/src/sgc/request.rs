//! What an sgc client sends. Unknown members are ignored, since native clients send more than is
//! documented.

use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::Bytes;
use serde::Deserialize;
use serde_json::value::RawValue;

use super::Fault;
use crate::{
    Channel, Message, Position, Qos,
    json::Text,
    rpc::{CallError, CallId, Outcome},
};

/// An `id` is kept until it is answered.
const MAX_ID_BYTES: usize = 256;

/// One frame.
pub struct Request<'a> {
    method: Option<Text<'a>>,
    params: Result<Params<'a>, Fault>,
    call_params: Option<&'a RawValue>,
    result: Option<&'a RawValue>,
    pub id: Option<&'a RawValue>,
    pub frame: &'a Bytes,
}

/// The `params` of any `sgc@` method.
#[derive(Default, Deserialize)]
pub struct Params<'a> {
    #[serde(borrow)]
    channel: Option<Text<'a>>,
    #[serde(default, deserialize_with = "even_null")]
    message: Option<&'a RawValue>,
    #[serde(borrow)]
    qos: Option<Text<'a>>,
    #[serde(borrow)]
    queue: Option<Text<'a>>,
    #[serde(borrow)]
    event: Option<Text<'a>>,
    #[serde(borrow)]
    encoding: Option<Text<'a>>,
    #[serde(borrow)]
    since: Option<Text<'a>>,
    #[serde(borrow)]
    name: Option<Text<'a>>,
    #[serde(borrow)]
    call: Option<Text<'a>>,
    #[serde(borrow)]
    token: Option<Text<'a>>,
    result: Option<&'a RawValue>,
    error: Option<&'a RawValue>,
}

/// A change to a row, which a client sends as a `result`.
#[derive(Deserialize)]
pub struct RowFrame<'a> {
    #[serde(borrow)]
    method: Text<'a>,
    #[serde(borrow)]
    pub channel: Text<'a>,
    pub dataset: &'a RawValue,
}

#[derive(Deserialize)]
struct Envelope<'a, P> {
    #[serde(borrow)]
    method: Option<Text<'a>>,
    params: Option<P>,
    result: Option<&'a RawValue>,
    id: Option<&'a RawValue>,
}

impl<'a> Request<'a> {
    /// Reads a well-formed `sgc@` request in one pass. Anything else takes a second, since an RPC's
    /// `params` may be any value, and an error in them should still be told with the `id`.
    pub fn parse(frame: &'a Bytes) -> Result<Self, Fault> {
        let text = simdutf8::compat::from_utf8(frame).map_err(Fault::not_json)?;
        let request = match serde_json::from_str::<Envelope<'a, Params<'a>>>(text) {
            Ok(Envelope { method, params, result, id }) if !is_call(&method) => {
                let params = Ok(params.unwrap_or_default());
                Self { method, params, call_params: None, result, id, frame }
            }
            _ => Self::parse_loosely(text, frame)?,
        };
        // serde would read an array by position.
        if !text.trim_ascii_start().starts_with('{') {
            return Err(not_a_request());
        } else if request.id.is_some_and(|id| id.get().len() > MAX_ID_BYTES) {
            return Err(Fault::invalid_request(format!(
                "`id` is longer than {MAX_ID_BYTES} bytes"
            )));
        }
        Ok(request)
    }

    fn parse_loosely(text: &'a str, frame: &'a Bytes) -> Result<Self, Fault> {
        let Envelope::<&RawValue> { method, params: call_params, result, id } =
            serde_json::from_str(text).map_err(|_| {
                match serde_json::from_str::<&RawValue>(text) {
                    Ok(_) => not_a_request(),
                    Err(error) => Fault::not_json(error),
                }
            })?;
        let params = match call_params.map(RawValue::get) {
            Some(json) if json.starts_with('{') && !is_call(&method) => {
                serde_json::from_str(json).map_err(Fault::invalid_params)
            }
            _ => Ok(Params::default()),
        };
        Ok(Self { method, params, call_params, result, id, frame })
    }

    pub fn method(&self) -> Option<&str> {
        text(&self.method)
    }

    pub fn is_notification(&self) -> bool {
        is_call(&self.method) && self.id.is_none()
    }

    pub fn params(&self) -> Result<&Params<'a>, Fault> {
        self.params.as_ref().map_err(Fault::clone)
    }

    /// An RPC's params. The Default client always `quotes` them, even an object or an array.
    pub fn call_params(&self, quotes: bool) -> Box<RawValue> {
        let params = self.call_params.unwrap_or(RawValue::NULL);
        let quoted = quotes.then(|| serde_json::from_str::<String>(params.get()).ok()).flatten();
        (quoted.filter(|text| text.trim_ascii_start().starts_with(['{', '['])))
            .and_then(|json| RawValue::from_string(json).ok())
            .unwrap_or_else(|| params.to_owned())
    }

    pub fn row(&self) -> Result<RowFrame<'a>, Fault> {
        let result = self.result.ok_or_else(not_a_request)?;
        let row = serde_json::from_str::<RowFrame<'a>>(result.get()).ok();
        row.filter(|row| row.method.0 == "sgc@dataset").ok_or_else(|| {
            Fault::invalid_request(
                "a client's `result` has the `method` sgc@dataset, a `channel` and a `dataset`",
            )
        })
    }
}

impl Params<'_> {
    pub fn channel(&self) -> Result<&str, Fault> {
        text(&self.channel).ok_or_else(|| Fault::invalid_params("`params` has no `channel`"))
    }

    /// The channel, where the empty one stands for all.
    pub fn scope(&self) -> &str {
        text(&self.channel).unwrap_or_default()
    }

    pub fn since(&self) -> Result<Option<Position>, Fault> {
        Ok(text(&self.since).map(str::parse).transpose()?)
    }

    /// The method to serve.
    pub fn name(&self) -> Result<&str, Fault> {
        text(&self.name).ok_or_else(|| Fault::invalid_params("`params` has no `name`"))
    }

    pub fn token(&self) -> Result<&str, Fault> {
        let token = text(&self.token).filter(|token| !token.is_empty());
        token.ok_or_else(|| Fault::invalid_params("`params` has no `token`"))
    }

    /// The call that a provider answers, and how.
    pub fn answer(&self) -> Result<(CallId, Outcome), Fault> {
        let call = text(&self.call).and_then(|call| call.parse().ok());
        let call =
            call.ok_or_else(|| Fault::invalid_params("`call` must be that of an sgc@call"))?;
        let outcome = match self.error {
            Some(error) => Err(CallError::from_json(error)),
            None => Ok(self.result.unwrap_or(RawValue::NULL).to_owned()),
        };
        Ok((CallId(call), outcome))
    }

    /// The publication that these describe. Its payload is a slice of `frame` where it can be.
    pub fn message(&self, channel: Channel, frame: &Bytes) -> Result<Message, Fault> {
        let json =
            self.message.ok_or_else(|| Fault::invalid_params("`params` has no `message`"))?;
        let mut message = crate::json::message_with(channel, json, |part| frame.slice_ref(part))
            .map_err(Fault::invalid_params)?;
        if text(&self.encoding) == Some("base64") {
            let decoded = BASE64_STANDARD.decode(&message.payload).ok();
            let decoded = decoded.filter(|_| message.content_type.is_none());
            message.payload =
                decoded.ok_or_else(|| Fault::invalid_params("`message` is not base64"))?.into();
        }
        message.event = text(&self.event).map(Into::into);
        message.qos =
            [Qos::AtMostOnce, Qos::AtLeastOnce, Qos::ExactlyOnce][level("qos", &self.qos)?];
        match level("queue", &self.queue)? {
            0 => {}
            1 => message.retain = true,
            _ => message.extras_mut().keep_all = true,
        }
        Ok(message)
    }
}

/// The vendor's Dataset client follows a notification's params, even none, with a stray `"`.
pub fn without_stray_quote(frame: &[u8]) -> Bytes {
    let head = frame.strip_suffix(b"}").and_then(|head| head.trim_ascii_end().strip_suffix(b"\""));
    match head.map(<[u8]>::trim_ascii_end) {
        Some(head @ [.., b':']) => [head, b"null}"].concat().into(),
        Some(head) => [head, b"}"].concat().into(),
        None => Bytes::new(),
    }
}

/// Reads `qosLevel1` or `queueLevel2`, as the member `name` has it.
fn level(name: &str, member: &Option<Text<'_>>) -> Result<usize, Fault> {
    let Some(text) = text(member).filter(|text| !text.is_empty()) else { return Ok(0) };
    let level = ["Level0", "Level1", "Level2"].map(Some);
    level.iter().position(|level| *level == text.strip_prefix(name)).ok_or_else(|| {
        Fault::invalid_params(format!(
            "`{name}` must be {name}Level0, {name}Level1 or {name}Level2"
        ))
    })
}

fn is_call(method: &Option<Text<'_>>) -> bool {
    text(method).is_some_and(|method| !method.starts_with("sgc@"))
}

fn not_a_request() -> Fault {
    Fault::invalid_request("a request is a JSON object whose `method` is a string")
}

fn text<'a>(member: &'a Option<Text<'_>>) -> Option<&'a str> {
    member.as_ref().map(|text| &*text.0)
}

fn even_null<'de, D: serde::Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<&'de RawValue>, D::Error> {
    Deserialize::deserialize(deserializer).map(Some)
}
