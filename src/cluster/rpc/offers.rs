//! Which nodes have providers of each method, and whose turn it is.

use std::{
    collections::HashMap,
    future::ready,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use futures_util::{FutureExt, future::BoxFuture};
use parking_lot::RwLock;
use wirehub_protocols::{Channel, rpc::Outcome};

use super::{Attempt, Rpc, letter::Callee, not_served};
use crate::{
    broker::{
        Receipt,
        rpc::{Elsewhere, Method, Request},
    },
    cluster::{
        Nats, NodeId,
        claims::{Claim, Claims, Observer},
    },
    store::record::{Fields, Reader, RecordError},
};

const KIND: &str = "provider";

pub struct Offers {
    rpc: Arc<Rpc>,
    nats: Arc<Nats>,
    claims: Arc<Claims>,
    pools: RwLock<HashMap<Box<[u8]>, Pool>>,
}

#[derive(Default)]
struct Pool {
    /// Never empty, and oldest first. Should two users offer a method at once, it is the first one's.
    offers: Vec<Offer>,
    turn: AtomicUsize,
}

pub struct Offer {
    node: NodeId,
    subject: Option<Box<str>>,
    providers: usize,
}

/// The nodes to try, in order, until one starts the call.
#[derive(Clone)]
struct Round {
    rpc: Arc<Rpc>,
    first: NodeId,
    rest: Vec<NodeId>,
}

impl Offers {
    pub fn start(rpc: &Arc<Rpc>, nats: &Arc<Nats>, claims: &Arc<Claims>) -> Arc<Self> {
        let (rpc, nats, pools) = (rpc.clone(), nats.clone(), RwLock::default());
        let offers = Arc::new(Self { rpc, nats, claims: claims.clone(), pools });
        claims.observe(KIND, offers.clone());
        offers
    }
}

impl Elsewhere for Offers {
    fn is_taken(&self, method: &Channel, subject: Option<&str>) -> bool {
        let pools = self.pools.read();
        let offers =
            pools.get(method.as_str().as_bytes()).into_iter().flat_map(|pool| &pool.offers);
        let mut others = offers.filter(|offer| offer.node != self.rpc.id);
        others.next().is_some_and(|first| first.subject.as_deref() != subject)
    }

    fn offer(&self, method: &Channel, subject: Option<&str>, count: usize) {
        let key = method.as_str().as_bytes();
        if count == 0 {
            return self.claims.clear(KIND, key);
        }
        let value = Fields::value().optional(subject, Fields::bytes).number(count as u64);
        self.claims.set(KIND, key, value.as_bytes());
    }

    fn settled(&self) -> Option<Receipt> {
        self.claims.settled_if_possible()
    }

    fn next(&self, method: &Channel, is_served_here: bool) -> Option<Arc<dyn Method>> {
        let (pools, own) = (self.pools.read(), self.rpc.id);
        let Pool { offers, turn } = pools.get(method.as_str().as_bytes())?;
        if offers.iter().all(|offer| offer.node == own) {
            return None;
        }
        let heard = if self.nats.is_connected() { self.rpc.calls.others() } else { Vec::new() };
        let rightful = offers.iter().filter(|offer| offer.subject == offers[0].subject);
        let (mut near, far): (Vec<_>, Vec<_>) =
            rightful.partition(|offer| offer.node == own || heard.contains(&offer.node));
        if near.is_empty() && is_served_here {
            return None;
        } else if near.is_empty() {
            // Nodes also fall silent when only JetStream is away.
            near = far;
        }
        let providers: usize = near.iter().map(|offer| offer.providers).sum();
        let (chosen, mut passed) = (turn.fetch_add(1, Relaxed) % providers, 0);
        let place = near.iter().position(|offer| {
            passed += offer.providers;
            chosen < passed
        });
        near.rotate_left(place?);
        let rest = near[1..].iter().map(|offer| offer.node).collect();
        Some(Arc::new(Round { rpc: self.rpc.clone(), first: near[0].node, rest }))
    }
}

impl Observer for Offers {
    fn observe(&self, claim: &Claim<'_>) {
        let offer = claim.value.and_then(|value| {
            let offer = Offer::read(claim.node, value);
            offer.inspect_err(|error| tracing::error!(%error, "skipped a provider's claim")).ok()
        });
        let mut pools = self.pools.write();
        let offers = &mut pools.entry(claim.key.into()).or_default().offers;
        match (offers.iter().position(|known| known.node == claim.node), offer) {
            (Some(place), Some(offer)) => offers[place] = offer,
            (Some(place), None) => drop(offers.remove(place)),
            (None, offer) => offers.extend(offer),
        }
        if offers.is_empty() {
            pools.remove(claim.key);
        }
    }
}

impl Offer {
    pub fn read(node: NodeId, value: &[u8]) -> Result<Self, RecordError> {
        let mut value = Reader::value(value)?;
        let subject = value.optional(Reader::text)?.map(Into::into);
        Ok(Self { node, subject, providers: value.number()?.clamp(1, u32::MAX.into()) as usize })
    }
}

impl Round {
    fn attempt(&self, node: NodeId, request: &Request) -> BoxFuture<'static, Attempt> {
        if node != self.rpc.id {
            return self.rpc.attempt(node, Callee::Provider, request);
        }
        match self.rpc.broker.rpc.providers.next_here(&request.method) {
            Some(provider) => provider.answer(request.clone()).map(Ok).boxed(),
            None => ready(Err(not_served())).boxed(),
        }
    }
}

impl Method for Round {
    fn answer(&self, request: Request) -> BoxFuture<'static, Outcome> {
        let (first, round) = (self.attempt(self.first, &request), self.clone());
        Box::pin(async move {
            let mut attempt = first.await;
            for node in &round.rest {
                if attempt.is_ok() {
                    break;
                }
                attempt = round.attempt(*node, &request).await;
            }
            attempt?
        })
    }
}
