//! The RPC method by which other protocols read a channel's members.

use std::{future::ready, sync::Arc};

use serde::{Deserialize, Serialize};
use wirehub_protocols::{
    Authority, Channel, Refusal,
    presence::Member,
    rpc::{CallError, Outcome},
};

use crate::{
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
        ready(core.and_then(|core| answer(&core, &request)))
    });
}

fn answer(core: &Core, request: &Request) -> Outcome {
    let Params { channel } = request.read_params()?;
    let channel = Channel::parse(&channel).map_err(Refusal::from)?;
    core.access.check_subscribe(&request.caller, Authority::Grant, &channel)?;
    rpc::result(&Answer { members: core.broker.presence.members(&channel) })
}
