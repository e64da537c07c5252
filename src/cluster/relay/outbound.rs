//! Numbers what this node sends, and hands it to NATS in that order.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use foldhash::HashMap;
use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use wirehub_protocols::{Channel, Message, Qos};

use super::frame::{self, Last, Packet, Pulse};
use crate::{
    broker::Receipt,
    cluster::{Nats, NodeId, pieces::Piece, subject},
};

pub const BEAT_EVERY: Duration = Duration::from_millis(250);
/// With this much waiting, publishers keep the pace of NATS.
const BEHIND_BYTES: usize = 2 * 1024 * 1024;
const MAX_WAITING_BYTES: usize = 64 * 1024 * 1024;
/// A link that has stalled holds a publisher up for no longer than this.
const PATIENCE: Duration = Duration::from_secs(1);
const RUN_MESSAGES: usize = 256;
/// An audit can name at least this many channels, and at most twice as many.
const REMEMBERED_CHANNELS: usize = 65_536;

pub struct Outbound {
    id: NodeId,
    nats: Arc<Nats>,
    state: Mutex<State>,
    has_work: Notify,
    /// The last frame that has been written to the socket, or dropped.
    flushed: watch::Sender<u64>,
}

#[derive(Default)]
struct State {
    waiting: Vec<Waiting>,
    bytes: usize,
    last_number: u64,
    beats: u64,
    dropped: u64,
    /// The last run on each channel: the recent ones, and those before.
    last_runs: [HashMap<Channel, Last>; 2],
    /// The runs up to this may be in neither.
    forgotten: u64,
}

struct Waiting {
    subject: String,
    number: u64,
    previous: Last,
    frame: Bytes,
}

impl Outbound {
    pub fn start(nats: &Arc<Nats>, id: NodeId) -> Arc<Self> {
        let outbound = Arc::new(Self {
            id,
            nats: nats.clone(),
            state: Mutex::default(),
            has_work: Notify::new(),
            flushed: watch::Sender::default(),
        });
        nats.spawn(outbound.clone().write());
        nats.spawn(outbound.clone().beat());
        outbound
    }

    pub fn send(&self, messages: &[Message], is_queued: bool) -> Option<Receipt> {
        let runs: Vec<_> = (messages.chunk_by(|a, b| a.channel == b.channel))
            .flat_map(|run| run.chunks(RUN_MESSAGES))
            .map(|run| {
                let channel = &run[0].channel;
                let subject = format_args!("message.{}", subject::of_channel(channel));
                let is_kept = |it: &Message| it.qos > Qos::AtMostOnce && !it.extras().notice;
                let is_queued = is_queued && run.iter().all(is_kept);
                (channel, is_queued, self.nats.subject(subject), frame::run(run))
            })
            .collect();
        let mut state = self.state.lock();
        for (channel, is_queued, subject, frame) in runs {
            let previous = state.note_run(channel, is_queued);
            self.push(&mut state, subject, previous, frame);
        }
        let is_behind = state.bytes > BEHIND_BYTES;
        drop(state);

        // An acknowledged message has left this node, and so is not lost if that is then killed.
        let is_acknowledged = messages.iter().any(|message| message.qos > Qos::AtMostOnce);
        ((is_behind || is_acknowledged) && self.nats.is_connected())
            .then(|| self.flushed().map(Ok).boxed())
    }

    pub fn last_number(&self) -> u64 {
        self.state.lock().last_number
    }

    /// The number of the last run on `channel`, if that is recent.
    pub fn last_run(&self, channel: &Channel) -> Option<u64> {
        self.state.lock().last_runs.iter().find_map(|runs| Some(runs.get(channel)?.run))
    }

    pub fn send_beat(&self) {
        let mut state = self.state.lock();
        state.beats += 1;
        let frame = frame::beat(self.pulse(&state));
        self.push(&mut state, self.nats.subject("beat"), Last::default(), frame);
    }

