//! `/api/admin/connections`.

use std::{cmp::Reverse, net::IpAddr, sync::Arc};

use axum::{
    Json, Router,
    extract::{Path, State},
    routing::{get, post},
};
use bytes::Bytes;
use serde::Deserialize;
use serde_json::Value;
use wirehub_protocols::{Authority, Pattern, Refusal};

use super::{Administrator, Answer, Asked, Page, not_found, page_size, parse_body};
use crate::{
    admin::{self, Action, Filter, Order, Question},
    core::Core,
};

#[derive(Deserialize)]
struct ListQuery {
    protocol: Option<String>,
    address: Option<IpAddr>,
    subject: Option<String>,
    channel: Option<String>,
    #[serde(default)]
    order: Order,
    after: Option<String>,
    limit: Option<usize>,
}

#[derive(Deserialize)]
struct DisconnectQuery {
    #[serde(default)]
    reconnect: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Subscription {
    channel: String,
}

pub fn routes() -> Router<Arc<Core>> {
    Router::new()
        .route("/api/admin/connections", get(list))
        .route("/api/admin/connections/{id}", get(describe).delete(disconnect))
        .route("/api/admin/connections/{id}/subscribe", post(subscribe))
        .route("/api/admin/connections/{id}/unsubscribe", post(unsubscribe))
}

async fn list(
    State(core): State<Arc<Core>>,
    _: Administrator,
    Asked(query): Asked<ListQuery>,
) -> Answer<Page> {
    let ListQuery { protocol, address, subject, channel, order, after, limit } = query;
    let (limit, after) = (page_size(limit)?, after.as_deref().map(parse_id).transpose()?);
    if order == Order::Backlog && after.is_some() {
        return Err(Refusal::Invalid(
            "backlogs keep changing, so that order has no `after`".into(),
        )
        .into());
    }
    let filter = Filter { protocol, address, subject, channel, after };
    let question = Question::Connections { filter, order, limit: limit + 1 };
    let mut answers = admin::ask_all(&core, question).await?;
    answers.items.sort_by(|a, b| a["id"].as_str().cmp(&b["id"].as_str()));
    if order == Order::Backlog {
        answers.items.sort_by_key(|record| Reverse(record["backlogBytes"].as_u64()));
        answers.items.truncate(limit);
    }
    Ok(Json(Page::cut(answers, limit, "id")))
}

async fn describe(
    State(core): State<Arc<Core>>,
    _: Administrator,
    Path(id): Path<String>,
) -> Answer<Value> {
    act(&core, &id, Action::Describe).await
}

async fn disconnect(
    State(core): State<Arc<Core>>,
    admin: Administrator,
    Path(id): Path<String>,
    Asked(query): Asked<DisconnectQuery>,
) -> Answer<Value> {
    admin.log("end a connection", &id);
    act(&core, &id, Action::Disconnect { invites_reconnect: query.reconnect }).await
}

async fn subscribe(
    State(core): State<Arc<Core>>,
    admin: Administrator,
    Path(id): Path<String>,
    body: Bytes,
) -> Answer<Value> {
    let Subscription { channel } = parse_body(&body)?;
    let is_vouched = match Pattern::parse(&channel)? {
        // Its word counts as a signature, so the hub's own channels are left to the client's grant.
        Pattern::Exact(exact) => [Authority::Grant, Authority::Signature]
            .into_iter()
            .all(|authority| core.hearable(&admin.identity, authority, &exact).is_ok()),
        Pattern::Wild(_) => false,
    };
    admin.log("subscribe a connection", (&id, &channel));
    act(&core, &id, Action::Subscribe { pattern: channel, is_vouched }).await
}

async fn unsubscribe(
    State(core): State<Arc<Core>>,
    admin: Administrator,
    Path(id): Path<String>,
    body: Bytes,
) -> Answer<Value> {
    let Subscription { channel } = parse_body(&body)?;
    admin.log("unsubscribe a connection", (&id, &channel));
    act(&core, &id, Action::Unsubscribe { pattern: channel }).await
}

async fn act(core: &Arc<Core>, id: &str, action: Action) -> Answer<Value> {
    let record =
        admin::ask_holder(core, Question::Connection { id: parse_id(id)?, action }).await?;
    record.map(Json).ok_or_else(|| not_found(format!("no open connection has the id {id}")))
}

fn parse_id(text: &str) -> Result<u64, Refusal> {
    let is_id = text.len() == 16 && text.bytes().all(|byte| byte.is_ascii_hexdigit());
    let id = u64::from_str_radix(text, 16).ok().filter(|_| is_id);
    id.ok_or_else(|| Refusal::Invalid(format!("{text:?} is not a connection's id: 16 hex digits")))
}
