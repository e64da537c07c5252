//! Gives this node's subscribers what the others send, in order, and word of what was lost.

use std::{
    cmp::Reverse,
    future::poll_fn,
    sync::Arc,
    task::Poll,
    time::{Duration, Instant},
};

use foldhash::HashMap;
use futures_util::{StreamExt, stream::SelectAll};
use tokio::sync::mpsc;
use wirehub_protocols::{Channel, Gap, Message, Pattern, Qos, Segment};

use super::{
    Relay,
    frame::{Frame, Packet},
    interests::Subscription,
    trail::{Finding, Hole, Trail},
};
use crate::{
    broker::Broker,
    cluster::{Calls, Nats, NodeId, calls::PROMPTLY, pieces::Joiner, upstreams::Deputies, wire},
};

/// One fan-out's worth, which is well within an outbox.
const BATCH_BYTES: usize = 512 * 1024;
/// How long a silent node is remembered, in case it was only cut off.
const MEMORY: Duration = Duration::from_secs(7 * 24 * 60 * 60);

struct Inbound {
    nats: Arc<Nats>,
    calls: Arc<Calls>,
    broker: Arc<Broker>,
    upstreams: Arc<Deputies>,
    relay: Arc<Relay>,
    senders: HashMap<NodeId, Sender>,
    batch: Vec<Message>,
    batch_bytes: usize,
}

struct Sender {
    trail: Trail,
    joiner: Joiner,
    beat_at: Instant,
}

pub async fn run(
    nats: Arc<Nats>,
    calls: Arc<Calls>,
    broker: Arc<Broker>,
    upstreams: Arc<Deputies>,
    relay: Arc<Relay>,
    mut made: mpsc::Receiver<Subscription>,
) {
    let (senders, batch) = Default::default();
    let mut inbound =
        Inbound { nats, calls, broker, upstreams, relay, senders, batch, batch_bytes: 0 };
    let mut subscriptions = SelectAll::<Subscription>::new();
    loop {
        // Each subscription has its own queue. The connection cannot add to them meanwhile, so all
        // that is in them, sorted, is what each node sent, in order.
        let (mut packets, mut stored) = (Vec::new(), Vec::new());
        tokio::task::unconstrained(poll_fn(|cx| {
            while let Poll::Ready(Some(subscription)) = made.poll_recv(cx) {
                subscriptions.push(subscription);
            }
            while let Poll::Ready(Some(message)) = subscriptions.poll_next_unpin(cx) {
                // Only JetStream adds headers.
                if message.headers.is_some() {
                    stored.push(message);
                    continue;
                }
                match Packet::read(&message.payload) {
                    Ok(packet) => packets.push(packet),
                    Err(error) => tracing::error!(%error, "cannot read a message from NATS"),
                }
            }
            if packets.is_empty() && stored.is_empty() { Poll::Pending } else { Poll::Ready(()) }
        }))
        .await;
        in_order(packets).for_each(|packet| inbound.hear(packet));
        inbound.deliver();
        inbound.relay.stored.get().inspect(|history| history.hear(&stored));
        tokio::task::yield_now().await;
    }
}

/// Sorts each node's packets, and leaves the nodes taking turns as they did.
fn in_order(packets: Vec<Packet>) -> impl Iterator<Item = Packet> {
    let turns: Vec<_> = packets.iter().map(|packet| packet.node).collect();
    let mut by_node = HashMap::<_, Vec<_>>::default();
    packets.into_iter().for_each(|packet| by_node.entry(packet.node).or_default().push(packet));
    for packets in by_node.values_mut() {
        packets.sort_by_key(|packet| Reverse(packet.piece.place()));
    }
    turns.into_iter().filter_map(move |node| by_node.get_mut(&node)?.pop())
}

impl Inbound {
    fn hear(&mut self, Packet { node, previous, piece }: Packet) {
        let number = piece.number;
        if !self.senders.contains_key(&node) {
            self.senders.retain(|_, sender| sender.beat_at.elapsed() < MEMORY);
            // So that a new node knows of this one before it takes a client.
            self.relay.outbound.send_beat();
        }
        let sender = self.senders.entry(node).or_insert_with(Sender::new);
        let Some(bytes) = sender.joiner.add(piece) else { return };
        let own = self.nats.losses();
        match Frame::read(&bytes) {
            Ok(Frame::Run(messages)) => {
                let hole = sender.trail.hear_run(&messages[0].channel, number, previous, own);
                self.tell_gaps(hole);
                if messages.last().is_some_and(|last| self.upstreams.concern(last)) {
                    self.deliver();
                    self.upstreams.deliver(&self.broker, node, messages);
                } else {
                    self.batch.extend(messages);
                    self.batch_bytes += bytes.len();
                }
            }
            Ok(Frame::Beat(pulse)) => {
                sender.beat_at = Instant::now();
                self.calls.note_heard(node);
                match sender.trail.hear_beat(number, pulse, own, self.relay.interests.is_empty()) {
                    Finding::Sound(mut jumps, since) => {
                        jumps.retain(|(channel, _)| self.relay.interests.covered(channel, since));
                        self.tell_gaps(jumps);
                    }
                    Finding::Doubtful(jumps, since) => {
                        self.tell_gaps(jumps);
                        let calls = self.calls.clone();
                        // The next beat asks again if this fails.
                        tokio::spawn(async move {
                            calls.ask::<()>(node, "audit", &since, PROMPTLY).await
                        });
                    }
                }
            }
            Ok(Frame::Audit(..)) if !sender.trail.needs_audit() => {}
            Ok(Frame::Audit(pulse, channels)) => {
                let is_known = channels.is_some();
                let missing =
                    sender.trail.hear_audit(number, pulse, own, channels.unwrap_or_default());
                if is_known {
                    self.tell_gaps(missing);
                } else {
                    let patterns = self.relay.interests.patterns();
                    let channels = patterns.iter().filter_map(stand_in);
                    self.tell_gaps(channels.map(|channel| (channel, Qos::AtMostOnce)));
                }
            }
            Err(error) => tracing::error!(%error, %node, "cannot read another node's message"),
        }
        if self.batch_bytes > BATCH_BYTES {
            self.deliver();
        }
    }

    fn tell_gaps(&mut self, holes: impl IntoIterator<Item = Hole>) {
        for (channel, qos) in holes.into_iter().filter(|(it, _)| !self.upstreams.doubt(it)) {
            let mut notice = wire::live_gap(channel, Gap::Link);
            notice.qos = qos;
            self.batch.push(notice);
        }
    }

    fn deliver(&mut self) {
        self.batch_bytes = 0;
        if !self.batch.is_empty() {
            // Waiting here would hold up every channel of every node: see `pace`.
            drop(self.broker.deliver_here(&mut self.batch));
        }
    }
}

impl Sender {
    fn new() -> Self {
        // A frame is as large as its node's own limits allow.
        Self { trail: Trail::new(), joiner: Joiner::new(usize::MAX), beat_at: Instant::now() }
    }
}

/// A channel that `pattern` matches, for a gap whose own channel is not known.
fn stand_in(pattern: &Pattern) -> Option<Channel> {
    let wildcard = match pattern {
        Pattern::Exact(channel) => return Some(channel.clone()),
        Pattern::Wild(wildcard) => wildcard,
    };
    let names = wildcard.segments.iter().map(|segment| match segment {
        Segment::Literal(name) => name.to_string(),
        Segment::StartsWith(prefix) => format!("{prefix}*"),
    });
    Channel::literal(&names.chain(wildcard.open.then(|| "*".into())).collect::<Vec<_>>().join("."))
        .ok()
}
