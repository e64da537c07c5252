//! Spans. Without an exporter a span records nothing, and passes on the context that it was given.

use std::sync::OnceLock;

pub use opentelemetry::trace::SpanKind;
use opentelemetry::{
    Context, KeyValue, SpanId, TraceFlags, TraceId, Value,
    trace::{Span as _, SpanContext, Status, TraceContextExt, Tracer},
};
use opentelemetry_sdk::trace::{self, SdkTracer};
use wirehub_protocols::{Message, trace::TraceContext};

/// Set if traces are exported.
pub(super) static TRACER: OnceLock<SdkTracer> = OnceLock::new();

/// It ends when it is dropped.
pub struct Span {
    recording: Option<Box<trace::Span>>,
    context: Option<TraceContext>,
}

impl Span {
    pub fn are_exported() -> bool {
        TRACER.get().is_some()
    }

    /// Without a `parent` it starts a trace, if traces are exported.
    pub fn start(name: &'static str, kind: SpanKind, parent: Option<TraceContext>) -> Self {
        let Some(tracer) = TRACER.get() else { return Self { recording: None, context: parent } };
        let remote = parent.as_ref().and_then(span_context);
        let within = remote.map(|remote| Context::new().with_remote_span_context(remote));
        let builder = tracer.span_builder(name).with_kind(kind);
        let span = builder.start_with_context(tracer, &within.unwrap_or_default());

        let own = span.span_context();
        let (id, flags) = (u64::from_be_bytes(own.span_id().to_bytes()), own.trace_flags().to_u8());
        let context = match parent {
            Some(parent) => Some(parent.moved_to(id, flags)),
            None => {
                TraceContext::parse(&format!("00-{}-{id:016x}-{flags:02x}", own.trace_id()), "")
            }
        };
        Self { recording: span.is_recording().then(|| Box::new(span)), context }
    }

    /// A step in the trace that `message` is part of. `None` if there is none, or it is not exported.
    pub fn of_message(name: &'static str, kind: SpanKind, message: &Message) -> Option<Self> {
        let parent = Self::are_exported().then(|| TraceContext::of(message))??;
        let mut span = Self::start(name, kind, Some(parent));
        span.set("messaging.destination.name", || message.channel.to_string());
        Some(span)
    }

    /// What the work that follows from this span is to be told.
    pub fn context(&self) -> Option<&TraceContext> {
        self.context.as_ref()
    }

    pub fn set<V: Into<Value>>(&mut self, attribute: &'static str, value: impl FnOnce() -> V) {
        if let Some(span) = &mut self.recording {
            span.set_attribute(KeyValue::new(attribute, value()));
        }
    }

    /// Names a further cause, where one span serves several traces.
    pub fn link(&mut self, cause: &TraceContext) {
        if let Some((span, cause)) = self.recording.as_mut().zip(span_context(cause)) {
            span.add_link(cause, Vec::new());
        }
    }

    /// `class` is a fixed word, since an error's own text may quote a payload.
    pub fn fail(&mut self, class: &'static str) {
        self.set("error.type", || class);
        if let Some(span) = &mut self.recording {
            span.set_status(Status::error(class));
        }
    }
}

fn span_context(context: &TraceContext) -> Option<SpanContext> {
    let [trace, span, flags] = context.fields();
    let (trace, span) = (TraceId::from_hex(trace).ok()?, SpanId::from_hex(span).ok()?);
    let flags = TraceFlags::new(u8::from_str_radix(flags, 16).ok()?);
    Some(SpanContext::new(trace, span, flags, true, context.state().parse().unwrap_or_default()))
}
