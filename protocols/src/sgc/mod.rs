//! eSeGeCe's sgc protocol: one JSON object a text frame, modelled on JSON-RPC 2.0. Its Dataset
//! dialect has all of the same methods.

mod reply;
mod request;
#[cfg(test)]
mod tests;

use bytes::BytesMut;
use reply::{EventEncoder, Fault};
use request::{Params, Request};

use crate::{CloseReason, Flow, Form, FrameKind, Hub, Pattern, Protocol, Qos, Subscription};

/// Names under `esegece.com` that are other protocols, and never an application's own name.
const OTHER_PROTOCOLS: [&str; 7] =
    ["broker", "files", "presence", "webrtc", "apprtc", "socketio", "rtcmulticonnection"];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Dialect {
    Default,
    Dataset,
}

#[derive(Debug, Default)]
pub struct Sgc {}

impl Dialect {
    /// The dialect of a WebSocket subprotocol, which may start with the application's own name.
    pub fn of(subprotocol: &str) -> Option<Self> {
        let prefix = subprotocol.strip_suffix("esegece.com")?;
        let label =
            if prefix.is_empty() { "" } else { prefix.strip_suffix('.')?.rsplit('.').next()? };
        match label {
            "dataset" => Some(Self::Dataset),
            _ if OTHER_PROTOCOLS.contains(&label) => None,
            _ => Some(Self::Default),
        }
    }
}

impl Protocol for Sgc {
    fn open(&mut self, hub: &mut dyn Hub) -> Flow {
        reply::session(hub);
        Ok(())
    }

    /// A bad frame gets an error and the connection carries on: the vendor's client escapes nothing.
    fn receive(&mut self, kind: FrameKind, data: BytesMut, hub: &mut dyn Hub) -> Flow {
        let frame = data.freeze();
        match Request::parse(kind, &frame) {
            Ok(request) => {
                if let Err(fault) = self.handle(&request, hub) {
                    reply::error(&fault, request.id, hub);
                }
            }
            Err(fault) => reply::error(&fault, None, hub),
        }
        Ok(())
    }

    fn close(&mut self, reason: &CloseReason, hub: &mut dyn Hub) -> u16 {
        if !reason.is_departure() && !matches!(reason, CloseReason::WebSocket(_)) {
            reply::error(&Fault::server(reason), None, hub);
        }
        reason.websocket_code()
    }
}

impl Sgc {
    fn handle(&mut self, request: &Request<'_>, hub: &mut dyn Hub) -> Result<(), Fault> {
        match request.method()? {
            "sgc@session" => reply::session(hub),
            "sgc@subscribe" => {
                let params = request.params()?;
                let mask = params.channel()?;
                let subscription =
                    Subscription::new(mask, Pattern::from_mask(mask)?, Form::new(EventEncoder));
                hub.subscribe(Subscription { since: params.since()?, ..subscription })?;
                reply::confirm("sgc@subscribe", mask, hub);
            }
            "sgc@unsubscribe" => {
                let params = request.params()?;
                hub.unsubscribe(params.channel()?);
                reply::confirm("sgc@unsubscribe", params.channel()?, hub);
            }
            "sgc@publish" => self.publish(request, &request.params()?, hub)?,
            // A notification gets no answer, whatever becomes of it.
            method if request.id.is_none() && !method.starts_with("sgc@") => {}
            method => return Err(Fault::no_such_method(method)),
        }
        Ok(())
    }

    fn publish(
        &mut self,
        request: &Request<'_>,
        params: &Params<'_>,
        hub: &mut dyn Hub,
    ) -> Result<(), Fault> {
        let message = params.message(request.frame)?;
        let qos = message.qos;
        if qos == Qos::ExactlyOnce {
            return Err(Fault::invalid_params("qosLevel2 is not supported: use qosLevel1"));
        }
        hub.publish(message)?;
        if let Some(id) = request.id.filter(|_| qos == Qos::AtLeastOnce) {
            reply::acknowledgment(id, hub);
        }
        Ok(())
    }
}
