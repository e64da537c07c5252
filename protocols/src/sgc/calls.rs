//! Remote procedure calls: those that a client makes, and those that it answers.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::{json, value::RawValue};

use super::{Fault, Request, reply};
use crate::{
    Hub,
    json::Text,
    rpc::{CallEvent, CallId, Outcome},
};

/// The client's `id` for each of its calls that awaits an answer. The hub limits their number.
#[derive(Default)]
pub struct Calls(BTreeMap<u64, Box<RawValue>>);

impl Calls {
    /// Without an `id` this is a notification, which gets no answer, whatever becomes of it.
    pub fn start(
        &mut self,
        method: &str,
        params: Box<RawValue>,
        id: Option<&RawValue>,
        hub: &mut dyn Hub,
    ) -> Result<(), Fault> {
        let started = hub.call(method, params);
        if let Some(id) = id {
            self.0.insert(started?.0, id.to_owned());
        }
        Ok(())
    }

    pub fn handle(&mut self, event: CallEvent, hub: &mut dyn Hub) {
        match event {
            CallEvent::Finished { call, outcome } => self.finish(call, outcome, hub),
            CallEvent::Requested { call: CallId(call), method, params, caller, trace } => {
                let trace = trace.iter().flat_map(|trace| trace.headers());
                let trace: String =
                    trace.map(|(name, value)| format!(r#","{name}":{}"#, json!(value))).collect();
                let (name, caller) = (json!(method), json!(caller));
                let push = format_args!(
                    r#"{{"method":"sgc@call","call":"{call}","name":{name},"params":{params},"caller":{caller}{trace}}}"#
                );
                reply::result(&push, None, hub);
            }
        }
    }

    fn finish(&mut self, CallId(call): CallId, outcome: Outcome, hub: &mut dyn Hub) {
        let Some(id) = self.0.remove(&call) else { return };
        match outcome {
            Ok(result) if would_be_misread(&result) => {
                let quoted = format_args!(r#"{},"encoding":"json""#, json!(result.get()));
                reply::result(&quoted, Some(&id), hub);
            }
            Ok(result) => reply::result(&result, Some(&id), hub),
            Err(error) => reply::error(&error.into(), Some(&id), hub),
        }
    }
}

/// The requests of a client that serves methods, which are this hub's own.
pub fn provide(method: &str, request: &Request<'_>, hub: &mut dyn Hub) -> Result<(), Fault> {
    let params = request.params()?;
    match method {
        "sgc@register" => hub.serve(params.name()?)?,
        "sgc@unregister" => hub.stop_serving(params.name()?),
        _ => params.answer().map(|(call, outcome)| hub.answer(call, outcome))?,
    }
    request.id.into_iter().for_each(|id| reply::acknowledgment(id, hub));
    Ok(())
}

/// The vendor's client throws on a null result, and takes one with an `sgc@` method for a push.
fn would_be_misread(result: &RawValue) -> bool {
    #[derive(Deserialize)]
    struct Push<'a> {
        #[serde(borrow)]
        method: Option<&'a RawValue>,
    }
    let is_sgc = |method: &RawValue| {
        serde_json::from_str(method.get()).is_ok_and(|Text(name)| name.starts_with("sgc@"))
    };
    match result.get() {
        "null" => true,
        // An object fails to be read only by having two methods.
        json if json.starts_with('{') => serde_json::from_str::<Push<'_>>(json)
            .map_or(true, |push| push.method.is_some_and(is_sgc)),
        _ => false,
    }
}
