//! Where metrics and traces go: to whoever reads `/metrics`, and over OTLP/HTTP if that is asked for.
//!
//! OTLP is sent by the SDK's own threads, from a bounded queue, so no collector can hold the hub up.

use std::{
    collections::HashMap,
    sync::mpsc,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, anyhow, bail};
use opentelemetry::{Key, KeyValue, global, trace::TracerProvider};
use opentelemetry_otlp::{MetricExporter, SpanExporter, WithExportConfig, WithHttpConfig};
use opentelemetry_sdk::{
    Resource,
    metrics::{PeriodicReader, SdkMeterProvider},
    resource::EnvResourceDetector,
    trace::{Sampler, SdkTracerProvider},
};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use tokio::sync::Semaphore;

use super::{process, span::TRACER};
use crate::config::telemetry::{TelemetryConfig, check_endpoint};

/// How long a stopping hub gives a collector to take the last spans and metrics.
const FLUSH_PATIENCE: Duration = Duration::from_secs(1);
/// The specification's, for `OTEL_TRACES_EXPORTER=otlp` with no endpoint.
const USUAL_ENDPOINT: &str = "http://localhost:4318";

/// Dropping it sends what is left.
pub struct Exporters {
    meters: SdkMeterProvider,
    tracers: Option<SdkTracerProvider>,
}

impl Exporters {
    /// A metric that is declared before this is never seen. The `OTEL_…` variables override `config`.
    pub fn start(config: &TelemetryConfig) -> anyhow::Result<Self> {
        let resource = resource(config);
        let meters = meters(config, resource.clone()).context("cannot export metrics")?;
        let tracers = tracers(config, resource).context("cannot export traces")?;
        global::set_meter_provider(meters.clone());
        if let Some(tracers) = &tracers {
            TRACER.get_or_init(|| tracers.tracer("wirehub"));
        }
        process::observe();
        Ok(Self { meters, tracers })
    }
}

impl Drop for Exporters {
    /// The SDK would wait for a dead collector for longer, so it does that on threads left behind.
    fn drop(&mut self) {
        let (meters, tracers) = (self.meters.clone(), self.tracers.take());
        let flushes: [Box<dyn FnOnce() + Send>; 2] = [
            Box::new(move || drop(meters.shutdown())),
            Box::new(move || drop(tracers.map(|tracers| tracers.shutdown()))),
        ];
        let deadline = Instant::now() + FLUSH_PATIENCE;
        let endings = flushes.map(|flush| {
            let (sender, ended) = mpsc::channel();
            _ = thread::Builder::new().spawn(move || (flush(), sender.send(())));
            ended
        });
        let left = || deadline.saturating_duration_since(Instant::now());
        if !endings.iter().all(|ended| ended.recv_timeout(left()).is_ok()) {
            tracing::warn!("stopping with telemetry unsent: the collector has not answered");
        }
    }
}

/// Reading every metric visits every connection, so it is done apart, one reading at a time.
pub async fn prometheus_text() -> anyhow::Result<String> {
    static TURN: Semaphore = Semaphore::const_new(1);
    let turn = TURN.acquire().await?;
    let read = move || {
        let _turn = turn;
        prometheus::TextEncoder::new().encode_to_string(&prometheus::gather())
    };
    Ok(tokio::task::spawn_blocking(read).await??)
}

fn meters(config: &TelemetryConfig, resource: Resource) -> anyhow::Result<SdkMeterProvider> {
    let scraped = opentelemetry_prometheus::exporter()
        .with_registry(prometheus::default_registry().clone())
        .without_counter_suffixes()
        .without_target_info()
        .scope_info_enabled(false);
    let mut meters =
        SdkMeterProvider::builder().with_resource(resource).with_reader(scraped.build()?);
    if let Some(url) = endpoint(config, "METRICS", config.metrics)? {
        let exporter = MetricExporter::builder().with_http().with_endpoint(url);
        let mut reader = PeriodicReader::builder(exporter.with_headers(headers(config)).build()?);
        if let Some(seconds) = config.metrics_interval_seconds
            && variable("OTEL_METRIC_EXPORT_INTERVAL").is_none()
        {
            reader = reader.with_interval(Duration::from_secs(seconds.get().into()));
        }
        meters = meters.with_reader(reader.build());
    }
    Ok(meters.build())
}

