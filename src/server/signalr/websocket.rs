//! The WebSocket transport: without negotiation, with it, and with stateful reconnect.

use std::sync::Arc;

use axum::response::Response;
use wirehub_protocols::{Framing, signalr::Transport};

use super::{
    Visit,
    remote::Remote,
    sessions::{self, Carrier, Registration, Sessions},
};
use crate::server::{ApiError, Upgrade};

pub(super) async fn connect(
    sessions: &Arc<Sessions>,
    visit: Visit,
    upgrade: Upgrade,
) -> Result<Response, ApiError> {
    if visit.parameter("id").is_none_or(|id| id.is_empty() || sessions.is_free_to_adopt(&id)) {
        return Ok(serve_plain(sessions, &visit, upgrade, None));
    }
    // A later socket must be framed as the first was, so a stateful connection never compresses.
    match sessions.find(&visit).await? {
        (id, Carrier::Unclaimed { stateful: false }) => {
            let registration = sessions.claim(id, Carrier::WebSocket)?;
            Ok(serve_plain(sessions, &visit, upgrade, Some(registration)))
        }
        (id, Carrier::Unclaimed { stateful: true }) => {
            let (remote, orders) = Remote::new();
            let registration = sessions.claim(id, Carrier::Stateful(remote))?;
            let connection =
                sessions.connection(&visit, Transport::StatefulWebSocket, Framing::WebSocket);
            Ok(upgrade
                .without_deflate()
                .accept(|link| orders.spawn_stateful(connection, link, registration)))
        }
        (_, Carrier::Stateful(remote)) => {
            Ok(upgrade.without_deflate().accept(|link| drop(tokio::spawn(remote.reconnect(link)))))
        }
        (_, Carrier::WebSocket) => Err(sessions::already_open()),
        _ => Err(sessions::other_transport()),
    }
}

fn serve_plain(
    sessions: &Sessions,
    visit: &Visit,
    upgrade: Upgrade,
    registration: Option<Registration>,
) -> Response {
    let mut connection = sessions.connection(visit, Transport::WebSocket, upgrade.framing());
    upgrade.accept(|mut link| {
        tokio::spawn(async move {
            let reason = connection.attach(&mut link).await;
            drop(registration);
            Box::pin(connection.finish(link, reason)).await;
        });
    })
}
