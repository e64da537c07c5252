//! What subscribers are told when nobody keeps their books up any more.

use bytes::BytesMut;
use serde::Deserialize;
use wirehub_protocols::{Message, tables::Update};

use super::{
    market, screens,
    topic::{Topic, View},
};

#[derive(Deserialize)]
struct BookMessage {
    r#type: String,
    symbol: String,
}

/// What must follow `last`, the last message of a channel with state. Last values only grow old.
pub fn stale_notices(last: &Message, reason: &str) -> Vec<Message> {
    let channel = last.channel.clone();
    match Topic::of(&channel) {
        Some(Topic::Symbol(_, View::Book | View::Top(_))) => {
            let book = serde_json::from_slice::<BookMessage>(&last.payload).ok();
            let live = book.filter(|book| book.r#type != "stale");
            let notice =
                live.map(|it| market::spell_stale(&it.symbol, reason, &mut BytesMut::new()));
            notice.map(|notice| Message::json(channel, notice)).into_iter().collect()
        }
        // A table cannot say that it is stale, so it is empty instead.
        Some(topic @ Topic::Symbol(_, View::BookTable)) => screens::table(&topic, channel)
            .map(|table| vec![Update::snapshot(&table, 0, 0), Update::ready(&table, 0)])
            .unwrap_or_default(),
        _ => Vec::new(),
    }
}
