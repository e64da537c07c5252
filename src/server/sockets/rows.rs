//! Reading and writing stored tables over plain HTTP.

use std::{collections::BTreeMap, convert::Infallible, iter, sync::Arc};

use axum::{
    Json, Router,
    body::Body,
    extract::{Path, Query, State},
    http::{Method, StatusCode, header},
    response::{IntoResponse, Response},
    routing::get,
};
use bytes::Bytes;
use futures_util::stream;
use serde_json::{Value, json, value::RawValue};
use wirehub_protocols::{
    Authority, Channel, Refusal,
    tables::{Change, Format, Schema},
};

use super::{ApiError, Visitor};
use crate::{config::text, core::Core, tables::Stored};

const CHUNK_BYTES: usize = 64 * 1024;

/// The values of a key's fields.
type KeyQuery = Query<BTreeMap<String, String>>;

pub fn routes() -> Router<Arc<Core>> {
    Router::new()
        .route("/api/datasets", get(list))
        .route("/api/datasets/{name}", get(describe))
        .route("/api/datasets/{name}/rows", get(read).post(write).put(write).delete(write))
}

async fn list(State(core): State<Arc<Core>>, visitor: Visitor) -> Result<Json<Value>, ApiError> {
    visitor.identified()?;
    let mut readable = Vec::new();
    for stored in Vec::from_iter(core.tables.all_stored()) {
        match may_read(&core, &visitor, stored).await {
            Ok(()) => readable.push(stored.describe()),
            Err(Refusal::Forbidden(_)) => {}
            Err(refusal) => return Err(refusal.into()),
        }
    }
    Ok(Json(json!({ "datasets": readable })))
}

async fn describe(
    State(core): State<Arc<Core>>,
    Path(name): Path<String>,
    visitor: Visitor,
) -> Result<Json<Value>, ApiError> {
    let stored = find(&core, &visitor, &name)?;
    may_read(&core, &visitor, stored).await?;
    Ok(Json(stored.describe()))
}

/// One row, or one version of the whole table, drawn as the client takes it.
async fn read(
    State(core): State<Arc<Core>>,
    Path(name): Path<String>,
    key: KeyQuery,
    visitor: Visitor,
) -> Result<Response, ApiError> {
    let stored = find(&core, &visitor, &name)?;
    may_read(&core, &visitor, stored).await?;
    stored.rows.check()?;
    let version = stored.rows.current();
    let body = if let Some(key) = by_key(key, &version.table.schema)? {
        let missing = || ApiError::new(StatusCode::NOT_FOUND, "no row has this key");
        Body::from(version.get(key.key()).ok_or_else(missing)?.as_str().to_owned())
    } else {
        let head = format!(r#"{{"seq":{},"count":{},"rows":["#, version.seq, version.count());
        let mut rows = version.rows().enumerate();
        let chunks = iter::from_fn(move || {
            let mut chunk = String::new();
            while chunk.len() < CHUNK_BYTES
                && let Some((index, row)) = rows.next()
            {
                chunk.extend([if index == 0 { "" } else { "," }, row.as_str()]);
            }
            (!chunk.is_empty()).then_some(chunk)
        });
        let pieces = iter::once(head).chain(chunks).chain(["]}".into()]);
        Body::from_stream(stream::iter(pieces.map(Ok::<_, Infallible>)))
    };
    Ok(([(header::CONTENT_TYPE, "application/json")], body).into_response())
}

async fn write(
    State(core): State<Arc<Core>>,
    Path(name): Path<String>,
    key: KeyQuery,
    method: Method,
    visitor: Visitor,
    body: Bytes,
) -> Result<Json<Value>, ApiError> {
    let Stored { rows, read_only } = find(&core, &visitor, &name)?;
    let (who, table) = (visitor.identified()?, &rows.table);
    // A read-only table's back end has the grant for this guarded name, which `#` does not give.
    let guarded = read_only.then(|| Channel::parse(&format!("${}", table.channel))).transpose()?;
    (core.access.check_publish(who, Authority::Grant, guarded.as_ref().unwrap_or(&table.channel)))
        .inspect_err(|refusal| core.metrics.note_refusal(who, refusal))?;

    let changes = match by_key(key, &table.schema)? {
        Some(deletion) if method == Method::DELETE && body.is_empty() => vec![deletion],
        Some(_) => {
            return Err(invalid("a key in the URL is for GET, or DELETE without a body").into());
        }
        None => changes(text::unmarked(&body), &table.schema, method == Method::DELETE)?,
    };
    let published = if method == Method::PUT { rows.replace(changes) } else { rows.apply(changes) };
    published?.accepted().await?;
    Ok(Json(json!({})))
}

fn find<'a>(core: &'a Core, visitor: &Visitor, name: &str) -> Result<&'a Stored, ApiError> {
    visitor.identified()?;
    let missing = || ApiError::new(StatusCode::NOT_FOUND, format!("there is no table {name:?}"));
    core.tables.stored(name).ok_or_else(missing)
}

async fn may_read(core: &Core, visitor: &Visitor, stored: &Stored) -> Result<(), Refusal> {
    core.readable(visitor.identified()?, &visitor.caller(), &stored.rows.table.channel)
        .await
        .map(drop)
}

/// The deletion of the row that the query names, if it names one.
fn by_key(Query(mut query): KeyQuery, schema: &Schema) -> Result<Option<Change>, Refusal> {
    query.remove("access_token");
    let is_key =
        |name: &str| schema.place_of(name).is_some_and(|place| schema.key().contains(&place));
    if let Some(name) = query.keys().find(|name| !is_key(name)) {
        return Err(invalid(format!("{name:?} is not a key field")));
    }
    let deletion = || Change::delete(schema, &Format::PLAIN, &json!(query).to_string());
    Ok((!query.is_empty()).then(deletion).transpose()?)
}

/// `body` is one row or an array of them.
fn changes(body: &[u8], schema: &Schema, deletes: bool) -> Result<Vec<Change>, Refusal> {
    let rows: Result<Vec<&RawValue>, _> = if body.trim_ascii_start().starts_with(b"[") {
        serde_json::from_slice(body)
    } else {
        serde_json::from_slice(body).map(|row| vec![row])
    };
    let rows = rows.map_err(|error| invalid(format!("the body is not JSON: {error}")))?;
    let read = if deletes { Change::delete } else { Change::upsert };
    let changes = rows.into_iter().enumerate().map(|(index, row)| {
        read(schema, &Format::PLAIN, row.get())
            .map_err(|error| invalid(format!("row {index}: {error}")))
    });
    changes.collect()
}

fn invalid(cause: impl Into<String>) -> Refusal {
    Refusal::Invalid(cause.into())
}
