//! The levels of a book. A copy shares its memory with the original, so a version is cheap.

use std::sync::{Arc, OnceLock};

use bytes::{Bytes, BytesMut};
use imbl::OrdMap;
use rust_decimal::Decimal;
use wirehub_protocols::{Channel, Message, Snapshot};

use super::{Level, Number, Sides, shapes::Object};

/// About what a level takes in JSON.
const LEVEL_BYTES: usize = 32;

type Side = OrdMap<Decimal, Number>;

#[derive(Debug, Clone, Default)]
pub struct Levels {
    bids: Side,
    asks: Side,
}

/// A book as it was after the message numbered `seq`.
#[derive(Debug)]
pub struct Version {
    pub levels: Levels,
    pub seq: u64,
    symbol: Arc<str>,
    channel: Channel,
    /// Spelled for the first subscriber that needs it.
    snapshot: OnceLock<Arc<Message>>,
}

impl Levels {
    pub fn new(sides: &Sides) -> Self {
        let mut levels = Self::default();
        levels.apply(sides);
        levels
    }

    pub fn apply(&mut self, changes: &Sides) {
        for (side, levels) in [(&mut self.bids, &changes.bids), (&mut self.asks, &changes.asks)] {
            for &Level { price, size } in levels {
                if size.is_zero() {
                    side.remove(&price);
                } else {
                    side.insert(price, size);
                }
            }
        }
    }

    /// What makes `next` of these.
    pub fn changes_to(&self, next: &Self) -> Sides {
        let changes = |old: &Side, new: &Side| -> Vec<_> {
            let gone = levels(old).filter(|level| !new.contains_key(&level.price));
            let changed = levels(new).filter(|level| old.get(&level.price) != Some(&level.size));
            gone.map(|level| Level { size: Number::default(), ..level }).chain(changed).collect()
        };
        Sides { bids: changes(&self.bids, &next.bids), asks: changes(&self.asks, &next.asks) }
    }

    /// At most `depth` levels a side, best first.
    pub fn top(&self, depth: usize) -> Sides {
        Sides {
            bids: levels(&self.bids).rev().take(depth).collect(),
            asks: levels(&self.asks).take(depth).collect(),
        }
    }

    /// Whether the best `depth` levels a side are the same, as numbers.
    pub fn agrees_with(&self, other: &Self, depth: usize) -> bool {
        let values = |levels: &Self| {
            let Sides { bids, asks } = levels.top(depth);
            let value = |level: &Level| (level.price, level.size.to_decimal().ok());
            [bids, asks].map(|side| side.iter().map(value).collect::<Vec<_>>())
        };
        values(self) == values(other)
    }

    pub fn is_crossed(&self) -> bool {
        self.bids.get_max().zip(self.asks.get_min()).is_some_and(|(bid, ask)| bid.0 >= ask.0)
    }
}

impl Version {
    pub fn new(levels: Levels, seq: u64, symbol: Arc<str>, channel: Channel) -> Self {
        Self { levels, seq, symbol, channel, snapshot: OnceLock::new() }
    }

    pub fn spell(&self, sides: &Sides) -> Bytes {
        spell("snapshot", &self.symbol, self.seq, sides, &mut BytesMut::new())
    }
}

impl Snapshot for Version {
    fn messages(self: Arc<Self>) -> Box<dyn Iterator<Item = Arc<Message>> + Send> {
        Box::new(std::iter::once_with(move || {
            let spell = || {
                let payload = self.spell(&self.levels.top(usize::MAX));
                let mut message = Message::json(self.channel.clone(), payload);
                message.replayed = true;
                Arc::new(message)
            };
            self.snapshot.get_or_init(spell).clone()
        }))
    }

    fn bytes(&self) -> usize {
        (self.levels.bids.len() + self.levels.asks.len()) * LEVEL_BYTES
    }
}

/// A `snapshot` or a `delta`.
pub fn spell(kind: &str, symbol: &str, seq: u64, sides: &Sides, out: &mut BytesMut) -> Bytes {
    (Object::new(out).text("type", kind).text("symbol", symbol).integer("seq", seq))
        .levels("bids", sides.bids.iter().copied())
        .levels("asks", sides.asks.iter().copied())
        .end()
}

pub fn spell_stale(symbol: &str, reason: &str, out: &mut BytesMut) -> Bytes {
    Object::new(out).text("type", "stale").text("symbol", symbol).text("reason", reason).end()
}

fn levels(side: &Side) -> impl DoubleEndedIterator<Item = Level> {
    side.iter().map(|(&price, &size)| Level { price, size })
}
