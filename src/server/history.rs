//! `GET /api/history`: a channel's history, a page at a time.

use std::sync::Arc;

use axum::{
    extract::{Query, State, rejection::QueryRejection},
    http::{StatusCode, header},
    response::IntoResponse,
};
use serde::Deserialize;
use wirehub_protocols::{Channel, Gap, Refusal, event_stream::write_envelope, json};

use super::{ApiError, Visitor};
use crate::{broker::history::Backlog, core::Core};

const DEFAULT_MESSAGES: usize = 100;
const MAX_MESSAGES: usize = 1000;
/// A page ends with the message that takes it past this.
const PAGE_BYTES: usize = 1024 * 1024;

#[derive(Deserialize)]
pub struct Request {
    channel: String,
    since: Option<String>,
    limit: Option<usize>,
}

pub async fn page(
    State(core): State<Arc<Core>>,
    visitor: Visitor,
    request: Result<Query<Request>, QueryRejection>,
) -> Result<impl IntoResponse, ApiError> {
    let who = visitor.identified()?;
    let Query(request) = request.map_err(|rejection| Refusal::Invalid(rejection.body_text()))?;
    let spelled = Channel::parse(&request.channel)?;
    let channel = core.readable(who, &visitor.caller(), &spelled).await?;
    let since = request.since.as_deref().map(str::parse).transpose()?;
    let limit = request.limit.unwrap_or(DEFAULT_MESSAGES).min(MAX_MESSAGES);

    let backlog = core.broker.history.backlog(&channel, since).ok_or_else(|| {
        ApiError::new(
            StatusCode::NOT_FOUND,
            format!("no [[channels]] rule gives {spelled:?} history"),
        )
    })??;
    let body = tokio::task::spawn_blocking(move || write_page(backlog, &spelled, limit)).await;
    let body = body.map_err(|_| unreadable())??;
    Ok(([(header::CONTENT_TYPE, "application/json"), (header::CACHE_CONTROL, "no-store")], body))
}

fn write_page(mut backlog: Backlog, spelled: &Channel, limit: usize) -> Result<Vec<u8>, Refusal> {
    let mut gap = backlog.take_gap().and_then(|message| message.extras().gap);
    let (mut out, mut count, mut next) = (br#"{"messages":["#.to_vec(), 0, backlog.reached());
    while count < limit && out.len() < PAGE_BYTES {
        let message = backlog.next();
        match message.as_ref().and_then(|message| message.extras().gap) {
            Some(Gap::Unreadable) => return Err(unreadable()),
            // A gap is always before a page's messages, so this one is the next page's.
            Some(_) if count > 0 => break,
            found => (gap, next) = (gap.or(found), backlog.reached()),
        }
        let Some(message) = message else { break };
        if message.extras().gap.is_none() {
            let mut message = Arc::unwrap_or_clone(message);
            message.channel = spelled.clone();
            out.extend((count > 0).then_some(b','));
            write_envelope(&message, &mut out);
            count += 1;
        }
    }
    out.push(b']');
    if let Some(gap) = gap {
        json::write_member("gap", gap.as_str(), &mut out);
    }
    if let Some((next, latest)) = next.zip(backlog.end()) {
        json::write_member("next", &next.to_string(), &mut out);
        json::write_member("latest", &latest.to_string(), &mut out);
    }
    json::write_name("more", &mut out);
    out.extend_from_slice(if next == backlog.end() { b"false}" } else { b"true}" });
    Ok(out)
}

fn unreadable() -> Refusal {
    Refusal::Unavailable("the hub cannot read the history from its disk".into())
}
