//! `GET /api/backup`: all that the hub has stored, for an administrator.

use std::{sync::Arc, time::Duration};

use axum::{body::Body, extract::State, http::header, response::IntoResponse};
use futures_util::stream;
use tokio::sync::mpsc;
use wirehub_protocols::Refusal;

use super::{ApiError, admin::Administrator};
use crate::{core::Core, store::backup::Backup};

/// The store cannot reuse the space of what a backup has yet to read, so none may stall for long.
const PATIENCE: Duration = Duration::from_secs(60);

pub async fn download(
    State(core): State<Arc<Core>>,
    admin: Administrator,
) -> Result<impl IntoResponse, ApiError> {
    if core.cluster.is_some() {
        let advice = "a cluster's data is in JetStream: back its streams up with NATS's tools";
        return Err(Refusal::Invalid(advice.into()).into());
    }
    let backup = Backup::of(&core.broker.store)
        .map_err(|error| Refusal::Unavailable(format!("cannot read the store: {error}")))?;
    admin.log("asked for a backup", "the store");

    let (sender, mut pieces) = mpsc::channel(2);
    tokio::spawn(send(backup, sender));
    let headers = [(header::CONTENT_TYPE, "application/gzip"), (header::CACHE_CONTROL, "no-store")];
    Ok((headers, Body::from_stream(stream::poll_fn(move |cx| pieces.poll_recv(cx)))))
}

async fn send(mut backup: Backup, sender: mpsc::Sender<anyhow::Result<Vec<u8>>>) {
    while let Ok((Some(piece), rest)) =
        tokio::task::spawn_blocking(|| (backup.next(), backup)).await
    {
        if let Err(error) = &piece {
            tracing::error!(%error, "a backup has failed");
        }
        if sender.send_timeout(piece, PATIENCE).await.is_err() {
            break;
        }
        backup = rest;
    }
}
