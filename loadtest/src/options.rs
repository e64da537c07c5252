//! The command line's options that scenarios share.

use std::{net::IpAddr, num::NonZeroU16, path::PathBuf, time::Duration};

use anyhow::{Result, ensure};
use clap::{Args, value_parser};
use url::Url;
use wirehub_protocols::{Channel, Pattern};

use crate::{check::STAMP_BYTES, clock::parse_duration, dialect::Protocol, publish::Pace};

pub const MAX_COUNT: usize = 10_000_000;

#[derive(Clone, Args)]
#[command(next_help_heading = "Server")]
pub struct ServerOptions {
    /// ws:// or wss://. Each protocol's usual path is added, unless this has a path of its own
    #[arg(long, default_value = "ws://127.0.0.1:8080", value_parser = parse_url)]
    pub url: Url,
    /// Where publishers connect, such as another node of a cluster [default: --url]
    #[arg(long, value_name = "URL", value_parser = parse_url)]
    pub publish_url: Option<Url>,
    /// What subscribers speak; several, with commas, take turns
    #[arg(long, short, value_delimiter = ',', default_value = "mqtt")]
    pub protocol: Vec<Protocol>,
    /// What publishers speak [default: the first --protocol]
    #[arg(long, value_name = "PROTOCOL", hide_possible_values = true)]
    pub publish_with: Option<Protocol>,
    /// A bearer token, or the password of --user
    #[arg(long, env = "WIREHUB_TOKEN", hide_env_values = true)]
    pub token: Option<String>,
    /// Log in to STOMP, MQTT or NATS with this name
    #[arg(long, requires = "token")]
    pub user: Option<String>,
    /// The Pusher app's id
    #[arg(long, value_name = "ID", default_value = "app-id")]
    pub pusher_app: String,
    /// The Pusher app's key
    #[arg(long, value_name = "KEY", default_value = "app-key")]
    pub pusher_key: String,
    /// The Pusher app's secret
    #[arg(long, value_name = "SECRET", default_value = "app-secret")]
    #[arg(env = "PUSHER_APP_SECRET", hide_env_values = true)]
    pub pusher_secret: String,
    /// Publish Pusher client events on private channels, instead of using the HTTP API
    #[arg(long)]
    pub client_events: bool,
    /// Publish at MQTT QoS 1, with up to N publications unacknowledged
    #[arg(long, value_name = "N")]
    pub in_flight: Option<NonZeroU16>,
    /// Ask for permessage-deflate
    #[arg(long)]
    pub deflate: bool,
    /// Trust the certificates in this PEM file, instead of the system's
    #[arg(long, value_name = "FILE")]
    pub ca_file: Option<PathBuf>,
    /// Local addresses to connect from in turn, with commas; each has its own 28,000 or so ports
    #[arg(long, value_name = "ADDRESS", value_delimiter = ',')]
    pub source: Vec<IpAddr>,
    /// The server's process on this machine, to report its CPU and memory (Linux)
    #[arg(long)]
    pub pid: Option<u32>,
    /// How many subscribers may be connecting at once
    #[arg(long, value_name = "N", default_value = "200")]
    pub joining: NonZeroU16,
    /// How long to wait for a connection, and for deliveries after the last publication
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = parse_duration)]
    pub timeout: Duration,
    /// Threads for subscribers [default: half of the cores]
    #[arg(long, value_name = "N")]
    threads: Option<NonZeroU16>,
}

/// Each scenario sets its own defaults for those that have none here.
#[derive(Clone, Args)]
#[command(next_help_heading = "Load")]
pub struct CrowdOptions {
    /// Connections that subscribe
    #[arg(long, short, value_name = "N", default_value = "1000", value_parser = count)]
    pub subscribers: usize,
    /// How long to measure
    #[arg(long, short, value_name = "TIME", default_value = "10s", value_parser = parse_duration)]
    pub duration: Duration,
}

#[derive(Clone, Args)]
#[command(next_help_heading = "Load")]
pub struct ChannelOptions {
    /// Channels, dealt out among the subscribers
    #[arg(long, short, value_name = "N", default_value = "1", value_parser = count)]
    pub channels: usize,
    /// Channels are named PREFIX.0, PREFIX.1 and so on
    #[arg(long, default_value = "load", value_parser = parse_prefix)]
    pub prefix: String,
    /// Make every subscription a pattern, PREFIX.N.*
    #[arg(long)]
    pub wildcards: bool,
    /// Bytes in a payload
    #[arg(long, value_name = "BYTES", default_value = "200")]
    #[arg(value_parser = value_parser!(u32).range(STAMP_BYTES as i64..=16 << 20))]
    pub size: u32,
}

