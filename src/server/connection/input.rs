//! What a client sends, taken from the transport to the protocol in bounded batches.

use std::{
    pin::pin,
    task::{Context, Poll},
    time::Instant,
};

use bytes::BytesMut;
use wirehub_protocols::{
    CloseReason, Flow, FrameKind,
    websocket::{self, Incoming},
};

use super::Connection;
use crate::{
    admission::Stage,
    server::link::{Link, Transport},
};

/// A turn that reads this much has probably caught a publisher in the middle of a burst.
const BURST_BYTES: usize = 32 * 1024;
/// Small messages grow several times over in some protocols, so a batch is limited in number too.
const BATCH_MESSAGES: usize = 8192;
/// One WebSocket message can hold any number of a protocol's frames, so it is taken in slices, with a
/// look at the batch after each.
const SLICE_BYTES: usize = 64 * 1024;
/// Compressed input can grow a thousandfold, so past this much growth the rest waits for the next read.
const INFLATED_BYTES: usize = 256 * 1024;

impl Connection {
    /// Returns whether the protocol may have had input.
    pub(super) fn read<T: Transport>(
        &mut self,
        cx: &mut Context<'_>,
        link: &mut Link<T>,
    ) -> Result<bool, CloseReason> {
        let so_far = std::mem::take(&mut self.gathered);
        self.answer = self.answer.take().or_else(|| self.client.take_question());
        let was_waiting = self.answer.is_some();
        self.poll_answer(cx)?;
        self.pause = self.pause.take().or_else(|| self.client.take_pause());
        self.pause.take_if(|pause| pause.as_mut().poll(cx).is_ready());
        let is_closing = self.client.core.admission.has_reached(Stage::Closing);
        if self.pause.is_some() || self.answer.is_some() || is_closing {
            // It is the hub that is not listening.
            self.liveness.hear(Instant::now());
            return Ok(was_waiting);
        }

        let outbox_bytes = self.client.outbox.limit;
        let (limit, mut total) = (self.client.core.broker.batch_bytes(outbox_bytes), so_far);
        // A client that asks and never reads the answers is made to wait.
        while self.client.wire.total_len() <= outbox_bytes {
            if total >= limit || self.client.batch_len() >= BATCH_MESSAGES || self.answer.is_some()
            {
                // Only a read that finds nothing asks the socket to wake this task.
                cx.waker().wake_by_ref();
                break;
            }
            if let Some((kind, rest)) = link.take_put_off() {
                total += rest.len().min(SLICE_BYTES);
                self.liveness.hear(Instant::now());
                self.receive(kind, rest, link)?;
                continue;
            }
            if let Poll::Ready(input) = link.poll_read(cx, limit - total) {
                total += self.handle_input(input.ok_or(CloseReason::Lost)?, link)?;
                continue;
            }
            // Longer runs mean fewer writes, so give the rest of a burst one look at the sockets to arrive.
            if total - so_far >= BURST_BYTES && pin!(tokio::task::yield_now()).poll(cx).is_pending()
            {
                self.gathered = total;
            } else {
                self.is_listening = true;
            }
            break;
        }
        Ok(was_waiting || total > so_far)
    }

    /// Returns the length of `input`, or of its messages where they inflate to more.
    fn handle_input<T: Transport>(
        &mut self,
        mut input: BytesMut,
        link: &mut Link<T>,
    ) -> Result<usize, CloseReason> {
        self.client.check_arrival(true)?;
        let (length, mut decoded) = (input.len(), 0);
        self.liveness.hear(Instant::now());
        if link.decoder.is_none() {
            return self.receive(FrameKind::Binary, input, link).map(|()| length.min(SLICE_BYTES));
        }
        let mut must_stop = self.answer.is_some();
        while !must_stop && let Some(incoming) = link.decode(&mut input)? {
            if let Incoming::Message(_, data) = &incoming {
                decoded += data.len();
            }
            self.handle_websocket(incoming, link)?;
            must_stop = self.answer.is_some()
                || decoded > length + INFLATED_BYTES
                || link.has_put_off()
                || self.client.batch_len() >= BATCH_MESSAGES
                || self.client.wire.total_len() > self.client.outbox.limit;
        }
        link.keep(input, length, must_stop);
        Ok(length.max(decoded))
    }

    fn handle_websocket<T: Transport>(&mut self, incoming: Incoming, link: &mut Link<T>) -> Flow {
        match incoming {
            Incoming::Message(kind, data) => self.receive(kind, data, link)?,
            Incoming::Ping(payload) => {
                self.has_control_frame = true;
                websocket::write_pong(&payload, self.client.wire.control());
            }
            Incoming::Pong => {}
            Incoming::Close(code) => {
                self.clients_code = code;
                return Err(CloseReason::ClosedByClient);
            }
        }
        Ok(())
    }

    fn receive<T: Transport>(
        &mut self,
        kind: FrameKind,
        mut data: BytesMut,
        link: &mut Link<T>,
    ) -> Flow {
        if data.len() > SLICE_BYTES && self.protocol.partial_frame_bytes().is_some() {
            link.put_off(kind, data.split_off(SLICE_BYTES));
        }
        self.drive(|protocol, client| protocol.receive(kind, data, client))
    }
}
