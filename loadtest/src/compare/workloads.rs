//! What is measured, and on which servers.

use clap::ValueEnum;
use serde::Serialize;

use super::{Options, measured::Metric, servers::Server};
use crate::dialect::Protocol;

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Workload {
    /// 1,000 subscribers of one channel, 128 messages at a time
    Burst,
    /// 1,000 subscribers over 100 channels, 4,096 messages at a time
    Spread,
    /// 1,000 subscribers of one channel, 50 messages a second
    Paced,
    /// The memory of 10,000 subscribed connections
    Idle,
    /// The hub with 10,000 and with 100,000 channels
    Channels,
    /// The hub with 10,000 and with 100,000 wildcard subscriptions
    Wildcards,
    /// Burst on the hub, with 1,000 and with 10,000 subscribers
    Subscribers,
    /// 1,500 and 15,000 subscribers join the hub, and drop at once
    Storm,
}

/// One place in the table. It is measured once a round.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
pub struct Cell {
    pub workload: Workload,
    pub server: Server,
    pub protocol: Protocol,
    /// The larger of a scaling workload's two sizes.
    pub tenfold: bool,
}

impl Workload {
    /// The figure that it is run for.
    pub fn metric(self) -> Metric {
        match self {
            Self::Idle => Metric::Memory,
            Self::Storm => Metric::JoinCpu,
            _ => Metric::Cpu,
        }
    }

    /// Whether it compares the hub with itself at ten times the size.
    pub fn scales(self) -> bool {
        matches!(self, Self::Channels | Self::Wildcards | Self::Subscribers | Self::Storm)
    }
}

impl Cell {
    pub fn all(options: &Options) -> Vec<Self> {
        let mut cells = Vec::new();
        for &workload in &options.workloads {
            let sizes: &[bool] = if workload.scales() { &[false, true] } else { &[false] };
            for &server in options.servers.iter().filter(|server| server.takes(workload)) {
                let protocols = match server.only_protocol() {
                    Some(protocol) => vec![protocol],
                    None if !options.protocols.is_empty() => options.protocols.clone(),
                    None if workload.scales() => vec![Protocol::Mqtt],
                    None => Protocol::HUB.into(),
                };
                for protocol in protocols {
                    if workload != Workload::Wildcards || protocol.has_wildcards() {
                        cells.extend(sizes.iter().map(|&tenfold| Self {
                            workload,
                            server,
                            protocol,
                            tenfold,
                        }));
                    }
                }
            }
        }
        cells
    }

    /// The number of whatever this workload is about: channels, or else subscribers.
    pub fn size(self, options: &Options) -> usize {
        let size = match self.workload {
            Workload::Idle | Workload::Channels | Workload::Wildcards => 10_000,
            Workload::Storm => 1500,
            _ => 1000,
        };
        options.shrunk(size) * if self.tenfold { 10 } else { 1 }
    }

    /// The harness's command line, without what names the server.
    pub fn arguments(self, options: &Options) -> String {
        let (size, crowd) = (self.size(options), options.shrunk(1000));
        let time = format!("--warm-up 300ms --duration {}", options.seconds.as_secs_f64());
        let spread =
            |channels| format!("fan-out -s {crowd} -c {channels} --lockstep --burst 4096 {time}");
        let scenario = match self.workload {
            Workload::Burst | Workload::Subscribers => {
                format!("fan-out -s {size} --lockstep --burst 128 {time}")
            }
            Workload::Spread => spread(options.shrunk(100)),
            Workload::Paced => format!("fan-out -s {size} --rate 50 {time}"),
            Workload::Idle => format!("idle -s {size} --duration 1s"),
            Workload::Channels => spread(size),
            Workload::Wildcards => spread(size) + " --wildcards",
            Workload::Storm if self.tenfold => format!("storm -s {size}"),
            Workload::Storm => format!("storm -s {size} --duration 0"),
        };
        let by_socket = self.server == Server::Hub && self.protocol == Protocol::Pusher;
        format!(
            "{scenario} --protocol {}{}",
            self.protocol,
            if by_socket { " --client-events" } else { "" }
        )
    }

    /// The server, and its protocol where it has a choice.
    pub fn contender(self) -> String {
        match self.server {
            Server::Hub => format!("wirehub, {}", self.protocol),
            server => server.name().into(),
        }
    }
}
