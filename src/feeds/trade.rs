//! The one shape of a trade, whatever its venue.

use serde::Serialize;
use wirehub_protocols::{Channel, Message};

#[derive(Serialize)]
pub struct Trade<'a> {
    pub symbol: &'a str,
    pub id: &'a str,
    pub price: &'a str,
    pub size: &'a str,
    pub side: Side,
    /// Unix milliseconds.
    pub time: u64,
    /// Only the demo market's trades have this member.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub made_up: bool,
}

/// What the taker did.
#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Side {
    Buy,
    Sell,
}

impl Trade<'_> {
    pub fn on(&self, channel: Channel) -> Message {
        Message::json(channel, serde_json::to_vec(self).expect("a trade is strings and numbers"))
    }
}