#[derive(Clone, Args)]
#[command(next_help_heading = "Load")]
pub struct TrafficOptions {
    /// Messages a second, in all; 0 is as fast as the server takes them
    #[arg(long, short, value_name = "N", default_value = "50", value_parser = parse_amount)]
    pub rate: f64,
    /// Messages sent at a time, in one write
    #[arg(long, short, value_name = "N", default_value = "1", value_parser = count)]
    pub burst: usize,
    /// Instead of a rate, send each burst once the last has reached every subscriber
    #[arg(long, conflicts_with = "rate")]
    pub lockstep: bool,
    /// Connections that publish; each sends to every channel
    #[arg(long, value_name = "N", default_value = "1", value_parser = value_parser!(u16).range(1..=256))]
    pub publishers: u16,
    /// Traffic before the measurement, checked but not timed
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = parse_duration)]
    pub warm_up: Duration,
}

#[derive(Clone, Default, Args)]
#[command(next_help_heading = "Report")]
pub struct ReportOptions {
    /// Print the report as JSON instead of a table
    #[arg(long)]
    pub json: bool,
    /// Also write the report as a self-contained page
    #[arg(long, value_name = "FILE")]
    pub html: Option<PathBuf>,
    /// Fail if the 99th percentile of latency is above this, such as 20ms
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    pub max_p99: Option<Duration>,
    /// Fail below this many deliveries a second
    #[arg(long, value_name = "N", value_parser = parse_amount)]
    pub min_throughput: Option<f64>,
    /// Fail above this many nanoseconds of the server's CPU a delivery
    #[arg(long, value_name = "NS", requires = "pid", value_parser = parse_amount)]
    pub max_cpu: Option<f64>,
    /// Fail above this many bytes of the server's memory a connection
    #[arg(long, value_name = "BYTES", requires = "pid", value_parser = parse_amount)]
    pub max_memory: Option<f64>,
}

impl ServerOptions {
    /// What the parser cannot check, or could only by printing a secret.
    pub fn check(&self) -> Result<()> {
        for (flag, text) in [("--token", &self.token), ("--user", &self.user)] {
            let is_sendable =
                |text: &String| text.len() <= 65_535 && !text.contains(char::is_control);
            ensure!(
                text.iter().all(is_sendable),
                "{flag} is too long or holds a control character"
            );
        }
        let has_login =
            self.urls().any(|url| !url.username().is_empty() || url.password().is_some());
        ensure!(!has_login, "give a login with --user and --token, not in the URL");
        let publisher = self.publisher_protocol();
        let at_url = if self.publish_url.is_some() { self.protocol[0] } else { publisher };
        ensure!(
            self.url.path().ends_with('/') || self.protocol.iter().all(|other| *other == at_url),
            "mixed protocols need a base URL, one that ends in a slash"
        );
        ensure!(
            self.in_flight.is_none() || publisher == Protocol::Mqtt,
            "--in-flight needs a publisher that speaks mqtt"
        );
        ensure!(
            !self.client_events || publisher == Protocol::Pusher,
            "--client-events needs a publisher that speaks pusher"
        );
        Ok(())
    }

    pub fn urls(&self) -> impl Iterator<Item = &Url> {
        std::iter::once(&self.url).chain(&self.publish_url)
    }

    pub fn publisher_protocol(&self) -> Protocol {
        self.publish_with.unwrap_or(self.protocol[0])
    }

    pub fn login(&self) -> Option<(&str, &str)> {
        self.user.as_deref().zip(self.token.as_deref())
    }

    /// By default, half of the cores are left to a server on the same machine.
    pub fn threads(&self) -> usize {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        self.threads.map_or(cores.div_ceil(2), |threads| threads.get().into())
    }
}

impl TrafficOptions {
    pub fn pace(&self) -> Pace {
        match self.rate {
            _ if self.lockstep => Pace::Lockstep,
            0.0 => Pace::FlatOut,
            rate => Pace::Rate(rate),
        }
    }
}

pub fn count(text: &str) -> Result<usize, String> {
    let count = text.parse().ok().filter(|count| (1..=MAX_COUNT).contains(count));
    count.ok_or_else(|| format!("expected a whole number from 1 to {MAX_COUNT}"))
}

pub fn parse_pattern(text: &str) -> Result<String> {
    Pattern::parse(text)?;
    ensure!(!text.contains(' '), "some protocols cannot carry a space in a channel's name");
    Ok(text.into())
}

fn parse_prefix(text: &str) -> Result<String> {
    Channel::parse(text)?;
    parse_pattern(text)
}

pub fn parse_amount(text: &str) -> Result<f64, String> {
    let amount = text.parse().ok().filter(|amount: &f64| amount.is_finite() && *amount >= 0.0);
    amount.ok_or_else(|| "expected a number, 0 or more".into())
}

fn parse_url(text: &str) -> Result<Url, String> {
    let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "ws" | "wss"));
    url.ok_or_else(|| "expected a URL such as ws://127.0.0.1:8080 or wss://example.com".into())
}
