//! Binance's spot market streams.

mod decoder;
mod names;

use serde_json::json;
use url::Url;

use super::venue::{Change, Decoder, Limits, Request, Route, Venue};

const BASE: &str = "wss://stream.binance.com:9443";

pub struct Spot;

impl Venue for Spot {
    fn limits(&self) -> Limits {
        // No size is documented for a request. Ours stay at a few kilobytes.
        Limits { streams: 1024, frames_a_second: 5, streams_a_request: 150 }
    }

    /// Always the combined form, `/stream`: some payloads name neither their stream nor a symbol.
    fn address(&self, base: Option<&Url>) -> Url {
        let mut url = base.cloned().unwrap_or_else(|| BASE.parse().expect("the base is a URL"));
        let path = url.path().trim_end_matches('/');
        let path = path.strip_suffix("/stream").or(path.strip_suffix("/ws")).unwrap_or(path);
        url.set_path(&format!("{path}/stream"));
        url
    }

    fn route(&self, channel: &str) -> Result<Route, String> {
        names::route(channel)
    }

    fn encode(&self, request: &Request) -> String {
        let method = match request.change {
            Change::Subscribe => "SUBSCRIBE",
            Change::Unsubscribe => "UNSUBSCRIBE",
        };
        json!({ "method": method, "params": request.streams, "id": request.id }).to_string()
    }

    fn decoder(&self, feed: &str) -> Box<dyn Decoder> {
        Box::new(decoder::Combined::new(feed))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_spelling_of_the_base_leads_to_the_combined_stream() {
        let address = |base: &str| Spot.address(Some(&base.parse().unwrap())).to_string();
        assert_eq!(Spot.address(None).as_str(), "wss://stream.binance.com:9443/stream");
        for base in ["ws://host", "ws://host/", "ws://host/ws", "ws://host/stream/"] {
            assert_eq!(address(base), "ws://host/stream");
        }
        assert_eq!(address("ws://host/proxy?a=b"), "ws://host/proxy/stream?a=b");
    }
}
