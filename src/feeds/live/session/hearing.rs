//! What a session does with the venue's frames.

use std::time::Duration;

use bytes::Bytes;
use futures_util::{FutureExt, StreamExt};
use tokio::time::Instant;
use tokio_tungstenite::tungstenite::{Error, Message as Frame};

use super::Session;
use crate::{
    clock,
    feeds::{
        intake::{BATCH_BYTES, Desk},
        live::{overlap::Role, streams::Blame},
        market::News,
        venue::Heard,
    },
    upstream::{
        socket,
        status::State,
        supervisor::{Failure, Retry},
    },
};

/// Frames that hold next to nothing still cost time, so they too must fill a batch.
const FRAME_OVERHEAD: usize = 32;

const AFTER_REFUSED_LOGIN: Duration = Duration::from_secs(60);

type Next = Option<Result<Frame, Error>>;

impl Session<'_> {
    /// Publishes `first` and all that arrived with it as one batch, even if the link then fails.
    pub(super) async fn read_batch(&mut self, first: Next) -> Result<(), Failure> {
        let (outcome, published) = self.live.intake.batch(|desk| {
            desk.market.now = clock::unix_millis();
            let outcome = self.read_waiting(first, desk);
            if let Some(complaint) = desk.take_complaint() {
                self.status
                    .warn(if self.proven { State::Live } else { State::Connecting }, &complaint);
            }
            outcome
        });
        outcome?;
        if let Some(pong) = self.pong.take() {
            self.say(pong).await?;
        }
        if let Some(published) = published {
            published.eased().await;
        }
        // Only now, because waiting for subscribers is not the venue's silence.
        (self.last_heard, self.pinged) = (Instant::now(), None);
        Ok(())
    }

    /// The frames of data that came while this session was an understudy.
    pub(super) async fn hear_held(&mut self, held: &[Bytes]) {
        for frames in held.chunks(BATCH_BYTES / 256) {
            let ((), published) = self.live.intake.batch(|desk| {
                desk.market.now = clock::unix_millis();
                frames.iter().for_each(|frame| drop(self.hear(frame, desk)));
            });
            if let Some(published) = published {
                published.eased().await;
            }
        }
    }

    pub(super) fn accepted(&mut self, id: Option<u64>, desk: &mut Desk) {
        for stream in self.streams.accepted(id) {
            self.tell_book(&stream, News::Opened, desk);
        }
    }

    /// Tells the books that may not have survived a renewal.
    pub(super) fn doubt_books(&self, is_old_heard_out: bool, desk: &mut Desk) {
        let streams: Vec<_> = self.orders.borrow().keys().cloned().collect();
        for stream in &streams {
            if !self.streams.is_open(stream) {
                self.tell_book(stream, News::LINK_LOST, desk);
            } else if !is_old_heard_out && !self.rules.shows_gaps {
                self.tell_book(stream, News::Doubtful("the old connection ended badly"), desk);
            }
        }
    }

    fn read_waiting(&mut self, mut next: Next, desk: &mut Desk) -> Result<(), Failure> {
        let mut bytes = 0;
        loop {
            let frame = next.ok_or_else(|| socket::closed(None))?.map_err(socket::broken)?;
            bytes += FRAME_OVERHEAD + frame.len();
            match frame {
                Frame::Text(_) | Frame::Binary(_) => {
                    let heard = self.hear(&frame.into_data(), desk)?;
                    self.heed(heard, desk)?;
                }
                // tungstenite sends the pong.
                Frame::Ping(_) => self.pacer.count(Instant::now()),
                Frame::Close(frame) => {
                    self.has_said_goodbye = true;
                    return Err(socket::closed(frame));
                }
                Frame::Pong(_) | Frame::Frame(_) => {}
            }
            let goes_on = bytes < BATCH_BYTES && self.pong.is_none();
            match goes_on.then(|| self.socket.next().now_or_never()).flatten() {
                Some(waiting) => next = waiting,
                None => return Ok(()),
            }
        }
    }

    fn hear(&mut self, frame: &Bytes, desk: &mut Desk) -> Result<Heard, Failure> {
        if let Role::Understudy(understudy) = &mut self.role {
            let heard =
                self.decoder.decode(frame, &mut understudy.rehearsal).unwrap_or(Heard::Data);
            if heard == Heard::Data {
                understudy.hold(frame.clone())?;
            }
            return Ok(heard);
        }
        if self.role.is_repeat(frame) {
            return Ok(Heard::Data);
        }
        desk.record(|recorder, time| recorder.heard(time, frame));
        let heard = desk.take(self.live.venue, &mut *self.decoder, frame);
        if heard == Heard::Data {
            self.role.remember(frame);
        }
        Ok(heard)
    }

    fn heed(&mut self, heard: Heard, desk: &mut Desk) -> Result<(), Failure> {
        match heard {
            // Ahead of the batch, so that `live` comes before the data.
            Heard::Data => self.prove(),
            Heard::Nothing => {}
            Heard::Accepted { id } => {
                self.streams.is_ever_answered = true;
                self.accepted(id, desk);
                self.prove();
            }
            Heard::Refused { id, reason } => self.refused(id, &reason, desk)?,
            Heard::LoggedIn(Ok(())) => self.logging_in_until = Instant::now(),
            Heard::LoggedIn(Err(reason)) => {
                // Anyone may read the status, and the venue may quote the key.
                let reason = self.live.keys.iter().fold(reason, |text, keys| keys.wipe(&text));
                let failure = Failure::new(format!("the venue refused the login: {reason}"));
                return Err(Failure { retry: Retry::NotBefore(AFTER_REFUSED_LOGIN), ..failure });
            }
            Heard::Ping(pong) => self.pong = Some(pong),
            Heard::GoingAway => self.renew_at = Some(Instant::now()),
        }
        Ok(())
    }

    fn refused(&mut self, id: Option<u64>, reason: &str, desk: &mut Desk) -> Result<(), Failure> {
        let error = || format!("the venue reported an error: {reason}");
        match self.streams.refused(id, reason, Instant::now()) {
            Blame::Stream(stream) => {
                self.tell_book(
                    &stream,
                    News::Refused(&format!("the venue refused it: {reason}")),
                    desk,
                );
                self.tell_state();
            }
            Blame::OneOfSeveral => self.unsettled = true,
            Blame::Nothing if id.is_some() => self.status.warn(State::Live, &error()),
            // What is open upstream is now unknown.
            Blame::Nothing => return Err(Failure::new(error())),
        }
        Ok(())
    }

    fn tell_book(&self, stream: &str, news: News<'_>, desk: &mut Desk) {
        if let Some(key) = self.orders.borrow().get(stream).and_then(|order| order.book.as_ref()) {
            desk.market.tell_book(key, news);
        }
    }
}