fn tracers(
    config: &TelemetryConfig,
    resource: Resource,
) -> anyhow::Result<Option<SdkTracerProvider>> {
    let Some(url) = endpoint(config, "TRACES", config.traces)? else { return Ok(None) };
    let exporter = SpanExporter::builder().with_http().with_endpoint(url);
    let exporter = exporter.with_headers(headers(config)).build()?;
    let mut tracers =
        SdkTracerProvider::builder().with_resource(resource).with_batch_exporter(exporter);
    if variable("OTEL_TRACES_SAMPLER").is_none() {
        let roots = Sampler::TraceIdRatioBased(config.sample_ratio);
        tracers = tracers.with_sampler(Sampler::ParentBased(Box::new(roots)));
    }
    Ok(Some(tracers.build()))
}

/// The URL to which `signal` is sent, if anyone has asked for that.
fn endpoint(config: &TelemetryConfig, signal: &str, is_on: bool) -> anyhow::Result<Option<String>> {
    let choice = format!("OTEL_{signal}_EXPORTER");
    let is_disabled =
        variable("OTEL_SDK_DISABLED").is_some_and(|is| is.eq_ignore_ascii_case("true"));
    let fallback = match variable(&choice).map(|name| name.to_lowercase()).as_deref() {
        _ if is_disabled => return Ok(None),
        Some("otlp") => Some(USUAL_ENDPOINT),
        None if is_on => None,
        // `/metrics` is always there.
        None | Some("none" | "prometheus") => return Ok(None),
        Some(other) => bail!("{choice} is {other:?}: expected \"otlp\" or \"none\""),
    };

    let setting = |what: &str| {
        let names =
            [format!("OTEL_EXPORTER_OTLP_{signal}_{what}"), format!("OTEL_EXPORTER_OTLP_{what}")];
        names.into_iter().find_map(|name| Some((variable(&name)?, name)))
    };
    let configured = config.otlp_endpoint.as_ref().map(|url| url.expose()).or(fallback);
    let configured = configured.map(|url| (url.to_owned(), "telemetry.otlp_endpoint".to_owned()));
    let Some((url, source)) = setting("ENDPOINT").or(configured) else { return Ok(None) };
    if let Some((protocol, name)) = setting("PROTOCOL")
        && !protocol.eq_ignore_ascii_case("http/protobuf")
    {
        bail!("{name} is {protocol:?}: the hub speaks \"http/protobuf\", usually to port 4318");
    }

    let mut url = check_endpoint(&url).map_err(|cause| anyhow!("{source}: {cause}"))?;
    // A signal's own variable has the whole path.
    if !source.contains(signal) {
        url.set_path(&format!("{}/v1/{}", url.path().trim_end_matches('/'), signal.to_lowercase()));
    }
    Ok(Some(url.into()))
}

/// Encoded, because the exporter decodes them as it does those of its variable.
fn headers(config: &TelemetryConfig) -> HashMap<String, String> {
    let encode = |value| utf8_percent_encode(value, NON_ALPHANUMERIC).to_string();
    config.otlp_headers.iter().map(|(name, value)| (name.clone(), encode(value.expose()))).collect()
}

fn resource(config: &TelemetryConfig) -> Resource {
    let given =
        Resource::builder_empty().with_detector(Box::new(EnvResourceDetector::new())).build();
    let defaults = [
        ("service.name", config.service_name.clone()),
        ("service.version", env!("CARGO_PKG_VERSION").to_owned()),
        // Without it, the counters of several hubs would be taken for one.
        ("service.instance.id", format!("{:032x}", rand::random::<u128>())),
    ];
    let defaults = defaults.into_iter().filter(|(key, _)| given.get(&Key::new(*key)).is_none());
    let named = variable("OTEL_SERVICE_NAME").map(|name| ("service.name", name));
    let attributes = defaults.chain(named).map(|(key, value)| KeyValue::new(key, value));
    Resource::builder().with_attributes(attributes).build()
}

/// OpenTelemetry takes an empty variable for one that is not set.
fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}
