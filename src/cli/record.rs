//! `wirehub record`.

use std::{
    io::{IsTerminal, stderr},
    path::PathBuf,
    time::Duration,
};

use anyhow::{Context, anyhow, ensure};
use clap::Args;
use tokio::time::{Instant, sleep_until};

use super::signals::Signals;
use crate::{
    config::{Config, feeds::FeedConfig},
    core::Core,
    feeds::{self, Recording},
    telemetry,
};

const PROGRESS_EVERY: Duration = Duration::from_secs(1);

#[derive(Args)]
pub struct Record {
    /// What to record, without the feed's name: trades.btcusdt book.btcusdt [default: the feed's pins]
    channels: Vec<String>,
    /// The capture to create, in gzip if its name ends with .gz
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,
    /// Stop after this long [default: at Ctrl-C]
    #[arg(long)]
    seconds: Option<u32>,
    /// The venue, as a feed's `kind`
    #[arg(long, required_unless_present = "feed", conflicts_with_all = ["feed", "config"])]
    kind: Option<String>,
    /// The venue's WebSocket base
    #[arg(long, conflicts_with = "feed")]
    url: Option<String>,
    /// The venue's REST base
    #[arg(long, conflicts_with = "feed")]
    rest_url: Option<String>,
    /// In place of --kind, a feed of the configuration, with its addresses, proxy and keys
    #[arg(long, value_name = "NAME")]
    feed: Option<String>,
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
}

impl Record {
    pub fn run(self) -> anyhow::Result<()> {
        let mut feed = self.feed()?;
        if !self.channels.is_empty() {
            feed.pin.clone_from(&self.channels);
        }
        ensure!(!feed.pin.is_empty(), "name a channel to record, such as trades.btcusdt");
        for channel in &feed.pin {
            feeds::route(&feed.origin, channel)
                .map_err(|cause| anyhow!("cannot record {channel:?}: {cause}"))?;
        }
        telemetry::start_logs("info", Default::default())?;
        tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()?
            .block_on(self.record(feed))
    }

    fn feed(&self) -> anyhow::Result<FeedConfig> {
        if let Some(name) = &self.feed {
            let mut feeds = Config::load(self.config.as_deref(), Vec::new())?.feeds.into_iter();
            return feeds
                .find(|feed| feed.name == *name)
                .with_context(|| format!("there is no feed {name:?}"));
        }
        let keys = [
            ("name", &self.kind),
            ("kind", &self.kind),
            ("url", &self.url),
            ("rest_url", &self.rest_url),
        ];
        let given =
            keys.into_iter().filter_map(|(key, value)| Some((key.into(), value.clone()?.into())));
        given.collect::<toml::Table>().try_into().map_err(|cause| anyhow!("{}", cause.message()))
    }

    async fn record(self, feed: FeedConfig) -> anyhow::Result<()> {
        let mut signals = Signals::catch()?;
        let recording = Recording::start(&Core::new(Config::default())?, &feed, &self.output)?;
        let (start, ending) = (Instant::now(), if stderr().is_terminal() { '\r' } else { '\n' });
        for seconds in 1..=self.seconds.unwrap_or(u32::MAX) {
            tokio::select! {
                _ = signals.next() => break,
                () = sleep_until(start + seconds * PROGRESS_EVERY) => {}
            }
            let Some(frames) = recording.flush() else { break };
            eprint!("recording: {frames} frames in {seconds} s{ending}");
        }
        let frames = recording.finish()?;
        ensure!(frames > 0, "no frame came from the venue");
        eprintln!("wrote {frames} frames to {}", self.output.display());
        Ok(())
    }
}
