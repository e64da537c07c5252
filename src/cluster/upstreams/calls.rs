//! A feed's or a bridge's methods, answered by the node that runs it.

use std::{
    future::ready,
    sync::{Arc, Weak},
};

use futures_util::future::BoxFuture;
use wirehub_protocols::{Refusal, rpc::Outcome};

use super::Deputy;
use crate::{
    access::Identity,
    broker::rpc::{Method, Request},
    upstream::plan::Escort,
};

struct Routed {
    deputy: Weak<Deputy>,
    method: Arc<dyn Method>,
    escort: Option<Arc<dyn Escort>>,
}

impl Deputy {
    pub fn route(
        self: &Arc<Self>,
        method: Arc<dyn Method>,
        escort: Option<Arc<dyn Escort>>,
    ) -> Arc<dyn Method> {
        Arc::new(Routed { deputy: Arc::downgrade(self), method, escort })
    }
}

impl Method for Routed {
    fn guard_depth(&self) -> usize {
        self.method.guard_depth()
    }

    fn note_refusal(&self, name: &str, caller: &Identity, refusal: &Refusal) {
        self.method.note_refusal(name, caller, refusal);
    }

    fn answer(&self, request: Request) -> BoxFuture<'static, Outcome> {
        let route = match self.deputy.upgrade() {
            Some(deputy) if deputy.is_running() => return self.method.answer(request),
            Some(deputy) => deputy.holder().map(|owner| (deputy, owner)),
            None => Err(Refusal::Unavailable("it has just been stopped".into())),
        };
        let (deputy, owner) = match route {
            Ok(route) => route,
            Err(refusal) => {
                self.note_refusal(request.method.as_str(), &request.caller, &refusal);
                return Box::pin(ready(Err(refusal.into())));
            }
        };
        let forward = |request| deputy.cluster.rpc.forward(owner, request);
        match &self.escort {
            Some(escort) => escort.clone().escort(request, &forward),
            None => forward(request),
        }
    }
}
