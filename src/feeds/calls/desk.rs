//! The rules that every call to a venue passes, whichever the venue.

use std::{sync::Arc, time::Duration};

use futures_util::{FutureExt, future::BoxFuture};
use serde::Serialize;
use serde_json::value::RawValue;
use tokio::{
    sync::watch,
    time::{Instant, sleep, timeout},
};
use wirehub_protocols::{
    Refusal,
    rpc::{CallError, Outcome},
};

use super::{
    Exchange, Failure, Keys,
    params::Params,
    sharing::{Flights, LastGood},
    table::{Level, Spec},
};
use crate::{
    access::Identity,
    broker::rpc::{self, Method, Request},
    core::Core,
    upstream::{
        audit,
        plan::{Escort, Forward, Plan},
    },
};

const PATIENCE: Duration = Duration::from_secs(10);
/// How long a hub that is stopping waits for an order. It must leave time to log the outcome.
const LAST_WAIT: Duration = Duration::from_secs(3);

const NOT_REPEATED: &str = "It may have taken effect, and was not sent again";

/// One feed's calls.
pub struct Desk {
    feed: String,
    methods: &'static [Spec],
    exchange: Arc<dyn Exchange>,
    keys: Option<Arc<Keys>>,
    trading: bool,
    patience: Duration,
    last_call: watch::Sender<bool>,
    flights: Flights,
    last_good: LastGood,
}

struct Call {
    desk: Arc<Desk>,
    spec: &'static Spec,
}

/// An entry of `FEED.Methods`.
#[derive(Serialize)]
struct Description {
    name: &'static str,
    level: Level,
    request: String,
    max_weight: u32,
    required: Vec<&'static str>,
    one_of: Vec<&'static [&'static str]>,
    optional: Vec<&'static str>,
}

impl Desk {
    pub fn open(
        plan: &mut Plan,
        core: &Core,
        feed: &str,
        methods: &'static [Spec],
        exchange: Arc<dyn Exchange>,
        keys: Option<Arc<Keys>>,
        trading: bool,
    ) {
        let desk = Arc::new(Self {
            feed: feed.to_owned(),
            methods,
            exchange,
            keys,
            trading,
            // Ends before the RPC layer's timeout, whose error could not name the order.
            patience: PATIENCE.min(core.config.rpc.timeout().mul_f64(0.8)),
            last_call: core.last_call.clone(),
            flights: Flights::default(),
            last_good: LastGood::default(),
        });

        plan.escort = Some(desk.clone());
        for spec in methods {
            let call = Call { desk: desk.clone(), spec };
            plan.offer(format!("{}.{}", desk.feed, spec.name), call);
        }
        plan.offer(format!("{}.Methods", desk.feed), move |_| async move {
            rpc::result(&methods.iter().map(Description::of).collect::<Vec<_>>())
        });
    }

    fn admit(&self, spec: &Spec, request: &Request) -> Result<Params, CallError> {
        let obstacle = match spec.level {
            Level::Market => None,
            _ if request.caller.subject.is_none() => Some("anonymous clients get only market data"),
            Level::Trade if !self.trading => Some("this feed does not have `trading = true`"),
            _ if self.keys.is_none() => Some("this feed has no `api_key`"),
            _ => None,
        };
        if let Some(obstacle) = obstacle {
            return Err(Refusal::Forbidden(format!("call {:?}: {obstacle}", request.method)).into());
        }
        Params::read(&request.params, spec, self.methods)
            .map_err(|cause| CallError::InvalidParams(self.wipe(&cause)))
    }

    async fn market(self: Arc<Self>, spec: &'static Spec, params: Params) -> Outcome {
        let (call, desk) = (format!("{}{params}", spec.name), self.clone());
        let flight = self.flights.join(
            call.clone(),
            Box::pin(async move {
                let (sent, breaker) =
                    (desk.send(spec, &params).await, desk.exchange.market_breaker());
                match &sent {
                    Ok(result) if breaker.allows_fallback() => desk.last_good.keep(call, result),
                    Err(Failure::Open(_)) => {
                        if let Some(stale) = desk.last_good.recall(&call) {
                            breaker.count_fallback();
                            return stale;
                        }
                    }
                    _ => {}
                }
                sent.map_err(|failure| desk.explain(failure, spec, &params))
            }),
        );
        flight.await
    }

    /// Logs before it sends, so that not even a crash leaves an order without a trace.
    async fn trade(&self, spec: &'static Spec, request: Request) -> Outcome {
        let audit = |stage, detail: &str| {
            audit::trade_call(&request.caller, request.method.as_str(), stage, detail)
        };
        let params =
            self.admit(spec, &request).inspect_err(|error| audit("refused", &error.to_string()))?;
        // A hub that is stopping waits for this to be dropped.
        let mut last_call = self.last_call.subscribe();
        audit("begun", &self.wipe(&params.to_string()));
        let sent = tokio::select! {
            biased;
            sent = self.send(spec, &params) => sent,
            cause = self.cut_short(&mut last_call) => Err(Failure::InDoubt(cause.into())),
        };
        let outcome = sent.map_err(|it| self.explain(it, spec, &params));
        let ids = self.wipe(&params.order_ids().join(", "));
        match &outcome {
            Ok(_) => audit("done", &ids),
            Err(error @ CallError::OutcomeUnknown(_)) => audit("in doubt", &error.to_string()),
            Err(error) => audit("failed", &format!("{ids}: {error}")),
        }
        outcome
    }

