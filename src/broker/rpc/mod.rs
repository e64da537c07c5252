//! RPC routing: named methods, and the limits that every call runs under.

mod gauges;
mod providers;

use std::{
    collections::HashMap,
    panic::AssertUnwindSafe,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use futures_util::{FutureExt, future::BoxFuture};
use gauges::{Gauges, Observed};
use parking_lot::RwLock;
use providers::Providers;
pub use providers::{Elsewhere, Provider};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use wirehub_protocols::{
    Channel, Refusal,
    rpc::{CallError, Outcome},
    trace::TraceContext,
};

use crate::access::Identity;

/// A call counts once more against the limit for each this much of its params.
const BYTES_PER_SLOT: usize = 16 * 1024;

pub struct Registry {
    methods: RwLock<HashMap<Box<str>, Arc<dyn Method>>>,
    /// By the leading segments of the names that each answers.
    prefixes: RwLock<HashMap<Box<str>, Arc<dyn Method>>>,
    pub providers: Providers,
    in_flight: InFlight,
    gauges: Arc<Gauges>,
}

/// What answers calls. Any `Fn(Request) -> impl Future<Output = Outcome>` is one.
pub trait Method: Send + Sync {
    /// How many leading segments of the name a `call` grant must spell out. At 0, `#` opens it.
    fn guard_depth(&self) -> usize {
        0
    }

    /// Hears of a call that was refused before it could reach [`Self::answer`].
    fn note_refusal(&self, _name: &str, _caller: &Identity, _refusal: &Refusal) {}

    /// Called in the order of a connection's calls, and must not block. The future is dropped at the
    /// timeout, but not when the caller leaves.
    fn answer(&self, request: Request) -> BoxFuture<'static, Outcome>;
}

/// One call, which the caller's `call` grant allows.
#[derive(Clone)]
pub struct Request {
    /// Spelled as a channel is, so that grants match it.
    pub method: Channel,
    pub params: Box<RawValue>,
    pub caller: Arc<Identity>,
    /// For passing on to whoever answers.
    pub trace: Option<TraceContext>,
}

/// Counts calls that have not finished.
#[derive(Default)]
pub struct InFlight(Arc<AtomicUsize>);

/// A call's share of an [`InFlight`], until it is dropped.
pub struct Slots {
    of: Arc<AtomicUsize>,
    count: usize,
}

impl Default for Registry {
    fn default() -> Self {
        let in_flight = InFlight::default();
        let registry = Self {
            methods: RwLock::default(),
            prefixes: RwLock::default(),
            providers: Providers::default(),
            gauges: Arc::new(Gauges::new(&in_flight)),
            in_flight,
        };
        registry.register("hub.Echo", echo);
        registry
    }
}

impl Registry {
    pub fn register(&self, name: &str, method: impl Method + 'static) {
        self.register_shared(name, Arc::new(method));
    }

    pub fn register_shared(&self, name: &str, method: Arc<dyn Method>) {
        self.methods.write().insert(name.into(), method);
    }

    pub fn unregister(&self, name: &str) {
        self.methods.write().remove(name);
    }

    pub fn register_prefix(&self, prefix: &str, method: impl Method + 'static) {
        self.prefixes.write().insert(prefix.into(), Arc::new(method));
    }

    /// The hub's own methods come first, then the longest prefix, and only then what clients serve.
    pub fn find(&self, name: &Channel) -> Option<Arc<dyn Method>> {
        self.find_own(name).or_else(|| self.providers.next(name))
    }

    /// Like [`Self::find`], without what clients serve.
    pub fn find_own(&self, name: &Channel) -> Option<Arc<dyn Method>> {
        let own = self.methods.read().get(name.as_str()).cloned();
        own.or_else(|| self.by_prefix(name))
    }

    /// Whether `name` is under a prefix, or starts as one of the hub's own methods does.
    pub fn is_reserved(&self, name: &Channel) -> bool {
        let is_alike = |own: &str| own.split('.').next() == name.segments().next();
        self.by_prefix(name).is_some() || self.methods.read().keys().any(|own| is_alike(own))
    }

    /// Tells the method, if it is one of the hub's own.
    pub fn note_refusal(&self, name: &str, caller: &Identity, refusal: &Refusal) {
        self.gauges.count_refusal();
        let method = self.methods.read().get(name).cloned();
        method.inspect(|method| method.note_refusal(name, caller, refusal));
    }

    /// Runs the call in a task of its own, which ends by giving `finish` the outcome.
    pub fn start(
        &self,
        method: Arc<dyn Method>,
        mut request: Request,
        timeout: Duration,
        max_in_flight: usize,
        finish: impl FnOnce(Outcome) + Send + 'static,
    ) -> Result<(), Refusal> {
        let name = request.method.clone();
        let weight = (1 + request.params.get().len() / BYTES_PER_SLOT).min(max_in_flight);
        let slots = (self.in_flight.take(weight, max_in_flight))
            .ok_or_else(|| Refusal::Unavailable("the hub has too many calls in flight".into()))
            .inspect_err(|_| self.gauges.count_refusal())
            .inspect_err(|refusal| method.note_refusal(name.as_str(), &request.caller, refusal))?;
        let (gauges, observed) = (self.gauges.clone(), Observed::start(&mut request));
        let answer = std::panic::catch_unwind(AssertUnwindSafe(|| method.answer(request))).ok();
        tokio::spawn(async move {
            let answer = async { AssertUnwindSafe(answer?).catch_unwind().await.ok() };
            let outcome = match tokio::time::timeout(timeout, answer).await {
                Ok(Some(outcome)) => outcome,
                Ok(None) => Err(CallError::Failed(format!("{name:?} has a bug"))),
                Err(_elapsed) => Err(CallError::TimedOut { millis: timeout.as_millis() }),
            };
            drop(slots);
            gauges.finish(observed, &outcome);
            finish(outcome);
        });
        Ok(())
    }

    fn by_prefix(&self, name: &Channel) -> Option<Arc<dyn Method>> {
        let (name, prefixes) = (name.as_str(), self.prefixes.read());
        let mut ends =
            std::iter::once(name.len()).chain(name.rmatch_indices('.').map(|(end, _)| end));
        ends.find_map(|end| prefixes.get(&name[..end]).cloned())
    }
}

impl<F, Answer> Method for F
where
    F: Fn(Request) -> Answer + Send + Sync,
    Answer: Future<Output = Outcome> + Send + 'static,
{
    fn answer(&self, request: Request) -> BoxFuture<'static, Outcome> {
        Box::pin(self(request))
    }
}

