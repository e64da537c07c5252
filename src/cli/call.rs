//! `wirehub call`: a remote procedure call from the command line.

use std::{collections::BTreeMap, io::Write};

use anyhow::{Context, ensure};
use reqwest::Method;
use serde::Deserialize;
use serde_json::{json, value::RawValue};

use super::remote::RemoteHub;

const UNANSWERED: &str = "the hub's answer was lost, so whether the call took effect is unknown";

#[derive(clap::Args)]
pub struct Call {
    /// Such as binance.GetUIKLines; FEED.Methods lists a feed's
    method: String,
    /// One JSON value, or NAME=TEXT pairs
    params: Vec<String>,
    #[command(flatten)]
    hub: RemoteHub,
}

#[derive(Deserialize)]
struct Answer {
    result: Box<RawValue>,
}

impl Call {
    #[tokio::main(flavor = "current_thread")]
    pub async fn run(self) -> anyhow::Result<()> {
        let body = format!(r#"{{"method":{},"params":{}}}"#, json!(self.method), self.json()?);
        let request = self.hub.request(Method::POST, self.hub.url.join("api/call")?)?;
        let request = request.header("content-type", "application/json").body(body);
        let response = self.hub.send(request).await.map_err(|error| {
            match error.downcast_ref::<reqwest::Error>() {
                Some(cause) if !cause.is_connect() => error.context(UNANSWERED),
                _ => error,
            }
        })?;
        let body = response.bytes().await.context(UNANSWERED)?;
        let Answer { result } = serde_json::from_slice(&body).context(UNANSWERED)?;
        Ok(writeln!(std::io::stdout(), "{result}")?)
    }

    fn json(&self) -> anyhow::Result<String> {
        if let [only] = &self.params[..]
            && (only.trim_start().starts_with(['{', '[', '"']) || !only.contains('='))
        {
            serde_json::from_str::<&RawValue>(only).context("the params are not JSON")?;
            return Ok(only.clone());
        }
        let mut members = BTreeMap::new();
        for pair in &self.params {
            let (name, text) = pair
                .split_once('=')
                .with_context(|| format!("expected NAME=TEXT, not {pair:?}"))?;
            ensure!(members.insert(name, text).is_none(), "{name:?} is given twice");
        }
        Ok(json!(members).to_string())
    }
}
