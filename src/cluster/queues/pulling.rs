//! Work queues, groups and durable subscriptions, which JetStream deals out: each is one of its pull
//! consumers, and each of ours pulls from that.
//!
//! JetStream takes back a message that nobody has vouched for lately, which is how a killed node's go on.

use std::{
    collections::BTreeMap,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use async_nats::{Subject, Subscriber};
use futures_util::{FutureExt, StreamExt};
use serde_json::json;
use tokio::time::{Instant, sleep_until, timeout};
use wirehub_protocols::{Refusal, queues::Outcome};

use super::{
    Queues, Tap,
    dealer::Dealing,
    lane::{Promise, promise},
    tap::{Order, Supply},
};
use crate::{
    broker::{
        Receipt,
        queues::{Binding, Doorbell, Name, ONLY},
    },
    cluster::unavailable,
};

const VOUCH_EVERY: Duration = Duration::from_secs(2);
/// How long JetStream keeps a request open: so for how long it deals to a node that has gone silent,
/// and how long a request that it has lost goes unnoticed.
const REQUEST_LIFETIME: Duration = Duration::from_secs(4);
const REQUEST_MESSAGES: usize = 1024;
const REQUEST_BYTES: usize = 4 << 20;
const RETRY_AFTER: Duration = Duration::from_millis(250);
/// For messages that JetStream's word of having dealt them has overtaken.
const STRAGGLER_PATIENCE: Duration = Duration::from_secs(1);

struct Puller {
    supply: Supply,
    prefetch: usize,
    inbox: Option<(String, Subscriber)>,
    /// The number of the last request, and how many messages it may still bring.
    request: (u64, usize),
    /// When that request is given up, or the next may be made.
    due_at: Instant,
    /// By sequence: where each message is acknowledged, and whether it has been here for a while.
    held: BTreeMap<u64, (Subject, bool)>,
}

impl Queues {
    /// Adds a consumer to a queue, which is made if need be, and bound as `binding` says.
    pub fn join(
        self: &Arc<Self>,
        name: &Name,
        binding: Binding,
        doorbell: &Arc<Doorbell>,
        prefetch: usize,
    ) -> Result<(Tap, Receipt), Refusal> {
        self.check()?;
        let (binding, preview) = (Arc::new(binding), self.catalog.preview(name)?);
        preview.bind(ONLY, Some(binding.clone()));
        let (queues, queue) = (self.clone(), preview.queue.clone());
        let listed = self.in_turn(&queue, async move {
            let listed = queues.change(&preview.queue, |draft| {
                let listing = queues.bound(draft, &binding);
                listing.add_node(queues.id);
                Ok(listing.id)
            });
            let listed = listed.await;
            preview.queue.own.lock().consumers += 1;
            listed
        });
        let ((tap, supply), (joined, receipt)) = (self.tap(&queue, doorbell.clone()), promise());
        let (due_at, held) = (Instant::now(), BTreeMap::new());
        let puller = Puller { supply, prefetch, inbox: None, request: (0, 0), due_at, held };
        self.workers.spawn(puller.run(listed, joined));
        Ok((tap, receipt))
    }
}

impl Puller {
    async fn run(mut self, listed: impl Future<Output = Result<u64, Refusal>>, joined: Promise) {
        let line = self.supply.line.clone();
        let mut outcome = async {
            let id = listed.await?;
            line.id.store(id, Relaxed);
            line.queues.persist(|| line.queues.ensure_dealer(&line.queue, id)).await?;
            self.ask().await
        }
        .await;
        _ = joined.send(outcome.clone());
        if outcome.is_ok() {
            outcome = self.serve().await;
        }
        self.give_back().await;
        if let Err(cause) = outcome {
            self.supply.fail(&cause).await;
        }
    }

    /// Returns when the consumer has left.
    async fn serve(&mut self) -> Result<(), Refusal> {
        let line = self.supply.line.clone();
        let (mut view, mut link) = (line.queue.view.subscribe(), line.queues.nats.watch());
        let mut vouch_at = Instant::now() + VOUCH_EVERY;
        loop {
            self.supply.pass_on().await?;
            if self.held.is_empty() && line.must_tell_of_loss() && self.has_had_the_rest().await {
                line.tell_of_loss();
            }
            if self.request.1 == 0 && self.due_at <= Instant::now() {
                self.ask().await?;
            }
            let is_waiting = self.request.1 > 0 || self.room() > 0;
            self.supply.pass_on().await?;
            tokio::select! {
                orders = self.supply.next_orders() => match orders? {
                    Some(orders) => self.settle(orders).await,
                    None => return Ok(()),
                },
                Some(message) = next(&mut self.inbox) => {
                    self.receive(message).await;
                    self.take_arrivals().await;
                }
                () = sleep_until(self.due_at), if is_waiting => {
                    if self.request.1 > 0 {
                        self.mend_dealer().await;
                    }
                    self.start_afresh().await;
                }
                _ = link.changed() => self.start_afresh().await,
                _ = view.changed() => {}
                () = sleep_until(vouch_at) => {
                    vouch_at = Instant::now() + VOUCH_EVERY;
                    self.vouch().await;
                    self.stay_listed()?;
                }
            }
        }
    }

    /// Whether everything is dealt out, and none of it is on its way here.
    async fn has_had_the_rest(&mut self) -> bool {
        let line = &self.supply.line;
        let dealing = line.queues.dealing(line.id.load(Relaxed)).await;
        let Ok(Some(Dealing { undealt: 0, unsettled })) = dealing else { return false };
        // What does not come is with another consumer, which must not keep the news from this one.
        if unsettled > 0
            && self.request.1 > 0
            && let Ok(Some(message)) = timeout(STRAGGLER_PATIENCE, next(&mut self.inbox)).await
        {
            self.receive(message).await;
            return false;
        }
        !self.take_arrivals().await
    }

    fn room(&self) -> usize {
        if self.supply.is_window_full() { 0 } else { self.prefetch.saturating_sub(self.held.len()) }
    }

    /// One request at a time, since JetStream gives each of them a turn.
    async fn ask(&mut self) -> Result<(), Refusal> {
        let (line, count) = (self.supply.line.clone(), self.room().min(REQUEST_MESSAGES));
        let (nats, id) = (&line.queues.nats, line.id.load(Relaxed));
        if count == 0 {
            return Ok(());
        } else if !nats.is_connected() {
            self.due_at = Instant::now() + RETRY_AFTER;
            return Ok(());
        }
        let (inbox, _) = match &mut self.inbox {
            Some(inbox) => inbox,
            none => {
                let inbox = nats.client.new_inbox();
                let messages = nats.client.subscribe(format!("{inbox}.*")).await;
                none.insert((inbox, messages.map_err(unavailable)?))
            }
        };
        self.request = (self.request.0 + 1, count);
        self.due_at = Instant::now() + REQUEST_LIFETIME + VOUCH_EVERY;
        let request = json!({
            "batch": count,
            "max_bytes": REQUEST_BYTES.max(2 * nats.max_payload()),
            "expires": REQUEST_LIFETIME.as_nanos() as u64,
        });
        let subject = format!("$JS.API.CONSUMER.MSG.NEXT.{}.{id:x}", line.queues.jobs.stream());
        let reply = format!("{inbox}.{}", self.request.0);
        let sent = nats.client.publish_with_reply(subject, reply, request.to_string().into());
        sent.await.map_err(unavailable)
    }

    /// Gives the open request up. JetStream drops it, if it has it, since nobody listens any more.
    async fn start_afresh(&mut self) {
        self.take_arrivals().await;
        if self.request.1 > 0 {
            (self.inbox, self.request.1) = (None, 0);
        }
        self.due_at = Instant::now();
    }

    /// Returns whether there were any.
    async fn take_arrivals(&mut self) -> bool {
        let mut were_any = false;
        while let Some(Some(message)) =
            tokio::task::unconstrained(next(&mut self.inbox)).now_or_never()
        {
            self.receive(message).await;
            were_any = true;
        }
        were_any
    }

    async fn receive(&mut self, message: async_nats::Message) {
        if let Some((reply, (deliveries, sequence))) =
            message.reply.as_ref().and_then(|reply| Some((reply.clone(), read_reply(reply)?)))
        {
            self.request.1 = self.request.1.saturating_sub(1);
            if self.request.1 == 0 {
                self.due_at = Instant::now();
            }
            // After an outage, JetStream may deal out again what is still here.
            if self.held.insert(sequence, (reply, false)).is_none() {
                self.supply.receive(sequence, message.payload, deliveries > 1);
            }
        } else if message.subject.rsplit('.').next() == Some(&self.request.0.to_string()) {
            // With replicas, a request's end overtakes its messages, which wait for their agreement.
            let unsent = message.headers.as_ref().and_then(|it| it.get("Nats-Pending-Messages"));
            let unsent = unsent.and_then(|count| count.as_str().parse().ok());
            self.request.1 = self.request.1.saturating_sub(unsent.unwrap_or(usize::MAX));
            if self.request.1 > 0 {
                return;
            }
            self.due_at = Instant::now();
            // All else means that JetStream has no leader for the consumer, or no consumer.
            if !matches!(message.status.map(|status| status.as_u16()), Some(408 | 409)) {
                self.mend_dealer().await;
                self.due_at = Instant::now() + RETRY_AFTER;
            }
        }
    }

    /// Makes JetStream's consumer again, should that have been lost.
    async fn mend_dealer(&mut self) {
        let line = &self.supply.line;
        let id = line.id.load(Relaxed);
        if line.queue.listing().is_some_and(|listing| listing.id == id) {
            _ = line.queues.ensure_dealer(&line.queue, id).await;
        }
    }

    async fn settle(&mut self, orders: Vec<Order>) {
        let (mut verdicts, mut spent) = (Vec::new(), Vec::new());
        for (sequence, outcome) in orders.iter().flat_map(|order| &order.outcomes) {
            let Some((_, parts)) = self.supply.release(*sequence) else { continue };
            spent.extend(parts.filter(|_| *outcome == Outcome::Done));
            verdicts.extend(self.held.remove(sequence).map(|(reply, _)| (reply, *outcome)));
        }
        let line = &self.supply.line;
        let outcome = line.queues.persist(|| send_verdicts(&line.queues, &verdicts)).await;
        orders.into_iter().for_each(|order| drop(order.done.send(outcome.clone())));
        if outcome.is_ok() {
            line.shelf().discard(spent).await;
        }
    }

    async fn vouch(&mut self) {
        let nats = &self.supply.line.queues.nats;
        for (reply, is_old) in self.held.values_mut() {
            if std::mem::replace(is_old, true) && nats.is_connected() {
                _ = nats.client.publish(reply.clone(), "+WPI".into()).await;
            }
        }
    }

    /// The others strike a node off that they take for dead, and a group may end with that.
    fn stay_listed(&self) -> Result<(), Refusal> {
        let line = &self.supply.line;
        let (id, node) = (line.id.load(Relaxed), line.queues.id);
        let Some(listing) = line.queue.listing().filter(|listing| listing.id == id) else {
            let name = &line.queue.name;
            return Err(unavailable(format_args!("{name} ended while this node was cut off")));
        };
        if !listing.nodes.contains(&node) && line.queues.check().is_ok() {
            drop(line.queues.change_in_turn(&line.queue, move |draft| {
                draft.listing.iter_mut().filter(|it| it.id == id).for_each(|it| it.add_node(node));
                Ok(())
            }));
        }
        Ok(())
    }

    /// Whatever this misses, JetStream takes back by itself.
    async fn give_back(&mut self) {
        let line = self.supply.line.clone();
        if self.request.1 > 0 {
            // A round trip, so that what was on its way is here.
            _ = line.queues.dealing(line.id.load(Relaxed)).await;
        }
        if let Some((_, messages)) = &mut self.inbox
            && line.queues.nats.is_connected()
        {
            _ = messages.unsubscribe().await;
            if self.request.1 > 0 && !self.held.is_empty() {
                // Asking makes JetStream drop the open request. It would otherwise pick the first
                // message for that, find nobody there, and put the message behind the others.
                _ = line.queues.dealing(line.id.load(Relaxed)).await;
            }
        }
        self.take_arrivals().await;
        let held = std::mem::take(&mut self.held).into_values();
        let verdicts: Vec<_> = held.map(|(reply, _)| (reply, Outcome::Requeue)).collect();
        _ = send_verdicts(&line.queues, &verdicts).await;
    }
}

async fn next(inbox: &mut Option<(String, Subscriber)>) -> Option<async_nats::Message> {
    inbox.as_mut()?.1.next().await
}

/// JetStream takes them in order, so its answer to the last covers all.
async fn send_verdicts(queues: &Queues, verdicts: &[(Subject, Outcome)]) -> Result<(), Refusal> {
    let word = |outcome: &Outcome| if *outcome == Outcome::Done { "+ACK" } else { "-NAK" };
    let Some(((last, outcome), rest)) = verdicts.split_last() else { return Ok(()) };
    queues.nats.check()?;
    let client = &queues.nats.client;
    for (reply, outcome) in rest {
        client.publish(reply.clone(), word(outcome).into()).await.map_err(unavailable)?;
    }
    client.request(last.clone(), word(outcome).into()).await.map(drop).map_err(unavailable)
}

/// How often a message has been dealt out, and its sequence, from the subject that acknowledges it.
fn read_reply(reply: &str) -> Option<(u64, u64)> {
    let tokens: Vec<_> = reply.strip_prefix("$JS.ACK.")?.split('.').collect();
    // The longer form has a domain and an account before the stream and the consumer.
    let at = if tokens.len() == 7 { 2 } else { 4 };
    Some((tokens.get(at)?.parse().ok()?, tokens.get(at + 1)?.parse().ok()?))
}
