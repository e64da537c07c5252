//! `[proxies]`: who may speak for a client's address, and how.

use std::net::IpAddr;

use ipnet::IpNet;
use serde::Deserialize;

use super::{Port, Problem};

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Proxies {
    trusted: Vec<Network>,
    /// The listeners on which a trusted peer starts with a PROXY header.
    pub proxy_protocol: Vec<Port>,
}

#[derive(Clone, Deserialize)]
#[serde(try_from = "String")]
struct Network(Vec<IpNet>);

impl Proxies {
    pub fn trusts(&self, address: IpAddr) -> bool {
        self.trusted.iter().flat_map(|network| &network.0).any(|net| net.contains(&address))
    }

    pub(super) fn check(&self) -> Result<(), Problem> {
        if self.trusted.is_empty() && !self.proxy_protocol.is_empty() {
            let cause = "name the proxies that send it in proxies.trusted";
            return Err(Problem::new("proxies.proxy_protocol", cause));
        }
        Ok(())
    }
}

impl TryFrom<String> for Network {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let parse = |text: &str| {
            let single = || text.parse::<IpAddr>().map(|address| address.to_canonical().into());
            text.parse::<IpNet>().or_else(|_| single()).ok()
        };
        let texts = if text == "localhost" { &["127.0.0.1", "::1"][..] } else { &[&*text] };
        let nets: Option<_> = texts.iter().copied().map(parse).collect();
        nets.map(Self).ok_or_else(|| {
            format!("{text:?} is not an address or a network such as \"10.0.0.0/8\"")
        })
    }
}
