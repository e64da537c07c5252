//! `GET /api/history`: a channel's history, a page at a time.

use std::sync::Arc;

use axum::{
    extract::{Query, State, rejection::QueryRejection},
    http::{StatusCode, header},
    response::IntoResponse,
};
use serde::Deserialize;
use wirehub_protocols::{
    Channel, Gap, Message, Position, Refusal, event_stream::write_envelope, json,
};

use super::{ApiError, Visitor};
use crate::{
    broker::history::Backlog,
    cluster::{
        history::{Cursor, Opening},
        patiently,
    },
    core::Core,
};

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

    let no_rule = || {
        ApiError::new(
            StatusCode::NOT_FOUND,
            format!("no [[channels]] rule gives {spelled:?} history"),
        )
    };
    let page = match &core.cluster {
        Some(cluster) => {
            let cursor = cluster.history.cursor(&channel, since).ok_or_else(no_rule)?;
            cluster.check()?;
            patiently(&cluster.nats, || Page::fetch(cursor.clone(), limit)).await?
        }
        None => {
            let backlog = core.broker.history.backlog(&channel, since).ok_or_else(no_rule)??;
            let page = tokio::task::spawn_blocking(move || Page::read(backlog, limit)).await;
            page.map_err(|_| unreadable())??
        }
    };
    let body = page.write(&spelled);
    Ok(([(header::CONTENT_TYPE, "application/json"), (header::CACHE_CONTROL, "no-store")], body))
}

#[derive(Default)]
struct Page {
    messages: Vec<Arc<Message>>,
    bytes: usize,
    gap: Option<Gap>,
    next: Option<Position>,
    latest: Option<Position>,
}

impl Page {
    fn read(mut backlog: Backlog, limit: usize) -> Result<Self, Refusal> {
        let gap = backlog.take_gap().and_then(|message| message.extras().gap);
        let mut page =
            Self { gap, next: backlog.reached(), latest: backlog.end(), ..Self::default() };
        while page.has_room(limit) {
            let message = backlog.next();
            let is_last = message.is_none();
            if !message.map_or(Ok(true), |message| page.add(message))? {
                break;
            }
            page.next = backlog.reached();
            if is_last {
                break;
            }
        }
        Ok(page)
    }

    async fn fetch(mut cursor: Cursor, limit: usize) -> Result<Self, Refusal> {
        let Opening { gap, latest, .. } = cursor.open().await?;
        let mut page = Self { gap, next: cursor.reached(), latest, ..Self::default() };
        cursor.end = latest.map(|latest| Position { offset: latest.offset + 1, ..latest });
        while page.has_room(limit) && page.next != latest {
            let messages = cursor.next_page().await?;
            if messages.is_empty() {
                page.next = latest;
            }
            for message in messages {
                let position = message.extras().position;
                if !page.has_room(limit) || !page.add(message)? {
                    return Ok(page);
                }
                page.next = position.or(page.next);
            }
        }
        Ok(page)
    }

    fn has_room(&self, limit: usize) -> bool {
        self.messages.len() < limit && self.bytes < PAGE_BYTES
    }

    /// Returns whether `message` belongs to this page. A gap is always before a page's messages.
    fn add(&mut self, message: Arc<Message>) -> Result<bool, Refusal> {
        match message.extras().gap {
            Some(Gap::Unreadable) => return Err(unreadable()),
            Some(_) if !self.messages.is_empty() => return Ok(false),
            Some(gap) => _ = self.gap.get_or_insert(gap),
            None => {
                self.bytes += message.size();
                self.messages.push(message);
            }
        }
        Ok(true)
    }

    fn write(self, spelled: &Channel) -> Vec<u8> {
        let mut out = br#"{"messages":["#.to_vec();
        for (place, message) in self.messages.into_iter().enumerate() {
            let mut message = Arc::unwrap_or_clone(message);
            message.channel = spelled.clone();
            out.extend((place > 0).then_some(b','));
            write_envelope(&message, &mut out);
        }
        out.push(b']');
        if let Some(gap) = self.gap {
            json::write_member("gap", gap.as_str(), &mut out);
        }
        if let Some((next, latest)) = self.next.zip(self.latest) {
            json::write_member("next", &next.to_string(), &mut out);
            json::write_member("latest", &latest.to_string(), &mut out);
        }
        json::write_name("more", &mut out);
        out.extend_from_slice(if self.next == self.latest { b"false}" } else { b"true}" });
        out
    }
}

fn unreadable() -> Refusal {
    Refusal::Unavailable("the hub cannot read the history from its disk".into())
}
