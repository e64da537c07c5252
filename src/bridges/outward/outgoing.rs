//! A message on its way out.

use std::sync::Arc;

use wirehub_protocols::{Message, trace::TraceContext};

use crate::{
    bridges::loops,
    telemetry::{Span, SpanKind},
};

/// A message for the other side.
#[derive(Clone)]
pub struct Outgoing {
    pub id: u64,
    /// What follows `BRIDGE.out.`, or what a rule has made of the channel.
    pub name: String,
    pub message: Arc<Message>,
    via: String,
    /// Ends with the confirmation.
    span: Option<Arc<Span>>,
}

impl Outgoing {
    pub(super) fn new(id: u64, name: String, message: Arc<Message>, bridge: &str) -> Self {
        let span = Span::of_message("bridge send", SpanKind::Producer, &message).map(Arc::new);
        Self { id, name, via: loops::trail(&message, bridge), message, span }
    }

    /// The publisher's headers, the event name, and the bridges that the message has crossed.
    pub fn headers(&self) -> impl Iterator<Item = (&str, &str)> {
        let own = self.message.headers.iter().map(|(name, value)| (&**name, &**value));
        let trace = self.span.as_ref().and_then(|span| span.context());
        let is_replaced = move |name| {
            trace.is_some() && [TraceContext::PARENT, TraceContext::STATE].contains(&name)
        };
        own.filter(move |(name, _)| *name != loops::VIA && !is_replaced(*name))
            .chain(
                trace
                    .into_iter()
                    .flat_map(TraceContext::headers)
                    .map(|(name, value)| (name as &str, value)),
            )
            .chain(self.message.event.as_deref().map(|event| ("event", event)))
            .chain([(loops::VIA, &*self.via)])
    }

    /// For a protocol that has no other headers.
    pub fn trace(&self) -> Option<TraceContext> {
        TraceContext::from_headers(self.headers())
    }
}
