//! RPC methods that an application answers over HTTP, as JSON-RPC 2.0.

use std::collections::HashMap;

use anyhow::Context;
use futures_util::future::BoxFuture;
use reqwest::{RequestBuilder, header};
use serde_json::{json, value::RawValue};
use wirehub_protocols::{
    Refusal,
    rpc::{CallError, Outcome},
};

use crate::{
    broker::rpc::{Method, Request},
    config::rpc::EndpointConfig,
    core::Core,
    fetch,
    upstream::breaker::{Breaker, Fault, Permit},
};

struct Endpoint {
    http: reqwest::Client,
    config: EndpointConfig,
    max_answer_bytes: usize,
    breaker: Breaker,
}

/// A call under the breaker. Only the call's timeout drops one that has not been judged.
struct Attempt(Option<Permit>);

pub fn register(core: &Core) -> anyhow::Result<()> {
    for config in &core.config.rpc.endpoints {
        let http = fetch::client(&config.url.parse()?).context("cannot call an RPC endpoint")?;
        let max_answer_bytes = core.config.limits.message_bytes.get();
        let breaker = core.breakers.get(&format!("rpc.{}", config.prefix));
        let endpoint = Endpoint { http, config: config.clone(), max_answer_bytes, breaker };
        core.broker.rpc.register_prefix(&config.prefix, endpoint);
    }
    Ok(())
}

impl Method for Endpoint {
    fn answer(
        &self,
        Request { method, params, caller, trace }: Request,
    ) -> BoxFuture<'static, Outcome> {
        let (method, caller) = (json!(method), json!(caller.subject));
        let body = format!(
            r#"{{"jsonrpc":"2.0","id":1,"method":{method},"params":{params},"caller":{caller}}}"#
        );
        let mut request =
            super::traced::pass_on(self.http.post(&self.config.url).body(body), trace.as_ref());
        request = request.header(header::CONTENT_TYPE, "application/json");
        if let Some(token) = &self.config.token {
            request = request.bearer_auth(token.expose());
        }
        let (permit, limit) = (self.breaker.permit(), self.max_answer_bytes);
        Box::pin(async move {
            let mut attempt = Attempt(Some(permit.map_err(Refusal::from)?));
            let outcome = exchange(request, limit).await;
            attempt.judge(outcome.as_ref().err().map(|(fault, _)| *fault));
            outcome.unwrap_or_else(|(_, error)| Err(error))
        })
    }
}

impl Attempt {
    fn judge(&mut self, fault: Option<Fault>) {
        match (self.0.take(), fault) {
            (Some(permit), Some(fault)) => permit.failed(fault),
            (Some(permit), None) => permit.succeeded(),
            (None, _) => {}
        }
    }
}

impl Drop for Attempt {
    fn drop(&mut self) {
        self.judge(Some(Fault::Timeout));
    }
}

/// An application's own error is an answer, so that no caller can open the circuit by earning some.
async fn exchange(request: RequestBuilder, limit: usize) -> Result<Outcome, (Fault, CallError)> {
    let mut response = request.send().await.map_err(broken)?;
    let Some(body) = fetch::body(&mut response, limit).await.map_err(broken)? else {
        return Ok(Err(CallError::Failed(format!("its answer is larger than {limit} bytes"))));
    };

    let status = response.status();
    let members: HashMap<String, &RawValue> = serde_json::from_slice(&body).unwrap_or_default();
    match (members.get("error").filter(|error| error.get() != "null"), members.get("result")) {
        (Some(error), _) => Ok(Err(CallError::from_json(error))),
        (None, Some(&result)) if status.is_success() => Ok(Ok(result.to_owned())),
        _ => {
            let fault =
                if status.is_success() { Fault::Broken } else { Fault::Status(status.as_u16()) };
            Err((
                fault,
                CallError::Failed(format!("its endpoint answered {status} with no result")),
            ))
        }
    }
}

/// The details are for the operator, and the URL, which may hold a secret, for nobody.
fn broken(error: reqwest::Error) -> (Fault, CallError) {
    let fault = Fault::of(&error);
    let error = format!("{:#}", anyhow::Error::from(error.without_url()));
    tracing::warn!(?error, "an RPC endpoint has failed");
    if fault == Fault::Connect {
        (fault, Refusal::Unavailable("the method's endpoint cannot be reached".into()).into())
    } else {
        (fault, CallError::OutcomeUnknown("the method's endpoint broke off".into()))
    }
}
