//! `GET /api/backup`: all that the hub has stored, for an administrator.

use std::{future::ready, sync::Arc, time::Duration};

use anyhow::ensure;
use axum::{body::Body, extract::State, http::header, response::IntoResponse};
use futures_util::{Stream, StreamExt, stream};
use tokio::sync::mpsc;
use wirehub_protocols::Refusal;

use super::{ApiError, admin::Administrator};
use crate::{core::Core, store::backup::Backup};

/// The store cannot reuse the space of what a backup has yet to read, so none may stall for long.
const PATIENCE: Duration = Duration::from_secs(60);

type Piece = anyhow::Result<Vec<u8>>;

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
    admin.log("make a backup", "the store");
    let headers = [(header::CONTENT_TYPE, "application/gzip"), (header::CACHE_CONTROL, "no-store")];
    Ok((headers, Body::from_stream(pieces(backup))))
}

/// Ends with an error unless the backup is whole: a response that just ended would pass for that.
fn pieces(
    backup: impl Iterator<Item = Piece> + Send + 'static,
) -> impl Stream<Item = Piece> + Send {
    let (sender, mut receiver) = mpsc::channel(2);
    let sending = tokio::spawn(async move {
        let outcome = send(backup, sender).await;
        outcome.inspect_err(|error| tracing::error!(%error, "a backup has failed"))
    });
    let failure = stream::once(async { sending.await? }).filter_map(|end| ready(end.err()));
    stream::poll_fn(move |cx| receiver.poll_recv(cx)).map(Ok).chain(failure.map(Err))
}

async fn send(
    mut backup: impl Iterator<Item = Piece> + Send + 'static,
    sender: mpsc::Sender<Vec<u8>>,
) -> anyhow::Result<()> {
    while let (Some(piece), rest) = tokio::task::spawn_blocking(|| (backup.next(), backup)).await? {
        let sent = sender.send_timeout(piece?, PATIENCE).await;
        ensure!(sent.is_ok(), "its reader has left, or has taken nothing for {PATIENCE:?}");
        backup = rest;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_backup_that_is_cut_off_ends_with_an_error() {
        for (stall, expected) in
            [(PATIENCE / 2, &[true; 4][..]), (PATIENCE * 2, &[true, true, false])]
        {
            let body = pieces((0..4).map(|byte| Ok(vec![byte])));
            tokio::time::sleep(stall).await;
            assert_eq!(body.map(|piece| piece.is_ok()).collect::<Vec<_>>().await, expected);
        }
    }
}