    /// Ends just before a call would be dropped, which would leave it with no outcome and no id.
    async fn cut_short(&self, last_call: &mut watch::Receiver<bool>) -> &'static str {
        let stopping = async {
            _ = last_call.wait_for(|is_stopping| *is_stopping).await;
            sleep(LAST_WAIT).await;
        };
        tokio::select! {
            () = stopping => "the hub is stopping, and the venue has not answered",
            () = sleep(self.patience.mul_f64(1.1)) => "the venue has not answered in time",
        }
    }

    async fn send(&self, spec: &'static Spec, params: &Params) -> Result<Box<RawValue>, Failure> {
        self.exchange.send(spec, params, Instant::now() + self.patience).await
    }

    fn explain(&self, failure: Failure, spec: &Spec, params: &Params) -> CallError {
        match failure {
            Failure::Open(open) => Refusal::from(open).into(),
            Failure::NotSent(cause) => {
                Refusal::Unavailable(format!("nothing was sent: {}", self.wipe(&cause))).into()
            }
            Failure::Limited(cause) => Refusal::OverLimit(self.wipe(&cause)).into(),
            Failure::Refused { code, message, body } => CallError::Answered {
                code,
                message: self.wipe(&message),
                data: body.map(|body| self.wipe(&body)),
            },
            Failure::InDoubt(cause) if spec.level == Level::Trade => {
                let advice = match params.order_ids().join(", ") {
                    ids if ids.is_empty() => "look at the account".to_owned(),
                    ids => format!("look it up by {ids}"),
                };
                let text = format!("{cause}. {NOT_REPEATED}: {advice}");
                CallError::OutcomeUnknown(self.wipe(&text))
            }
            Failure::InDoubt(cause) => CallError::Failed(self.wipe(&cause)),
        }
    }

    fn wipe(&self, text: &str) -> String {
        self.keys.as_ref().map_or_else(|| text.to_owned(), |keys| keys.wipe(text))
    }
}

impl Escort for Desk {
    /// An order gets its id here, so that its caller has that even if the other node dies.
    fn escort(
        self: Arc<Self>,
        mut request: Request,
        forward: Forward<'_>,
    ) -> BoxFuture<'static, Outcome> {
        let name = request.method.segments().next_back();
        let spec = self.methods.iter().find(|it| it.level == Level::Trade && Some(it.name) == name);
        let read = spec.and_then(|spec| {
            let params = Params::read(&request.params, spec, self.methods).ok()?;
            Some((spec, RawValue::from_string(params.to_string()).ok()?, params))
        });
        let Some((spec, completed, params)) = read else { return forward(request) };
        request.params = completed;
        let (caller, method) = (request.caller.clone(), request.method.clone());
        let answer = timeout(self.patience.mul_f64(1.2), forward(request));
        Box::pin(async move {
            let cause = match answer.await {
                Ok(Err(CallError::OutcomeUnknown(cause))) if !cause.contains(NOT_REPEATED) => cause,
                Ok(outcome) => return outcome,
                Err(_elapsed) => "the node that runs the feed has not answered in time".to_owned(),
            };
            let error = self.explain(Failure::InDoubt(cause), spec, &params);
            audit::trade_call(&caller, method.as_str(), "in doubt", &error.to_string());
            Err(error)
        })
    }
}

impl Method for Call {
    fn guard_depth(&self) -> usize {
        usize::from(self.spec.level != Level::Market)
    }

    fn note_refusal(&self, name: &str, caller: &Identity, refusal: &Refusal) {
        if self.spec.level == Level::Trade {
            audit::trade_call(caller, name, "refused", &refusal.to_string());
        }
    }

    fn answer(&self, request: Request) -> BoxFuture<'static, Outcome> {
        let (desk, spec) = (self.desk.clone(), self.spec);
        async move {
            match spec.level {
                Level::Market => desk.clone().market(spec, desk.admit(spec, &request)?).await,
                Level::Account => {
                    let params = desk.admit(spec, &request)?;
                    desk.send(spec, &params).await.map_err(|it| desk.explain(it, spec, &params))
                }
                Level::Trade => desk.trade(spec, request).await,
            }
        }
        .boxed()
    }
}

impl Description {
    fn of(spec: &'static Spec) -> Self {
        let (single, one_of): (Vec<_>, _) =
            spec.required.iter().map(Vec::as_slice).partition(|group| group.len() == 1);
        Self {
            name: spec.name,
            level: spec.level,
            request: spec.target(),
            max_weight: spec.weight.most,
            required: single.concat(),
            one_of,
            optional: spec.optional().map(|param| param.name).collect(),
        }
    }
}
