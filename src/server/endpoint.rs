//! RPC methods that an application answers over HTTP, as JSON-RPC 2.0.

use std::collections::HashMap;

use anyhow::Context;
use futures_util::future::BoxFuture;
use reqwest::{RequestBuilder, header, redirect};
use serde_json::{json, value::RawValue};
use wirehub_protocols::{
    Refusal,
    rpc::{CallError, Outcome},
};

use crate::{
    broker::rpc::{Method, Request},
    config::rpc::EndpointConfig,
    core::Core,
};

struct Endpoint {
    http: reqwest::Client,
    config: EndpointConfig,
    max_answer_bytes: usize,
}

pub fn register(core: &Core) -> anyhow::Result<()> {
    for config in &core.config.rpc.endpoints {
        let http = reqwest::Client::builder()
            .redirect(redirect::Policy::none())
            .user_agent(concat!("wirehub/", env!("CARGO_PKG_VERSION")))
            .build()
            .context("cannot set up the HTTP client for RPC endpoints")?;
        let max_answer_bytes = core.config.limits.message_bytes.get();
        let endpoint = Endpoint { http, config: config.clone(), max_answer_bytes };
        core.broker.rpc.register_prefix(&config.prefix, endpoint);
    }
    Ok(())
}

impl Method for Endpoint {
    fn answer(&self, Request { method, params, caller }: Request) -> BoxFuture<'static, Outcome> {
        let (method, caller) = (json!(method), json!(caller.subject));
        let body = format!(
            r#"{{"jsonrpc":"2.0","id":1,"method":{method},"params":{params},"caller":{caller}}}"#
        );
        let mut request = self.http.post(&self.config.url).body(body);
        request = request.header(header::CONTENT_TYPE, "application/json");
        if let Some(token) = &self.config.token {
            request = request.bearer_auth(token.expose());
        }
        Box::pin(exchange(request, self.max_answer_bytes))
    }
}

async fn exchange(request: RequestBuilder, limit: usize) -> Outcome {
    let mut response = request.send().await.map_err(broken)?;
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(broken)? {
        if body.len() + chunk.len() > limit {
            return Err(CallError::Failed(format!("its answer is larger than {limit} bytes")));
        }
        body.extend_from_slice(&chunk);
    }

    let status = response.status();
    let members: HashMap<String, &RawValue> = serde_json::from_slice(&body).unwrap_or_default();
    match (members.get("error").filter(|error| error.get() != "null"), members.get("result")) {
        (Some(error), _) => Err(CallError::from_json(error)),
        (None, Some(&result)) if status.is_success() => Ok(result.to_owned()),
        _ => Err(CallError::Failed(format!("its endpoint answered {status} with no result"))),
    }
}

/// The details are for the operator, and the URL, which may hold a secret, for nobody.
fn broken(error: reqwest::Error) -> CallError {
    let was_never_sent = error.is_connect();
    let error = format!("{:#}", anyhow::Error::from(error.without_url()));
    tracing::warn!(?error, "an RPC endpoint has failed");
    if was_never_sent {
        Refusal::Unavailable("the method's endpoint cannot be reached".into()).into()
    } else {
        CallError::OutcomeUnknown("the method's endpoint broke off".into())
    }
}
