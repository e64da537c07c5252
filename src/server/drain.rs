//! Shutting down without losing what has been accepted.

use std::{sync::Arc, time::Duration};

use axum::{
    extract::{Request, State},
    http::{Method, StatusCode, header},
    middleware::Next,
    response::{IntoResponse, Response},
};
use tokio::time::{Instant, sleep, timeout, timeout_at};
use wirehub_protocols::CloseReason;

use super::{ApiError, Server};
use crate::{admission::Stage, core::Core, store::Store};

/// Long enough for a turn that is under way to end.
const MOMENT: Duration = Duration::from_millis(25);
/// For webhooks and the like, which the closing of connections gives more to do.
const LAST_CALL: Duration = Duration::from_secs(5);

impl Server {
    /// Reports itself unready, stops taking input, and closes each connection with its protocol's
    /// "reconnect" after all that is queued for it. `hurry` cuts the waiting short.
    pub async fn shut_down(mut self, hurry: impl Future) {
        tokio::select! {
            () = self.drain() => {}
            _ = hurry => tracing::warn!("stopping at once"),
        }
        let store = self.core.broker.store.clone();
        _ = tokio::task::spawn_blocking(move || store.close()).await;
    }

    async fn drain(&mut self) {
        let (core, limits) = (&self.core, Arc::clone(&self.core.limits()));
        core.admission.advance(Stage::Unready);
        sleep(limits.unready_time().max(MOMENT)).await;

        // HTTP is still served: balancers ask it, and long polls fetch their last messages.
        let deadline = Instant::now() + limits.drain_timeout();
        core.admission.advance(Stage::Closing);
        self.tasks.shutdown().await;
        sleep(MOMENT).await;
        // A durable message reaches its subscribers only after the disk.
        _ = timeout_at(deadline, synced(&core.broker.store)).await;
        sleep(MOMENT).await;
        let emptied = async {
            while !core.connections.is_empty() {
                core.connections.iter().for_each(|outbox| outbox.close(CloseReason::ShuttingDown));
                sleep(MOMENT).await;
            }
        };
        if timeout_at(deadline, emptied).await.is_err() {
            let connections = core.connections.len();
            tracing::warn!(connections, "some clients did not take their last frames in time");
        }

        if let Some(cluster) = self.core.cluster.as_ref().filter(|cluster| cluster.check().is_ok())
        {
            // Its members' webhooks are queued only when it hears that they have left.
            core.broker.presence.graced().await;
            _ = tokio::time::timeout(Duration::from_secs(3), cluster.claims.settled()).await;
        }
        core.last_call.send_replace(true);
        self.http_stop.send_replace(true);
        _ = tokio::join!(
            timeout(LAST_CALL, core.last_call.closed()),
            timeout_at(deadline, self.http_stop.closed()),
        );
    }
}

/// Once the hub is closing, refuses the requests that would bring it more.
pub async fn refuse_more(State(core): State<Arc<Core>>, request: Request, next: Next) -> Response {
    if !core.admission.has_reached(Stage::Closing) || brings_nothing(&request) {
        return next.run(request).await;
    }
    let error = ApiError::new(StatusCode::SERVICE_UNAVAILABLE, CloseReason::ShuttingDown);
    ([(header::CONNECTION, "close")], error).into_response()
}

/// Waits for all the changes so far.
fn synced(store: &Store) -> impl Future {
    let mut writes = store.writes();
    writes.then(|_| {});
    store.synced(writes.ticket())
}

fn brings_nothing(request: &Request) -> bool {
    match request.uri().path().trim_end_matches('/') {
        "/healthz" | "/readyz" | "/metrics" => true,
        "/signalr" => {
            request.method() != Method::POST && !request.headers().contains_key(header::UPGRADE)
        }
        _ => false,
    }
}
