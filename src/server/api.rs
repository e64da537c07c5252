//! Publishing and subscribing over plain HTTP.

use std::{collections::BTreeMap, sync::Arc};

use axum::{
    Json,
    extract::{RawQuery, State},
    http::{HeaderMap, StatusCode},
    response::Response,
};
use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::Bytes;
use serde::Deserialize;
use serde_json::value::RawValue;
use wirehub_protocols::{
    Authority, Channel, CloseReason, Framing, Message, Pattern, Qos, event_stream::EventStream,
    json,
};

use super::{ApiError, Connection, Link, Visitor, pipe};
use crate::{access::Identity, client::Client, config::text, core::Core, telemetry::ProtocolName};

const MAX_BATCH: usize = 1000;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Batch<'a> {
    #[serde(borrow)]
    messages: Vec<&'a RawValue>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct Publication<'a> {
    channel: String,
    #[serde(borrow)]
    data: &'a RawValue,
    event: Option<String>,
    retain: Option<bool>,
    encoding: Option<Encoding>,
    content_type: Option<String>,
    headers: Option<BTreeMap<String, String>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Encoding {
    Base64,
}

pub async fn publish(
    State(core): State<Arc<Core>>,
    visitor: Visitor,
    body: Bytes,
) -> Result<Json<serde_json::Value>, ApiError> {
    let who = visitor.identified()?;
    let message = admitted(&core, who, parse(&body)?)?;
    visitor.count_publications(&core, 1)?;
    core.broker.publish(&mut vec![message]).accepted().await?;
    Ok(Json(serde_json::json!({})))
}

/// Publishes all of the messages, or none.
pub async fn publish_batch(
    State(core): State<Arc<Core>>,
    visitor: Visitor,
    body: Bytes,
) -> Result<Json<serde_json::Value>, ApiError> {
    let (who, Batch { messages }) = (visitor.identified()?, parse(&body)?);
    let count = messages.len();
    if count > MAX_BATCH {
        let cause = format!("a batch may have at most {MAX_BATCH} messages");
        return Err(ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, cause));
    }
    let messages = messages.into_iter().enumerate().map(|(index, json)| {
        let message = parse(json.get().as_bytes()).and_then(|it| admitted(&core, who, it));
        message.map_err(|error| error.at(format_args!("messages[{index}]")))
    });
    let mut messages = messages.collect::<Result<Vec<_>, _>>()?;
    visitor.count_publications(&core, count)?;
    if count > 0 {
        core.broker.publish(&mut messages).accepted().await?;
    }
    Ok(Json(serde_json::json!({ "published": count })))
}

pub async fn subscribe(
    State(core): State<Arc<Core>>,
    visitor: Visitor,
    headers: HeaderMap,
    RawQuery(query): RawQuery,
) -> Result<Response, ApiError> {
    visitor.identified()?;
    let query = query.unwrap_or_default();
    let values = |wanted| {
        let pairs = url::form_urlencoded::parse(query.as_bytes());
        pairs.filter_map(move |(name, value)| (name == wanted).then_some(value))
    };
    let patterns =
        values("channel").map(|text| Pattern::parse(&text)).collect::<Result<Vec<_>, _>>()?;
    if patterns.is_empty() {
        return Err(ApiError::new(
            StatusCode::BAD_REQUEST,
            "name a channel: /api/subscribe?channel=a.b",
        ));
    }

    // A browser that reconnects repeats its URL, so the header is the later of the two.
    let last_event = headers.get("last-event-id").map(|id| String::from_utf8_lossy(id.as_bytes()));
    let since = last_event.filter(|id| !id.is_empty()).or_else(|| values("since").next());
    let stream = EventStream::new(patterns, since.as_deref())?;

    let client =
        Client::new(core, visitor.arrival(ProtocolName::EventStream), Framing::WholeEvents);
    let mut connection = Connection::new(client, stream);
    // The response's head is this protocol's confirmation.
    connection.begin().await.map_err(|reason| match reason {
        CloseReason::Refused(refusal) | CloseReason::AccessChanged(refusal) => refusal.into(),
        other => ApiError::new(StatusCode::BAD_REQUEST, other),
    })?;
    let (transport, ends) = pipe::pipe();
    connection.spawn(Link::bare(transport));
    Ok(pipe::event_stream(ends.output, ends.input))
}

impl Publication<'_> {
    fn into_message(self) -> Result<Message, ApiError> {
        let mut message =
            json::message_from(Channel::parse(&self.channel)?, self.data).map_err(malformed)?;
        if let Some(Encoding::Base64) = self.encoding {
            let decoded = BASE64_STANDARD
                .decode(&message.payload)
                .ok()
                .filter(|_| message.content_type.is_none());
            message.payload =
                decoded.ok_or_else(|| malformed("`data` is not a base64 string"))?.into();
        }
        let mut headers = self.headers.unwrap_or_default();
        message.event = self.event.or(headers.remove("event")).map(Into::into);
        message.headers =
            headers.into_iter().map(|(name, value)| (name.into(), value.into())).collect();
        message.content_type = self.content_type.map(Into::into).or(message.content_type);
        message.retain = self.retain.unwrap_or(false);
        message.qos = Qos::AtLeastOnce;
        super::traced::stamp(&mut message);
        Ok(message)
    }
}

fn parse<'a, T: Deserialize<'a>>(body: &'a [u8]) -> Result<T, ApiError> {
    serde_json::from_slice(text::unmarked(body)).map_err(malformed)
}

fn admitted(
    core: &Core,
    who: &Identity,
    publication: Publication<'_>,
) -> Result<Message, ApiError> {
    let message = publication.into_message()?;
    core.admit(who, Authority::Grant, &message)?;
    Ok(message)
}

fn malformed(cause: impl std::fmt::Display) -> ApiError {
    ApiError::new(StatusCode::BAD_REQUEST, format!("malformed publication: {cause}"))
}
