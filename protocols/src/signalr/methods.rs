//! The hub's methods: `Subscribe`, `Unsubscribe`, `Publish`, `Stream`, `PublishStream` and `Call`.

use std::{borrow::Cow, error::Error};

use serde_json::value::RawValue;

use super::{
    encoder::Spelling,
    output::Output,
    replies::Replies,
    wire::{Invocation, Outgoing, Value},
};
use crate::{
    Channel, CloseReason, Flow, Form, Hub, Message, Pattern, Qos, Subscription,
    rpc::{CallId, Outcome},
};

const MAX_UPLOADS: usize = 256;
/// `Subscribe` uses the pattern as its key, and no pattern holds a control character.
const STREAM_MARK: &str = "\0";

/// A connection's unfinished invocations. Its subscriptions and streams are kept by the hub.
#[derive(Debug)]
pub struct Methods {
    replies: Replies,
    uploads: Vec<Upload>,
}

impl Methods {
    pub fn new(max_held_bytes: usize) -> Self {
        Self { replies: Replies::new(max_held_bytes), uploads: Vec::new() }
    }

    pub fn invoke(
        &mut self,
        call: &Invocation<'_>,
        output: &mut Output,
        hub: &mut dyn Hub,
    ) -> Flow {
        self.check_ids_are_free(call, hub)?;
        let progress = self.start(call, output, hub);
        let Some(id) = call.id.as_deref() else { return Ok(()) };
        match progress {
            Ok(Progress::Done) => self.replies.complete(id, Ok(None), output, hub),
            Ok(Progress::Calling(started)) => {
                self.replies.expect(started, id);
                Ok(())
            }
            Ok(Progress::Streaming) => Ok(()),
            Err(error) => self.replies.complete(id, Err(&error.to_string()), output, hub),
        }
    }

    pub fn finish_call(
        &mut self,
        call: CallId,
        outcome: &Outcome,
        output: &mut Output,
        hub: &mut dyn Hub,
    ) -> Flow {
        match outcome {
            Ok(result) => self.replies.finish(call, Ok(Some(result)), output, hub),
            Err(error) => self.replies.finish(call, Err(&error.to_string()), output, hub),
        }
    }

    /// An item of an unknown stream is one that was on its way when the invocation failed.
    pub fn publish_item(
        &mut self,
        stream: &str,
        item: &Value<'_>,
        output: &mut Output,
        hub: &mut dyn Hub,
    ) -> Flow {
        let Some(index) = self.upload_index(stream) else { return Ok(()) };
        let Upload { channel, invocation, .. } = &self.uploads[index];
        match publish(channel.clone(), item, invocation.is_some(), hub) {
            Ok(()) => Ok(()),
            Err(error) => self.end_upload(stream, Some(&error.to_string()), output, hub),
        }
    }

    pub fn end_upload(
        &mut self,
        stream: &str,
        error: Option<&str>,
        output: &mut Output,
        hub: &mut dyn Hub,
    ) -> Flow {
        let upload = self.upload_index(stream).map(|index| self.uploads.swap_remove(index));
        let Some(id) = upload.and_then(|upload| upload.invocation) else { return Ok(()) };
        let completion = Outgoing::Completion { id: &id, ending: error.map_or(Ok(None), Err) };
        output.complete(&output.format.spell(&completion), hub)
    }

    fn start(
        &mut self,
        call: &Invocation<'_>,
        output: &Output,
        hub: &mut dyn Hub,
    ) -> Result<Progress, Failure> {
        let method = Method::of(call)?;
        let id = call.id.as_deref();
        let name = &*method.first_argument(call)?;
        match (method, &call.arguments[1..], &call.stream_ids[..]) {
            (Method::Subscribe, since @ ([] | [_]), []) => {
                subscribe(name, name, since.first(), output.form(None), hub)?;
                Ok(Progress::Done)
            }
            (Method::Unsubscribe, [], []) => {
                Pattern::parse(name)?;
                hub.unsubscribe(name);
                Ok(Progress::Done)
            }
            (Method::Publish, [data], []) => {
                publish(Channel::parse(name)?, data, id.is_some(), hub)?;
                Ok(Progress::Done)
            }
            (Method::Stream, since @ ([] | [_]), []) => {
                let key = stream_key(id.unwrap_or_default());
                subscribe(&key, name, since.first(), output.form(id), hub)?;
                Ok(Progress::Streaming)
            }
            (Method::PublishStream, [], [stream]) => {
                let channel = Channel::parse(name)?;
                hub.may_publish(&Message::new(channel.clone(), ""))?;
                if self.uploads.len() == MAX_UPLOADS {
                    return Err(format!("{MAX_UPLOADS} streams are being published already").into());
                }
                let (stream, invocation) = (stream.as_ref().into(), id.map(Into::into));
                self.uploads.push(Upload { stream, invocation, channel });
                Ok(Progress::Streaming)
            }
            (Method::Call, [], []) => {
                Ok(Progress::Calling(hub.call(name, RawValue::NULL.to_owned())?))
            }
            (Method::Call, [params], []) => {
                Ok(Progress::Calling(hub.call(name, params.to_json()?)?))
            }
            _ => Err(method.wrong_arguments()),
        }
    }

