//! A client's address from `X-Forwarded-For`.

use std::net::{IpAddr, SocketAddr};

use axum::http::HeaderMap;

use crate::config::Proxies;

/// Each proxy appends its own peer, so the list is read from the right, for as long as the one who
/// wrote it is trusted. All further left is the client's own word.
pub fn sender(proxies: &Proxies, peer: SocketAddr, headers: &HeaderMap) -> SocketAddr {
    let lines = headers.get_all("x-forwarded-for").into_iter().rev();
    let mut hops = lines.flat_map(|line| line.as_bytes().rsplit(|byte| *byte == b','));
    let mut sender = peer;
    while proxies.trusts(sender.ip())
        && let Some(hop) = hops.next().and_then(parse)
    {
        sender = hop;
    }
    sender
}

/// The port is 0 where the proxy gives none.
fn parse(hop: &[u8]) -> Option<SocketAddr> {
    let text = str::from_utf8(hop).ok()?.trim();
    let (address, port) = match text.parse::<SocketAddr>() {
        Ok(whole) => (whole.ip(), whole.port()),
        Err(_) => (text.trim_matches(['[', ']']).parse::<IpAddr>().ok()?, 0),
    };
    Some(SocketAddr::new(address.to_canonical(), port))
}
