//! The RPC method by which other protocols read a channel's members.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use wirehub_protocols::{
    Channel, Refusal,
    presence::Member,
    rpc::{CallError, Outcome},
};

use crate::{
    access::Caller,
    broker::rpc::{self, Request},
    core::Core,
};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Params {
    channel: String,
}

#[derive(Serialize)]
struct Answer {
    members: Vec<Member>,
}

pub fn register(core: &Arc<Core>) {
    // Weak, because the core owns the registry.
    let weak_core = Arc::downgrade(core);
    core.broker.rpc.register("presence.Members", move |request: Request| {
        let core =
            weak_core.upgrade().ok_or_else(|| CallError::Failed("the hub has stopped".into()));
        async move { answer(&*core?, &request).await }
    });
}

async fn answer(core: &Core, request: &Request) -> Outcome {
    let Params { channel } = request.read_params()?;
    let channel = Channel::parse(&channel).map_err(Refusal::from)?;
    core.readable(&request.caller, &Caller { protocol: "rpc", ..Caller::default() }, &channel)
        .await?;
    rpc::result(&Answer { members: core.broker.presence.members(&channel)? })
}