    /// An error Completion would seem to end the invocation that has the id, so reuse is fatal.
    fn check_ids_are_free(&self, call: &Invocation<'_>, hub: &dyn Hub) -> Flow {
        let streaming =
            call.id.iter().filter(|id| call.wants_stream && hub.is_subscribed(&stream_key(id)));
        // No method takes a second stream, and comparing a long list would be slow.
        let uploading = call.stream_ids.first().filter(|id| self.upload_index(id).is_some());
        match streaming.chain(uploading).next() {
            Some(id) => {
                Err(CloseReason::violation(format_args!("the id {id:?} is already in use")))
            }
            None => Ok(()),
        }
    }

    fn upload_index(&self, stream: &str) -> Option<usize> {
        self.uploads.iter().position(|upload| *upload.stream == *stream)
    }
}

/// See [`Hub::must_wait`].
pub fn must_wait(call: &Invocation<'_>, hub: &mut dyn Hub) -> bool {
    let Ok(method @ (Method::Subscribe | Method::Stream)) = Method::of(call) else { return false };
    let wanted = method.first_argument(call).ok().and_then(|name| Pattern::parse(&name).ok());
    hub.must_wait(wanted.as_slice())
}

pub fn cancel_stream(id: &str, output: &mut Output, hub: &mut dyn Hub) -> Flow {
    if !hub.unsubscribe(&stream_key(id)) {
        return Ok(());
    }
    output.send(&Outgoing::Completion { id, ending: Ok(None) }, hub)
}

/// Ends a subscription, or completes a stream.
pub fn withdraw(key: &str, output: &mut Output, hub: &mut dyn Hub) -> Flow {
    if let Some(id) = key.strip_prefix(STREAM_MARK) {
        return cancel_stream(id, output, hub);
    }
    hub.unsubscribe(key);
    Ok(())
}

/// Whether a delivery is for a stream that has had its Completion.
pub fn was_cancelled(spelling: &Spelling, hub: &dyn Hub) -> bool {
    spelling.stream.as_ref().is_some_and(|id| !hub.is_subscribed(&stream_key(id)))
}

/// Becomes the `error` of a Completion.
type Failure = Box<dyn Error>;

enum Progress {
    Done,
    Calling(CallId),
    Streaming,
}

/// An open `PublishStream`.
#[derive(Debug)]
struct Upload {
    stream: Box<str>,
    invocation: Option<Box<str>>,
    channel: Channel,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Method {
    Subscribe,
    Unsubscribe,
    Publish,
    Stream,
    PublishStream,
    Call,
}

impl Method {
    const BY_NAME: [(&str, Self); 6] = [
        ("Publish", Self::Publish),
        ("Subscribe", Self::Subscribe),
        ("Unsubscribe", Self::Unsubscribe),
        ("Stream", Self::Stream),
        ("PublishStream", Self::PublishStream),
        ("Call", Self::Call),
    ];

    fn of(call: &Invocation<'_>) -> Result<Self, String> {
        let target = &call.target;
        let known = Self::BY_NAME.into_iter().find(|(name, _)| name.eq_ignore_ascii_case(target));
        match (known, call.wants_stream) {
            (None, _) => Err(format!("unknown hub method '{target:.64}'")),
            (Some((_, Self::Stream)), true) => Ok(Self::Stream),
            (Some((name, Self::Stream)), false) => {
                Err(format!("{name} returns a stream, and must be invoked as one"))
            }
            (Some((name, _)), true) => Err(format!("{name} does not return a stream")),
            (Some((_, method)), false) => Ok(method),
        }
    }

    /// Each method starts with a name: a channel's, or an RPC method's.
    fn first_argument<'a>(self, call: &Invocation<'a>) -> Result<Cow<'a, str>, Failure> {
        call.arguments.first().and_then(Value::as_text).ok_or_else(|| self.wrong_arguments())
    }

    fn wrong_arguments(self) -> Failure {
        let parameters = match self {
            Self::Subscribe | Self::Stream => "channel: string, since?: string",
            Self::Unsubscribe => "channel: string",
            Self::Publish => "channel: string, data",
            Self::PublishStream => "channel: string, stream",
            Self::Call => "method: string, params?",
        };
        format!("wrong arguments: expected {self:?}({parameters})").into()
    }
}

fn subscribe(
    key: &str,
    pattern: &str,
    since: Option<&Value<'_>>,
    form: Form,
    hub: &mut dyn Hub,
) -> Result<(), Failure> {
    // What is not a string fails as a malformed position does.
    let position = |since: &Value<'_>| since.as_text().unwrap_or_default().parse();
    let since = since.filter(|since| !since.is_null()).map(position).transpose()?;
    hub.subscribe(Subscription {
        since,
        ..Subscription::new(key, Pattern::parse(pattern)?, form)
    })?;
    Ok(())
}

fn publish(
    channel: Channel,
    data: &Value<'_>,
    acknowledged: bool,
    hub: &mut dyn Hub,
) -> Result<(), Failure> {
    let mut message = data.to_message(channel)?;
    if acknowledged {
        message.qos = Qos::AtLeastOnce;
    }
    Ok(hub.publish(message)?)
}

fn stream_key(id: &str) -> String {
    [STREAM_MARK, id].concat()
}
