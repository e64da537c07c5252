//! CEX.IO's calls, which go over a socket and are matched to their answers by `oid`.

use futures_util::future::BoxFuture;
use serde_json::value::RawValue;
use tokio::time::{Instant, timeout_at};

use super::{
    Exchange, Failure,
    params::Params,
    table::{Level, Spec},
};
use crate::{
    clock,
    config::feeds::VenueKind,
    feeds::account::{Account, cexio::Line},
    upstream::{
        breaker::{Breaker, Fault},
        rest::{self, Pool},
    },
};

pub struct Cexio {
    /// The legacy API has none: even its ticker needs a login.
    public: Option<Line>,
    private: Option<Line>,
    budget: Pool,
    market_breaker: Breaker,
    private_breaker: Breaker,
}

impl Cexio {
    pub fn new(account: &mut Account) -> anyhow::Result<Self> {
        let Account { core, feed, venue, network, .. } = *account;
        let is_legacy = venue == VenueKind::CexioLegacy;
        let limits = if is_legacy { &rest::CEXIO_LEGACY } else { &rest::CEXIO };
        Ok(Self {
            public: (!is_legacy).then(|| account.public_cexio()).transpose()?,
            private: account.offer_cexio()?,
            budget: core.rests.pool(limits, &network.url, ""),
            market_breaker: core.breakers.get(&format!("feed.{feed}.calls")),
            private_breaker: core.breakers.get(&format!("feed.{feed}.private")),
        })
    }

    async fn call(
        &self,
        spec: &Spec,
        params: &Params,
        deadline: Instant,
    ) -> Result<Box<RawValue>, Failure> {
        let (line, breaker) = match spec.level {
            Level::Market => (self.public.as_ref().or(self.private.as_ref()), &self.market_breaker),
            _ => (self.private.as_ref(), &self.private_breaker),
        };
        let (line, permit) = (line.ok_or_else(Failure::no_key)?, breaker.permit()?);
        // An order that has waited long for a connection should not go out at the last moment.
        let halfway = Instant::now() + deadline.saturating_duration_since(Instant::now()) / 2;
        let connection = match line.connected(halfway).await {
            Ok(connection) => connection,
            Err(cause) => {
                permit.failed(Fault::Connect);
                return Err(Failure::NotSent(cause));
            }
        };
        self.budget.charge(spec.weight.of(params), spec.level.share())?;
        let asked = connection
            .ask(spec.request[0], &data(spec, params), deadline)
            .map_err(Failure::NotSent)?;
        let (fault, cause) = match timeout_at(deadline, asked.answer()).await {
            Ok(Some(answer)) => {
                permit.succeeded();
                return answer.map_err(refusal);
            }
            Ok(None) => (Fault::Broken, "the connection ended before the answer"),
            Err(_) => (Fault::Timeout, "the venue has not answered in time"),
        };
        permit.failed(fault);
        Err(Failure::InDoubt(cause.into()))
    }
}

impl Exchange for Cexio {
    fn send<'a>(
        &'a self,
        spec: &'static Spec,
        params: &'a Params,
        deadline: Instant,
    ) -> BoxFuture<'a, Result<Box<RawValue>, Failure>> {
        Box::pin(self.call(spec, params, deadline))
    }

    fn market_breaker(&self) -> &Breaker {
        &self.market_breaker
    }
}

/// The request's `data`. A second word in the table says how it differs from the parameters.
fn data(spec: &Spec, params: &Params) -> String {
    let added = match (spec.request.get(1), params.iter().next()) {
        (Some(&"bare"), Some((_, value))) => return value.to_string(),
        (Some(&"archived"), _) => r#""archived":true"#.to_owned(),
        (Some(&"stamped"), _) => format!(r#""timestamp":{}"#, clock::unix_millis()),
        _ => return params.to_string(),
    };
    let members = params.iter().map(|(name, value)| format!(",\"{name}\":{value}"));
    format!("{{{added}{}}}", members.collect::<String>())
}

/// The venue's errors have no codes. One that tells of its own trouble is no proof that nothing happened.
fn refusal(message: String) -> Failure {
    let lower = message.to_lowercase();
    if ["internal", "timeout", "timed out"].iter().any(|word| lower.contains(word)) {
        Failure::InDoubt(format!("the venue answered {message:?}"))
    } else {
        Failure::Refused { code: Failure::NO_CODE, message, body: None }
    }
}
