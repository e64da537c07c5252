//! sgc without WebSocket: Server-Sent Events to the client, and a POST for each frame from it.

use std::sync::Arc;

use axum::{Extension, Router, extract::Path, http::StatusCode, response::Response, routing::post};
use bytes::{Bytes, BytesMut};
use dashmap::DashMap;
use tokio::sync::mpsc;
use wirehub_protocols::{CloseReason, Event, Flow, FrameKind, Framing, Hub, Protocol, sgc::Sgc};

use super::{ApiError, unguessable};
use crate::{
    client::{Arrival, Client},
    core::Core,
    server::{Connection, Link, pipe},
};

/// The open event streams, by their secret ids.
#[derive(Clone, Default)]
pub struct Streams(Arc<DashMap<String, Inlet>>);

/// A transport has no frames, so they come beside it, and it carries one byte for each.
#[derive(Clone)]
struct Inlet {
    frames: mpsc::Sender<Bytes>,
    transport: mpsc::Sender<Bytes>,
}

struct Posted {
    sgc: Sgc,
    id: String,
    frames: mpsc::Receiver<Bytes>,
}

/// Ends the connection when its response is dropped.
struct Listing(Streams, String);

pub fn routes() -> Router<Arc<Core>> {
    Router::new().route("/sgc/xhr/{id}", post(receive))
}

async fn receive(
    Extension(streams): Extension<Streams>,
    Path(id): Path<String>,
    frame: Bytes,
) -> Result<(), ApiError> {
    let cause = "no event stream has this id (in a cluster, post to the node that has the stream)";
    let gone = || ApiError::new(StatusCode::NOT_FOUND, cause);
    let inlet = streams.0.get(&id).map(|inlet| inlet.clone()).ok_or_else(gone)?;
    // Room for both first, so that a request that is cancelled leaves neither.
    let for_frame = inlet.frames.reserve().await.map_err(|_| gone())?;
    let for_byte = inlet.transport.reserve().await.map_err(|_| gone())?;
    for_frame.send(frame);
    for_byte.send(Bytes::from_static(&[0]));
    Ok(())
}

impl Streams {
    pub fn serve(&self, core: Arc<Core>, arrival: Arrival, sgc: Sgc) -> Response {
        let (id, (transport, ends), (sender, frames)) =
            (unguessable(), pipe::pipe(), mpsc::channel(1));
        self.0.insert(id.clone(), Inlet { frames: sender, transport: ends.input });
        let client = Client::new(core, arrival, Framing::EventStream);
        Connection::new(client, Posted { sgc, id: id.clone(), frames })
            .spawn(Link::bare(transport));
        pipe::event_stream(ends.output, Listing(self.clone(), id))
    }
}

impl Drop for Listing {
    fn drop(&mut self) {
        self.0.0.remove(&self.1);
    }
}

impl Protocol for Posted {
    fn open(&mut self, hub: &mut dyn Hub) -> Flow {
        hub.send(FrameKind::Text, self.id.as_bytes());
        self.sgc.open(hub)
    }

    fn receive(&mut self, _kind: FrameKind, _data: BytesMut, hub: &mut dyn Hub) -> Flow {
        let Ok(frame) = self.frames.try_recv() else { return Ok(()) };
        self.sgc.receive(FrameKind::Text, frame.into(), hub)
    }

    fn handle_event(&mut self, event: Event, hub: &mut dyn Hub) -> Flow {
        self.sgc.handle_event(event, hub)
    }

    fn close(&mut self, reason: &CloseReason, hub: &mut dyn Hub) -> u16 {
        self.sgc.close(reason, hub)
    }
}
