//! Bytes of any size from one node to another, in order, as pieces that NATS will take.

use std::{collections::HashMap, sync::Arc};

use async_nats::{Message, StatusCode};
use bytes::Bytes;
use tokio::sync::mpsc;
use wirehub_protocols::Refusal;

use crate::{
    broker::rpc::{InFlight, Slots},
    cluster::{
        Nats, NodeId,
        pieces::{Joiner, Piece},
        unavailable,
    },
    store::record::{Fields, Reader, RecordError},
};

const MAX_PARCEL_BYTES: usize = 64 << 20;
const MAX_WAITING_BYTES: usize = 2 * MAX_PARCEL_BYTES;
/// Only a node's death in the middle of a parcel leaves one unfinished.
const MAX_UNFINISHED: usize = 64;

pub struct Sender {
    nats: Arc<Nats>,
    waiting: mpsc::UnboundedSender<Waiting>,
    bytes: InFlight,
}

struct Waiting {
    to: NodeId,
    /// What [`Arrival::Returned`] will say.
    label: u64,
    bytes: Vec<u8>,
    _room: Slots,
}

/// A node sends one parcel at a time, so one for each sender can be unfinished.
#[derive(Default)]
pub struct Receiver(HashMap<NodeId, Joiner>);

pub enum Arrival {
    Parcel(NodeId, Bytes),
    /// NATS knows of nobody to take the parcel with this label.
    Returned(u64),
}

impl Sender {
    pub fn start(nats: &Arc<Nats>, id: NodeId) -> Self {
        let (waiting, parcels) = mpsc::unbounded_channel();
        nats.spawn(write(nats.clone(), id, parcels));
        Self { nats: nats.clone(), waiting, bytes: InFlight::default() }
    }

    /// After a refusal, nothing was sent.
    pub fn send(&self, to: NodeId, label: u64, bytes: Vec<u8>) -> Result<(), Refusal> {
        self.nats.check()?;
        if bytes.len() > MAX_PARCEL_BYTES {
            let cause =
                format!("params or a result may have {MAX_PARCEL_BYTES} bytes between nodes");
            return Err(Refusal::OverLimit(cause));
        }
        let room = self.bytes.take(size_of::<Waiting>() + bytes.len(), MAX_WAITING_BYTES);
        let _room = room.ok_or_else(|| unavailable("too many calls wait for NATS"))?;
        self.waiting.send(Waiting { to, label, bytes, _room }).map_err(unavailable)
    }
}

impl Receiver {
    /// What `id` subscribes to.
    pub fn subject(nats: &Nats, id: NodeId) -> String {
        nats.subject(format_args!("rpc.{id}.*"))
    }

    pub fn hear(&mut self, message: &Message) -> Option<Arrival> {
        if message.status == Some(StatusCode::NO_RESPONDERS) {
            return message.subject.rsplit('.').next()?.parse().ok().map(Arrival::Returned);
        }
        let added = self.add(&message.payload);
        added.inspect_err(|error| tracing::error!(%error, "skipped a piece of a call")).ok()?
    }

    /// A parcel that has lost a piece is dropped whole, and its call times out.
    pub fn add(&mut self, payload: &Bytes) -> Result<Option<Arrival>, RecordError> {
        let mut fields = Reader::value(payload)?;
        let (from, piece) = (NodeId(fields.number()?), Piece::read(fields, payload)?);
        let mut joiner = self.0.remove(&from).unwrap_or_else(|| Joiner::new(MAX_PARCEL_BYTES));
        let parcel = joiner.add(piece);
        if joiner.is_midway() {
            if self.0.len() == MAX_UNFINISHED {
                self.0.clear();
            }
            self.0.insert(from, joiner);
        }
        Ok(parcel.map(|parcel| Arrival::Parcel(from, parcel)))
    }
}

async fn write(nats: Arc<Nats>, id: NodeId, mut parcels: mpsc::UnboundedReceiver<Waiting>) {
    let mut number = 0;
    while let Some(Waiting { to, label, bytes, _room }) = parcels.recv().await {
        number += 1;
        for piece in Piece::cut(number, bytes.into(), nats.max_payload()) {
            let subject = nats.subject(format_args!("rpc.{to}.piece"));
            let back = nats.subject(format_args!("rpc.{id}.{label}"));
            let payload = piece.write(Fields::value().number(id.0));
            // If this is lost, the caller finds that the node does not answer, or times out.
            _ = nats.client.publish_with_reply(subject, back, payload).await;
        }
    }
}
