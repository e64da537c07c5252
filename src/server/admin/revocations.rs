//! `/api/admin/revocations`: the revoked subjects, which a cluster's nodes share.

use std::sync::Arc;

use axum::{Json, Router, extract::State, routing::get};
use bytes::Bytes;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Administrator, Answer, Asked, Page, page_size, parse_body};
use crate::{
    admin::{self, Answers},
    core::Core,
};

#[derive(Deserialize)]
struct ListQuery {
    after: Option<Box<str>>,
    limit: Option<usize>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Revocation {
    subject: String,
}

pub fn routes() -> Router<Arc<Core>> {
    Router::new().route("/api/admin/revocations", get(list).post(revoke))
}

async fn list(
    State(core): State<Arc<Core>>,
    _: Administrator,
    Asked(query): Asked<ListQuery>,
) -> Answer<Page> {
    let limit = page_size(query.limit)?;
    let page = admin::scan(&core, move |core| {
        let all = core.access.revocations.list();
        let later = all.iter().filter(|(subject, _)| Some(subject) > query.after.as_ref());
        later.take(limit + 1).map(|(subject, before)| record(subject, *before)).collect()
    });
    let items = page.await?;
    Ok(Json(Page::cut(Answers { items, unanswered: Vec::new() }, limit, "subject")))
}

async fn revoke(State(core): State<Arc<Core>>, admin: Administrator, body: Bytes) -> Answer<Value> {
    let Revocation { subject } = parse_body(&body)?;
    admin.log("revoke a subject's tokens", &subject);
    Ok(Json(record(&subject, core.revoke(&subject).await?)))
}

fn record(subject: &str, issued_before: u64) -> Value {
    json!({ "subject": subject, "issuedBefore": issued_before })
}
