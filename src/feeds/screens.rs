//! Views for people to look at, refreshed at a limited rate: the top of a book, and Dataset tables.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use anyhow::Result;
use bytes::{Bytes, BytesMut};
use tokio::time::Instant;
use wirehub_protocols::{
    Channel, Message, State,
    tables::{Change, Field, FieldType, Format, Schema, Style, Table},
};

use super::{
    intake::Intake,
    market::{Level, Levels, Number, Shown, Sides, Ticker},
    topic::{Topic, View},
};
use crate::tables::LiveTable;

const REFRESH_EVERY: Duration = Duration::from_millis(200);

pub struct Screens {
    intake: Intake,
    screens: BTreeMap<Topic, Screen>,
    next_refresh: Instant,
}

/// Each remembers what it shows.
enum Screen {
    Top { key: String, depth: usize, channel: Channel, shown: Option<Result<Sides, Bytes>> },
    Book { key: String, table: LiveTable, shown: Levels },
    Tickers { table: LiveTable, shown: u64 },
}

/// The table whose rows `channel` carries, if `topic` is one.
pub fn table(topic: &Topic, channel: Channel) -> Option<Arc<Table>> {
    let fields = |kind, names: &[&str]| names.iter().map(|it| Field::new(it, kind)).collect();
    let (text, decimal) = (FieldType::String, FieldType::Decimal);
    let (fields, key): (Vec<Vec<Field>>, &[_]) = match topic {
        Topic::Symbol(_, View::BookTable) => {
            (vec![fields(text, &["side"]), fields(decimal, &["price", "size"])], &["side", "price"])
        }
        Topic::TickerTable => {
            let time = fields(FieldType::Integer, &["time"]);
            (vec![fields(text, &["symbol"]), fields(decimal, &Ticker::NUMBERS), time], &["symbol"])
        }
        _ => return None,
    };
    let schema = Schema::new(fields.into_iter().flatten().collect(), key).ok()?;
    Some(Arc::new(Table { name: channel.as_str().into(), channel, schema, style: Style::PLAIN }))
}

impl Screens {
    pub fn new(intake: Intake) -> Self {
        Self { intake, screens: BTreeMap::new(), next_refresh: Instant::now() }
    }

    pub fn want<T>(&mut self, topics: &BTreeMap<Topic, T>) -> Result<()> {
        let broker = &self.intake.core.broker;
        for (_, screen) in self.screens.extract_if(.., |topic, _| !topics.contains_key(topic)) {
            if let Screen::Top { channel, .. } = screen {
                broker.end_state(&channel);
            }
        }
        for topic in topics.keys() {
            if self.screens.contains_key(topic) {
                continue;
            }
            let channel = || self.intake.with(|desk| desk.market.channel(topic));
            let open = || {
                let table = table(topic, channel()?).expect("the topic is a table");
                LiveTable::open(table, broker.clone(), None)
            };
            let screen = match topic {
                &Topic::Symbol(ref key, View::Top(depth)) => {
                    Screen::Top { key: key.clone(), depth, channel: channel()?, shown: None }
                }
                Topic::Symbol(key, View::BookTable) => {
                    Screen::Book { key: key.clone(), table: open()?, shown: Levels::default() }
                }
                Topic::TickerTable => Screen::Tickers { table: open()?, shown: 0 },
                _ => continue,
            };
            self.screens.insert(topic.clone(), screen);
        }
        Ok(())
    }

    /// Does nothing until it is time.
    pub fn refresh(&mut self) {
        if Instant::now() < self.next_refresh {
            return;
        }
        for (topic, screen) in &mut self.screens {
            if let Err(cause) = screen.refresh(&self.intake) {
                tracing::warn!(topic = ?topic.to_string(), ?cause, "cannot refresh a feed's table");
            }
        }
        self.next_refresh = Instant::now() + REFRESH_EVERY;
    }
}

impl Screen {
    /// The rate is limited, so nothing here waits for congestion to ease.
    fn refresh(&mut self, intake: &Intake) -> Result<()> {
        let book = |key| intake.with(|desk| desk.market.book(key).map(|book| book.shown()));
        match self {
            Self::Top { key, depth, channel, shown } => {
                let (top, payload) = match book(key) {
                    Some(Shown::Live(version)) => {
                        let top = version.levels.top(*depth);
                        let payload = version.spell(&top);
                        (Ok(top), payload)
                    }
                    Some(Shown::Stale(notice)) => (Err(notice.clone()), notice),
                    Some(Shown::Nothing) | None => return Ok(()),
                };
                if shown.as_ref() != Some(&top) {
                    *shown = Some(top);
                    let mut message = Message::json(channel.clone(), payload);
                    message.extras_mut().state = Some(State::Itself);
                    let _ = intake.core.broker.publish(&mut vec![message]);
                }
            }
            // A table cannot say that it is stale, so it is empty instead.
            Self::Book { key, table, shown } => {
                let levels = match book(key) {
                    Some(Shown::Live(version)) => version.levels.clone(),
                    _ => Levels::default(),
                };
                let Sides { bids, asks } = shown.changes_to(&levels);
                let rows = (bids.iter().map(|level| row(&table.table, "bid", level)))
                    .chain(asks.iter().map(|level| row(&table.table, "ask", level)));
                let _ = table.apply(rows.collect::<Result<_>>()?)?;
                *shown = levels;
            }
            Self::Tickers { table, shown } => {
                let mut space = BytesMut::new();
                let rows: Vec<_> = intake.with(|desk| {
                    let changes = desk.market.ticker_changes;
                    let is_news = std::mem::replace(shown, changes) != changes;
                    let tickers = desk.market.tickers().take_while(|_| is_news);
                    tickers.map(|(symbol, ticker)| ticker.spell(symbol, &mut space)).collect()
                });
                let schema = &table.table.schema;
                let row = |json: &Bytes| {
                    Ok(Change::upsert(schema, &Format::PLAIN, str::from_utf8(json)?)?)
                };
                if !rows.is_empty() {
                    let _ = table.replace(rows.iter().map(row).collect::<Result<_>>()?)?;
                }
            }
        }
        Ok(())
    }
}

fn row(table: &Table, side: &str, &Level { price, size }: &Level) -> Result<Change> {
    let json = format!(r#"{{"side":"{side}","price":{},"size":{size}}}"#, Number::from(price));
    let change = if size.is_zero() { Change::delete } else { Change::upsert };
    Ok(change(&table.schema, &Format::PLAIN, &json)?)
}