    pub fn send_audit(&self, asker: NodeId, since: u64) {
        let mut state = self.state.lock();
        let [recent, older] = &state.last_runs;
        let runs = recent.iter().chain(older).filter(|(_, last)| last.run > since);
        let channels =
            (since >= state.forgotten).then(|| runs.map(|(it, last)| (it, *last)).collect());
        let frame = frame::audit(self.pulse(&state), channels);
        self.push(
            &mut state,
            self.nats.subject(format_args!("audit.{asker}")),
            Last::default(),
            frame,
        );
    }

    /// Resolves when what is waiting now has left, or the link has stalled.
    pub fn flushed(&self) -> impl Future<Output = ()> + Send + use<> {
        let (last, mut flushed) = (self.state.lock().last_number, self.flushed.subscribe());
        async move { drop(tokio::time::timeout(PATIENCE, flushed.wait_for(|it| *it >= last)).await) }
    }

    fn push(&self, state: &mut State, subject: String, previous: Last, frame: Vec<u8>) {
        state.last_number += 1;
        if state.bytes > MAX_WAITING_BYTES {
            state.dropped += 1;
            return;
        }
        state.bytes += size_of::<Waiting>() + subject.len() + frame.len();
        let number = state.last_number;
        state.waiting.push(Waiting { subject, number, previous, frame: frame.into() });
        self.has_work.notify_one();
    }

    fn pulse(&self, state: &State) -> Pulse {
        Pulse { beats: state.beats, losses: state.dropped + self.nats.losses() }
    }

    async fn beat(self: Arc<Self>) {
        let mut link = self.nats.watch();
        while !self.nats.is_connected() {
            _ = link.changed().await;
        }
        loop {
            self.send_beat();
            // Word of a loss goes out ahead of the messages that follow it.
            _ = tokio::time::timeout(BEAT_EVERY, link.changed()).await;
        }
    }

    async fn write(self: Arc<Self>) {
        let mut link = self.nats.watch();
        loop {
            self.has_work.notified().await;
            let (frames, last_number) = {
                let mut state = self.state.lock();
                state.bytes = 0;
                (std::mem::take(&mut state.waiting), state.last_number)
            };
            let is_away = async {
                while self.nats.is_connected() {
                    _ = link.changed().await;
                }
            };
            let is_sent = tokio::select! {
                biased;
                () = is_away => false,
                sent = self.publish(frames) => sent.is_ok(),
            };
            self.state.lock().dropped += u64::from(!is_sent);
            self.flushed.send_replace(last_number);
        }
    }

    async fn publish(&self, frames: Vec<Waiting>) -> anyhow::Result<()> {
        let (client, limit) = (&self.nats.client, self.nats.max_payload());
        for Waiting { subject, number, previous, frame } in frames {
            let subject = async_nats::Subject::from(subject);
            for piece in Piece::cut(number, frame, limit) {
                let packet = Packet { node: self.id, previous, piece };
                client.publish(subject.clone(), packet.write()).await?;
            }
        }
        Ok(client.flush().await?)
    }
}

impl State {
    /// Notes that the next frame is a run on `channel`, and returns those before it there.
    fn note_run(&mut self, channel: &Channel, is_queued: bool) -> Last {
        let ([recent, older], number) = (&mut self.last_runs, self.last_number + 1);
        let after = |last: Last| Last {
            run: number,
            unqueued: if is_queued { last.unqueued } else { number },
        };
        if let Some(last) = recent.get_mut(channel) {
            let next = after(*last);
            return std::mem::replace(last, next);
        }
        let previous = older.remove(channel).unwrap_or_default();
        if recent.len() >= REMEMBERED_CHANNELS {
            let gone = std::mem::replace(older, std::mem::take(recent));
            self.forgotten = gone.into_values().map(|last| last.run).fold(self.forgotten, u64::max);
        }
        recent.insert(channel.clone(), after(previous));
        previous
    }
}