impl Request {
    pub fn read_params<'a, T: Deserialize<'a>>(&'a self) -> Result<T, CallError> {
        serde_json::from_str(self.params.get())
            .map_err(|error| CallError::InvalidParams(error.to_string()))
    }
}

impl InFlight {
    pub fn take(&self, count: usize, limit: usize) -> Option<Slots> {
        let add = |taken| Some(taken + count).filter(|total| *total <= limit);
        self.0.fetch_update(Relaxed, Relaxed, add).ok()?;
        Some(Slots { of: self.0.clone(), count })
    }
}

impl Drop for Slots {
    fn drop(&mut self) {
        self.of.fetch_sub(self.count, Relaxed);
    }
}

/// The outcome of a call that succeeded.
pub fn result(value: &impl Serialize) -> Outcome {
    serde_json::value::to_raw_value(value).map_err(|error| CallError::Failed(error.to_string()))
}

/// For trying a client, a token or a grant.
async fn echo(request: Request) -> Outcome {
    #[derive(Serialize)]
    struct Echo<'a> {
        caller: Option<&'a str>,
        params: &'a RawValue,
    }
    result(&Echo { caller: request.caller.subject.as_deref(), params: request.read_params()? })
}

#[cfg(test)]
mod tests {
    use std::future::pending;

    use tokio::sync::oneshot;

    use super::*;

    fn call(
        registry: &Registry,
        name: &str,
        params: &impl Serialize,
    ) -> Result<oneshot::Receiver<Outcome>, Refusal> {
        let method = Channel::parse(name).unwrap();
        let found = registry.find(&method).unwrap();
        let request = Request {
            method,
            params: result(params).unwrap(),
            caller: Arc::default(),
            trace: None,
        };
        let (sender, outcome) = oneshot::channel();
        registry
            .start(found, request, Duration::from_secs(5), 2, |done| drop(sender.send(done)))?;
        Ok(outcome)
    }

    #[tokio::test(start_paused = true)]
    async fn calls_are_limited_in_number_size_and_time() {
        let registry = Registry::default();
        registry.register("stuck", |_| pending());
        let stuck = [(); 2].map(|()| call(&registry, "stuck", &()).unwrap());
        assert!(matches!(call(&registry, "hub.Echo", &()), Err(Refusal::Unavailable(_))));
        for outcome in stuck {
            assert_eq!(outcome.await.unwrap().unwrap_err(), CallError::TimedOut { millis: 5000 });
        }

        call(&registry, "stuck", &"x".repeat(10 * BYTES_PER_SLOT)).unwrap();
        assert!(call(&registry, "hub.Echo", &()).is_err());
    }

    #[tokio::test]
    async fn a_method_that_fails_is_an_error_for_its_caller() {
        let registry = Registry::default();
        registry.register("divide", async |request: Request| {
            let (dividend, divisor): (u8, u8) = request.read_params()?;
            result(&(dividend / divisor))
        });
        let divide =
            async |params: &[u8]| call(&registry, "divide", &params).unwrap().await.unwrap();
        assert!(matches!(divide(&[6]).await, Err(CallError::InvalidParams(_))));
        assert!(matches!(divide(&[6, 0]).await, Err(CallError::Failed(_))));
        assert_eq!(divide(&[6, 3]).await.unwrap().get(), "2");
    }
}
