//! `/api/admin`: what the console shows, and what an administrator may do.

mod administrator;
mod connections;
#[cfg(test)]
mod openapi_tests;
mod revocations;
mod tables;
mod upstreams;

use std::{cmp::Reverse, sync::Arc};

use axum::{
    Json, Router,
    extract::{FromRequestParts, Query, State},
    http::{HeaderValue, StatusCode, header, request::Parts},
    middleware::map_response,
    response::Response,
    routing::get,
};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::{Value, json};
use wirehub_protocols::Refusal;

pub use self::administrator::Administrator;
use super::ApiError;
use crate::{
    admin::{self, Answers, Question},
    config::text,
    core::Core,
};

const OPENAPI: &str = include_str!("../../../docs/openapi.json");

const DEFAULT_PAGE: usize = 100;
const MAX_PAGE: usize = 1000;
const MAX_CLOSES: usize = 200;

type Answer<T> = Result<Json<T>, ApiError>;

/// A query string, whose errors have the API's shape.
struct Asked<T>(T);

#[derive(Serialize)]
struct Page {
    #[serde(flatten)]
    answers: Answers,
    /// The next page's `after`, if there is one.
    next: Option<Value>,
}

#[derive(Deserialize)]
struct ChannelQuery {
    #[serde(default)]
    search: String,
    after: Option<String>,
    limit: Option<usize>,
}

pub fn routes(core: &Arc<Core>) -> Router<Arc<Core>> {
    admin::answer_others(core);
    Router::new()
        .route("/api/admin/hub", get(hub))
        .route("/api/admin/nodes", get(nodes))
        .route("/api/admin/channels", get(channels))
        .route("/api/admin/closes", get(closes))
        .merge(connections::routes())
        .merge(revocations::routes())
        .merge(tables::routes())
        .merge(upstreams::routes())
        .route("/api/openapi.json", get(([(header::CONTENT_TYPE, "application/json")], OPENAPI)))
        .layer(map_response(async |mut response: Response| {
            let never = HeaderValue::from_static("no-store");
            response.headers_mut().insert(header::CACHE_CONTROL, never);
            response
        }))
}

async fn nodes(State(core): State<Arc<Core>>, _: Administrator) -> Answer<Answers> {
    Ok(Json(admin::ask_all(&core, Question::Totals).await?))
}

/// What a client needs to know to try the hub. A Pusher app's key is public; its secret is not.
async fn hub(State(core): State<Arc<Core>>, _: Administrator) -> Json<Value> {
    let demo = upstreams::records(&core, "feed").into_iter().find(|feed| feed["kind"] == "demo");
    Json(json!({
        "version": env!("CARGO_PKG_VERSION"),
        "isOpen": core.config.is_open_for_trying,
        "pusherKey": core.access.usable_app_key(),
        "demoFeed": demo.map(|feed| feed["name"].clone()),
    }))
}

async fn channels(
    State(core): State<Arc<Core>>,
    _: Administrator,
    Asked(ChannelQuery { search, after, limit }): Asked<ChannelQuery>,
) -> Answer<Page> {
    let limit = page_size(limit)?;
    let question = Question::Channels { search, after, limit: limit + 1 };
    let mut answers = admin::ask_all(&core, question).await?;
    answers.items = admin::join_channels(answers.items);
    Ok(Json(Page::cut(answers, limit, "name")))
}

async fn closes(State(core): State<Arc<Core>>, _: Administrator) -> Answer<Answers> {
    let mut answers = admin::ask_all(&core, Question::Closes).await?;
    // The hub's own closes are the last to be left out.
    answers.items.sort_by_key(|close| (close["closedBy"] != "hub", latest_first(close)));
    answers.items.truncate(MAX_CLOSES);
    answers.items.sort_by_key(latest_first);
    Ok(Json(answers))
}

fn latest_first(close: &Value) -> Reverse<Option<u64>> {
    Reverse(close["closedAt"].as_u64())
}

fn page_size(asked: Option<usize>) -> Result<usize, Refusal> {
    match asked.unwrap_or(DEFAULT_PAGE) {
        limit @ 1..=MAX_PAGE => Ok(limit),
        _ => Err(Refusal::Invalid(format!("`limit` must be from 1 to {MAX_PAGE}"))),
    }
}

fn parse_body<T: DeserializeOwned>(body: &[u8]) -> Result<T, Refusal> {
    serde_json::from_slice(text::unmarked(body))
        .map_err(|error| Refusal::Invalid(format!("malformed body: {error}")))
}

fn not_found(cause: String) -> ApiError {
    ApiError::new(StatusCode::NOT_FOUND, cause)
}

impl Page {
    /// `answers` are sorted by the member `key`, and are more than `limit` if another page follows.
    fn cut(mut answers: Answers, limit: usize, key: &str) -> Self {
        let next = (answers.items.len() > limit).then(|| answers.items[limit - 1][key].clone());
        answers.items.truncate(limit);
        Self { answers, next }
    }
}

impl<T: DeserializeOwned, S: Sync> FromRequestParts<S> for Asked<T> {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, ApiError> {
        let query = Query::try_from_uri(&parts.uri);
        Ok(Self(query.map_err(|rejection| Refusal::Invalid(rejection.body_text()))?.0))
    }
}
