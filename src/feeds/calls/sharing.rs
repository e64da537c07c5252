//! What market calls may share, and no other: a request in flight, and the last good result.

use std::{collections::HashMap, sync::Arc};

use futures_util::{
    FutureExt,
    future::{BoxFuture, Shared},
};
use indexmap::IndexMap;
use parking_lot::Mutex;
use serde::Serialize;
use serde_json::value::RawValue;
use tokio::time::Instant;
use wirehub_protocols::rpc::Outcome;

use crate::broker::rpc;

const KEPT_BYTES: usize = 32 * 1024 * 1024;
const KEPT_RESULTS: usize = 1024;

type Flight = Shared<BoxFuture<'static, Outcome>>;

#[derive(Default)]
pub struct Flights(Arc<Mutex<HashMap<String, Flight>>>);

/// The oldest goes first.
#[derive(Default)]
pub struct LastGood(Mutex<IndexMap<String, (Instant, Box<RawValue>)>>);

impl Flights {
    /// Runs `request`, unless the same `call` is under way.
    pub fn join(&self, call: String, request: BoxFuture<'static, Outcome>) -> Flight {
        let mut flights = self.0.lock();
        let flight = flights.entry(call).or_insert_with_key(|call| {
            let (flights, call) = (self.0.clone(), call.clone());
            let flight = request.inspect(move |_| drop(flights.lock().remove(&call)));
            let flight = flight.boxed().shared();
            // It must end, and so leave the map, even if its callers give up.
            tokio::spawn(flight.clone());
            flight
        });
        flight.clone()
    }
}

impl LastGood {
    pub fn keep(&self, call: String, result: &RawValue) {
        let mut kept = self.0.lock();
        kept.shift_remove(&call);
        kept.insert(call, (Instant::now(), result.to_owned()));
        let mut bytes = 0;
        let fitting = kept.values().rev().take(KEPT_RESULTS).take_while(|(_, result)| {
            bytes += result.get().len();
            bytes <= KEPT_BYTES
        });
        let excess = kept.len() - fitting.count();
        kept.drain(..excess);
    }

    /// The result comes wrapped, so that nobody can take it for a fresh one.
    pub fn recall(&self, call: &str) -> Option<Outcome> {
        #[derive(Serialize)]
        struct Stale<'a> {
            stale: bool,
            age_millis: u128,
            result: &'a RawValue,
        }
        let kept = self.0.lock();
        let (at, result) = kept.get(call)?;
        Some(rpc::result(&Stale { stale: true, age_millis: at.elapsed().as_millis(), result }))
    }
}
