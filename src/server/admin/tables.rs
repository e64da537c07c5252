//! `/api/admin/tables`: every stored table, and its first rows.

use std::sync::Arc;

use axum::{
    Json, Router,
    extract::{Path, State},
    routing::get,
};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json, value::RawValue};

use super::{Administrator, Answer, Asked, not_found, page_size};
use crate::core::Core;

/// A sample ends with the row that takes it past this.
const SAMPLE_BYTES: usize = 1024 * 1024;

#[derive(Deserialize)]
struct SampleQuery {
    limit: Option<usize>,
}

#[derive(Serialize)]
struct Sample {
    count: usize,
    rows: Vec<Box<RawValue>>,
}

pub fn routes() -> Router<Arc<Core>> {
    Router::new()
        .route("/api/admin/tables", get(list))
        .route("/api/admin/tables/{name}/rows", get(sample))
}

async fn list(State(core): State<Arc<Core>>, _: Administrator) -> Json<Value> {
    let tables: Vec<_> = core.tables.all_stored().map(|stored| stored.describe()).collect();
    Json(json!({ "items": tables }))
}

async fn sample(
    State(core): State<Arc<Core>>,
    _: Administrator,
    Path(name): Path<String>,
    Asked(query): Asked<SampleQuery>,
) -> Answer<Sample> {
    let stored = core.tables.stored(&name);
    let version =
        stored.ok_or_else(|| not_found(format!("there is no table {name:?}")))?.rows.current();
    let (count, mut bytes) = (version.count(), 0);
    let rows = version.rows().take(page_size(query.limit)?).take_while(|row| {
        let has_room = bytes < SAMPLE_BYTES;
        bytes += row.as_str().len();
        has_room
    });
    let rows = rows.flat_map(|row| RawValue::from_string(row.as_str().into())).collect();
    Ok(Json(Sample { count, rows }))
}
