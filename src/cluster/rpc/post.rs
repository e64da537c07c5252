//! Bytes of any size from one node to another, in order, as pieces that NATS will take.

use std::{collections::HashMap, sync::Arc};

use async_nats::{Message, StatusCode};
use tokio::sync::mpsc;
use wirehub_protocols::Refusal;

use crate::{
    broker::rpc::{InFlight, Slots},
    cluster::{Nats, NodeId, unavailable},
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
pub struct Receiver(HashMap<NodeId, (u64, Vec<u8>)>);

pub enum Arrival {
    Parcel(NodeId, Vec<u8>),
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
    pub fn add(&mut self, piece: &[u8]) -> Result<Option<Arrival>, RecordError> {
        let mut piece = Reader::value(piece)?;
        let (from, number) = (NodeId(piece.number()?), piece.number()?);
        let (is_first, is_last, bytes) = (piece.flag()?, piece.flag()?, piece.bytes()?);
        let mut parcel = match self.0.remove(&from) {
            _ if is_first => Vec::new(),
            Some((last, parcel)) if last.wrapping_add(1) == number => parcel,
            _ => return Ok(None),
        };
        parcel.extend_from_slice(bytes);
        if is_last {
            return Ok(Some(Arrival::Parcel(from, parcel)));
        }
        if self.0.len() == MAX_UNFINISHED {
            self.0.clear();
        }
        if parcel.len() < MAX_PARCEL_BYTES {
            self.0.insert(from, (number, parcel));
        }
        Ok(None)
    }
}

async fn write(nats: Arc<Nats>, id: NodeId, mut parcels: mpsc::UnboundedReceiver<Waiting>) {
    let mut number = 0;
    while let Some(Waiting { to, label, bytes, _room }) = parcels.recv().await {
        let pieces = bytes.chunks(nats.max_payload());
        let last = pieces.len() - 1;
        for (index, piece) in pieces.enumerate() {
            number += 1;
            let head =
                Fields::value().number(id.0).number(number).flag(index == 0).flag(index == last);
            let subject = nats.subject(format_args!("rpc.{to}.piece"));
            let back = nats.subject(format_args!("rpc.{id}.{label}"));
            // If this is lost, the caller finds that the node does not answer, or times out.
            _ = nats
                .client
                .publish_with_reply(subject, back, head.bytes(piece).done().into())
                .await;
        }
    }
}
