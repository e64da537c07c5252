//! eSeGeCe's sgc protocol: one JSON object a text frame, modelled on JSON-RPC 2.0. Its Dataset
//! dialect has all of the same methods, and the rows of one table.

mod calls;
mod channels;
mod dataset;
mod dialect;
mod holding;
mod publishing;
mod reply;
mod request;
#[cfg(test)]
mod tests;
mod waiting;

use bytes::{Bytes, BytesMut};
use calls::Calls;
pub use dataset::Choice;
use dataset::{Dataset, Feed};
pub use dialect::Dialect;
use holding::Holding;
use reply::Fault;
use request::Request;
use waiting::Waiting;

use crate::{Authority, CloseReason, Event, Flow, FrameKind, Hub, Pattern, Protocol};

/// The default is the Default dialect.
#[derive(Default)]
pub struct Sgc {
    dataset: Option<Box<Dataset>>,
    /// Made when the connection first needs it.
    holding: Option<Box<Holding>>,
    calls: Calls,
    waiting: Option<Box<Waiting>>,
}

impl Sgc {
    /// The Dataset dialect.
    pub fn dataset(choice: Choice) -> Self {
        Self { dataset: Some(Box::new(Dataset::new(choice))), ..Self::default() }
    }
}

impl Protocol for Sgc {
    fn open(&mut self, hub: &mut dyn Hub) -> Flow {
        channels::hear_broadcasts(hub)?;
        reply::session(hub);
        self.open_table(hub);
        Ok(())
    }

    /// A bad frame gets an error and the connection carries on: the vendor's client escapes nothing.
    fn receive(&mut self, kind: FrameKind, data: BytesMut, hub: &mut dyn Hub) -> Flow {
        let frame = data.freeze();
        let outcome = match kind {
            FrameKind::Text => self.receive_text(&frame, hub),
            FrameKind::Binary => self.publish_binary(frame, hub),
        };
        if let Err(fault) = outcome {
            self.spoil_transactions(None, &fault);
            reply::error(&fault, None, hub);
        }
        Ok(())
    }

    fn handle_event(&mut self, event: Event, hub: &mut dyn Hub) -> Flow {
        match (event, &mut self.dataset) {
            (Event::Decided, _) => self.go_on(hub)?,
            (Event::Authenticated(outcome), _) => self.finish_refresh(outcome, hub)?,
            (Event::Call(event), _) => self.calls.handle(event, hub),
            (Event::Delivery { message, .. }, Some(dataset)) => dataset.deliver(&message, hub)?,
            _ => {}
        }
        Ok(())
    }

    fn assign(&mut self, pattern: Pattern, authority: Authority, hub: &mut dyn Hub) -> Flow {
        Ok(channels::assign(pattern, authority, hub)?)
    }

    fn withdraw(&mut self, key: &str, hub: &mut dyn Hub) -> Flow {
        Ok(channels::withdraw(key, hub)?)
    }

    fn close(&mut self, reason: &CloseReason, hub: &mut dyn Hub) -> u16 {
        if !reason.is_departure() && !matches!(reason, CloseReason::WebSocket(_)) {
            reply::error(&Fault::server(reason), None, hub);
        }
        reason.websocket_code()
    }
}

impl Sgc {
    /// Fails only if the frame cannot be read as a request.
    fn receive_text(&mut self, frame: &Bytes, hub: &mut dyn Hub) -> Result<(), Fault> {
        let mended;
        let request = match Request::parse(frame) {
            Ok(request) => request,
            Err(fault) => {
                mended = request::without_stray_quote(frame);
                Request::parse(&mended).ok().filter(Request::is_notification).ok_or(fault)?
            }
        };
        if self.postpone(&request, hub) {
            return Ok(());
        }
        if let Err(fault) = self.handle(&request, hub) {
            reply::error(&fault, request.id, hub);
        }
        Ok(())
    }

    fn handle(&mut self, request: &Request<'_>, hub: &mut dyn Hub) -> Result<(), Fault> {
        let Some(method) = request.method() else { return self.change_row(request, hub) };
        match method {
            "sgc@publish" | "sgc@broadcast" | "sgc@message" => {
                self.publish(method, request, hub)?
            }
            "sgc@pubrel" => self.release(request, hub)?,
            "sgc@transaction" => self.holding().begin(request.params()?.scope())?,
            "sgc@commit" => self.commit(request, hub)?,
            "sgc@rollback" => self.roll_back(request, hub)?,
            "sgc@session" => reply::session(hub),
            "sgc@refresh" => self.refresh(request, hub)?,
            "sgc@subscribe" | "sgc@unsubscribe" => {
                let (params, joins) = (request.params()?, method == "sgc@subscribe");
                match (&mut self.dataset, Feed::named(params.channel()?)) {
                    (Some(dataset), Some(feed)) => dataset.follower()?.set(feed, joins, hub)?,
                    _ if joins => channels::subscribe(params, hub)?,
                    _ => channels::unsubscribe(params.channel()?, self, hub)?,
                }
            }
            "sgc@unsubscribe_all" => {
                channels::unsubscribe_all(hub);
                if let Ok(follower) = self.follower() {
                    follower.leave_all(hub)?;
                }
            }
            "sgc@register" | "sgc@unregister" | "sgc@answer" => {
                calls::provide(method, request, hub)?
            }
            "sgc@dataset@req@metadata" => self.follower()?.send_metadata(hub)?,
            "sgc@dataset@req@records" => self.follower()?.synchronize(hub)?,
            _ if method.starts_with("sgc@") => return Err(Fault::no_such_method(method)),
            _ => {
                let params = request.call_params(self.dataset.is_none());
                self.calls.start(method, params, request.id, hub)?;
            }
        }
        Ok(())
    }

    fn follower(&mut self) -> Result<&mut dataset::Follower, Fault> {
        let advice = "rows need the Dataset protocol: connect with dataset.esegece.com";
        self.dataset.as_mut().ok_or_else(|| Fault::invalid_request(advice))?.follower()
    }

    fn holding(&mut self) -> &mut Holding {
        self.holding.get_or_insert_default()
    }
}
