//! `[telemetry]`: the form of the log, and where traces and metrics are sent.

use std::{collections::BTreeMap, num::NonZeroU32};

use reqwest::header::{HeaderName, HeaderValue};
use serde::Deserialize;
use url::Url;

use super::{Problem, Secret};

#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct TelemetryConfig {
    pub log_format: LogFormat,
    /// The base of a collector's OTLP/HTTP paths.
    pub otlp_endpoint: Option<Secret>,
    pub otlp_headers: BTreeMap<String, Secret>,
    pub service_name: String,
    pub traces: bool,
    pub metrics: bool,
    /// Of the traces that start at the hub.
    pub sample_ratio: f64,
    pub metrics_interval_seconds: Option<NonZeroU32>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    #[default]
    Text,
    Json,
}

impl Default for TelemetryConfig {
    fn default() -> Self {
        Self {
            log_format: LogFormat::default(),
            otlp_endpoint: None,
            otlp_headers: BTreeMap::new(),
            service_name: "wirehub".into(),
            traces: true,
            metrics: true,
            sample_ratio: 1.0,
            metrics_interval_seconds: None,
        }
    }
}

impl TelemetryConfig {
    pub(super) fn check(&self) -> Result<(), Problem> {
        if let Some(endpoint) = &self.otlp_endpoint {
            check_endpoint(endpoint.expose())
                .map_err(|cause| Problem::new("telemetry.otlp_endpoint", cause))?;
        }
        for (name, value) in &self.otlp_headers {
            if HeaderName::try_from(name).is_err() || HeaderValue::try_from(value.expose()).is_err()
            {
                let key = format!("telemetry.otlp_headers.{name}");
                return Err(Problem::new(key, "an HTTP header cannot have this name or value"));
            }
        }
        if !(0.0..=1.0).contains(&self.sample_ratio) {
            return Err(Problem::new("telemetry.sample_ratio", "expected a number from 0 to 1"));
        }
        Ok(())
    }
}

pub fn check_endpoint(text: &str) -> Result<Url, &'static str> {
    let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    url.ok_or("expected an http or https URL, such as \"http://127.0.0.1:4318\"")
}
