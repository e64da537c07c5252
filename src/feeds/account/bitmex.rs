//! BitMEX's private tables. Each frame is passed on whole, under its table's name.

use std::{sync::Arc, time::Duration};

use serde::Deserialize;
use serde_json::json;
use url::Url;

use super::{
    Account, Keys,
    session::{Dialect, Out, read},
};
use crate::{
    clock,
    feeds::venues,
    upstream::supervisor::{Failure, LONGEST_WAIT, Retry},
};

const TABLES: &[&str] = &[
    "order",
    "execution",
    "position",
    "margin",
    "wallet",
    "transact",
    "affiliate",
    "privateNotifications",
];
const LOGIN_SECONDS: u64 = 60;

pub(super) struct Bitmex {
    pub keys: Arc<Keys>,
    pub url: Url,
}

#[derive(Deserialize)]
struct Frame {
    table: Option<String>,
    error: Option<String>,
    status: Option<u16>,
    #[serde(default)]
    meta: serde_json::Value,
    #[serde(default)]
    success: bool,
    #[serde(default)]
    request: serde_json::Value,
}

impl Account<'_> {
    pub fn offer_bitmex(&mut self) -> anyhow::Result<()> {
        let public = || venues::of(self.venue).address(self.network, "", &[]);
        let url = self.network.account_url.clone().unwrap_or_else(public);
        self.offer(TABLES, |keys| Bitmex { keys, url }).map(drop)
    }
}

impl Dialect for Bitmex {
    fn server(&self) -> &Url {
        &self.url
    }

    async fn begin(&mut self, out: &mut Out) -> Result<Url, Failure> {
        let expires = clock::unix_millis() / 1000 + LOGIN_SECONDS;
        let signature = self.keys.remember(self.keys.sign(&format!("GET/realtime{expires}")));
        let args = json!([self.keys.key(), expires, signature]);
        out.frames.push(json!({ "op": "authKeyExpires", "args": args }).to_string());
        Ok(self.url.clone())
    }

    fn hear(&mut self, frame: &str, out: &mut Out) -> Result<(), Failure> {
        match read(frame)? {
            Frame { table: Some(table), .. } => out.events.push((table, frame.to_owned())),
            Frame { error: Some(error), status: Some(429), meta, .. } => {
                let pause = Duration::from_secs(meta["retryAfter"].as_u64().unwrap_or(60));
                let failure = Failure::new(format!("the venue's rate limit is reached: {error:?}"));
                return Err(Failure { retry: Retry::Limited(pause.min(LONGEST_WAIT)), ..failure });
            }
            Frame { error: Some(error), request, .. } if request["op"] == "subscribe" => {
                out.complaint = Some(format!("a table was refused: {error:?}"));
            }
            Frame { error: Some(error), .. } => {
                return Err(Failure::new(format!("the venue answered {error:?}")));
            }
            Frame { success: true, request, .. } if request["op"] == "authKeyExpires" => {
                out.frames.push(json!({ "op": "subscribe", "args": TABLES }).to_string());
            }
            Frame { success, .. } => out.is_logged_in |= success,
        }
        Ok(())
    }
}
